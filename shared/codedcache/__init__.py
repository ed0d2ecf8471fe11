"""Coded caching over an erasure-coded store.

The names in `__all__` are the public API; every other module may change. They are imported when
first used, so that `import codedcache` stays quick.

The packages are best read in this order. The first seven do no I/O.

    coding/      the field, the store's codes, arrays, placements, and the kernel with its programs
    plans/       what a plan, a message and a scheme are
    schemes/     the delivery schemes
    execution/   running a plan on bytes: sending, decoding, and filling caches
    planning/    choosing a placement, and the schemes for some requests
    scheduling/  what goes on the links next, as requests come and go
    research/    loads, simulations and curves with no cluster
    wire/        what nodes and clients say to each other
    web/         the HTTP server and client that all nodes share
    replay/      running a trace of reads, on a cluster or a model

The modules beside them are small, but for the first:

    client.py     the client for a running cluster
    transport.py  its connections
    racing.py     trying a host's addresses side by side
    locating.py   finding that cluster and its token
    uploading.py  reading a file that is to be stored
    grouping.py   sorting small files into groups
    saving.py     writing a fetched file
    errors.py     the tree of exceptions
    identity.py   telling a user from a server
    shortages.py  the errors for a lack of disk, memory or descriptors
    limits.py     the limits on input
    names.py      the names of files and slots
    units.py      sizes, speeds and hours as text
    tokens.py     the operator's token, the users' and the readers'
    oci.py        container images as files of the store
    models.py     Hugging Face models as files of the store
    checksums.py  the checksums of blocks
    disk.py       writes that survive a crash, and format versions
    shelf.py      what a full spool drops
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codedcache.client import Client
    from codedcache.coding.store import Store
    from codedcache.errors import CodedCacheError, UnavailableError, UsageError
    from codedcache.grouping import SmallFile
    from codedcache.plans.messages import Draft
    from codedcache.plans.plan import Frame
    from codedcache.plans.scheme import Scheme
    from codedcache.research.checking import check_scheme
    from codedcache.research.study import Loads, Simulation, plan, simulate
    from codedcache.schemes import register

__all__ = [
    "Client",
    "CodedCacheError",
    "Draft",
    "Frame",
    "Loads",
    "Scheme",
    "Simulation",
    "SmallFile",
    "Store",
    "UnavailableError",
    "UsageError",
    "check_scheme",
    "plan",
    "register",
    "simulate",
]

_MODULES = {
    "Client": "client",
    "Draft": "plans.messages",
    "Frame": "plans.plan",
    "Scheme": "plans.scheme",
    "SmallFile": "grouping",
    "Store": "coding.store",
    "check_scheme": "research.checking",
    "register": "schemes",
    **dict.fromkeys(["CodedCacheError", "UnavailableError", "UsageError"], "errors"),
    **dict.fromkeys(["Loads", "Simulation", "plan", "simulate"], "research.study"),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'codedcache' has no attribute {name!r}")
    return getattr(import_module(f"codedcache.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
