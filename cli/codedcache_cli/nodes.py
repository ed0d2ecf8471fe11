"""Running one node, of any role, in this process."""

import ctypes
import gc
import resource
import socket
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from types import ModuleType

from pydantic import ValidationError

from codedcache.coding import kernel
from codedcache.errors import UsageError
from codedcache.schemes import all_schemes
from codedcache.web.logs import start_logging
from codedcache.web.serving import listen, own_url, serve
from codedcache.web.tls import keep_following


def service(role: str) -> ModuleType:
    """The module that holds a role's `Settings` and `build`."""
    return import_module(f"codedcache_{'server' if role == 'storage' else role}.app")


def run_node(
    role: str, options: Mapping[str, object], listener: socket.socket | None = None
) -> None:
    """Serve until SIGINT or SIGTERM. What `options` does not set comes from the environment."""
    keep_following()
    module = service(role)
    if unknown := sorted(options.keys() - module.Settings.model_fields.keys()):
        raise UsageError(f"A {role} node takes no {_flag(unknown[0])}; leave it out.")
    try:
        settings = module.Settings(**options)
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0])
        reason = "is needed" if fault["type"] == "missing" else f"is invalid: {fault['msg']}"
        raise UsageError(f"{_flag(key)} (CODEDCACHE_{key.upper()}) {reason}.") from None
    # A kernel that cannot be used must stop the node here, and not fail its first request.
    kernel.path()
    if role in ("coordinator", "site"):
        # Every plan needs their names, and later it may have no descriptor to read them with.
        all_schemes()
    _keep_freed_memory()
    _allow_all_descriptors()
    start_logging(getattr(settings, "name", "") or role)
    with listener or listen(settings.host, settings.port) as bound:
        # A node can ask to be built anew, and keeps its socket when it does.
        while True:
            # Loading a large catalogue makes no garbage, and collections would double its time.
            gc.disable()
            app = module.build(settings, own_url(settings, bound))
            # What has been loaded so far stays, and collections that walk it would stall the node.
            gc.freeze()
            gc.set_threshold(20_000)
            gc.enable()
            if not serve(app, settings, bound):
                break


def _keep_freed_memory() -> None:
    """Have glibc reuse the buffers of one stripe for the next, and not fault them in anew."""
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(trim_threshold, 32 << 20)
        mallopt(mmap_threshold, 16 << 20)
        # Otherwise each thread keeps freed memory of its own.
        mallopt(arena_max, 1)


def _allow_all_descriptors() -> None:
    """Raise the limit on descriptors: each open request takes a few, and 1,024 is the usual."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")
