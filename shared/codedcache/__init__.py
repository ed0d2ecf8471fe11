"""Coded caching over an erasure-coded store.

The names in `__all__` are the public API; every other module may change. They are imported when
first used, so that `import codedcache` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codedcache.client import Client
    from codedcache.coding.messages import Draft
    from codedcache.coding.plan import Frame
    from codedcache.coding.scheme import Scheme
    from codedcache.coding.store import Store
    from codedcache.errors import CodedCacheError, UnavailableError, UsageError
    from codedcache.schemes import register
    from codedcache.study import Loads, Simulation, plan, simulate

__all__ = [
    "Client",
    "CodedCacheError",
    "Draft",
    "Frame",
    "Loads",
    "Scheme",
    "Simulation",
    "Store",
    "UnavailableError",
    "UsageError",
    "plan",
    "register",
    "simulate",
]

_MODULES = {
    "Client": "client",
    "Draft": "coding.messages",
    "Frame": "coding.plan",
    "Scheme": "coding.scheme",
    "Store": "coding.store",
    "register": "schemes",
    **dict.fromkeys(["CodedCacheError", "UnavailableError", "UsageError"], "errors"),
    **dict.fromkeys(["Loads", "Simulation", "plan", "simulate"], "study"),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'codedcache' has no attribute {name!r}")
    return getattr(import_module(f"codedcache.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
