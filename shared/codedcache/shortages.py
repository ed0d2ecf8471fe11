"""Naming what a node lacks, when the operating system refuses it something."""

import errno
import os
from contextlib import ExitStack

from codedcache.errors import DiskFullError, ShortageError
from codedcache.identity import node_title

_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
EXHAUSTED = {
    errno.EMFILE: "file descriptors; raise its limit",
    errno.ENFILE: "file descriptors; raise the machine's limit",
    errno.ENOMEM: "memory; give it more",
    errno.ENOBUFS: "memory; give it more",
}


def probe_descriptors(count: int) -> None:
    """Raise the system's OSError unless this process can open `count` more descriptors."""
    with ExitStack() as stack:
        for _ in range(count):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))


def exhaustion(error: BaseException, node: str) -> ShortageError | None:
    """A ShortageError if `error` says that descriptors or memory have run out, and else None."""
    lack = EXHAUSTED.get(error.errno or 0) if isinstance(error, OSError) else None
    title = node_title(node)
    message = f"{title[0].upper()}{title[1:]} has run out of {lack}."
    return ShortageError(message, node=node) if lack else None


def disk_shortage(error: OSError, node: str, work: str) -> ShortageError:
    """The error for failed `work`, which is "read" or "write", in a node's folder."""
    disk = f"The disk of {node_title(node)}"
    if error.errno in _FULL:
        return DiskFullError(f"{disk} is full; free some space there.", node=node)
    refusal = f"{disk} refuses to {work} ({error.strerror}); check it."
    return exhaustion(error, node) or ShortageError(refusal, node=node)
