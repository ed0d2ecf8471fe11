"""The bound on the bytes that are on their way from a node to its readers."""

from collections.abc import Iterator
from contextlib import contextmanager

from codedcache.checksums import BLOCK

_CHUNK_BYTES = _UNSENT_BYTES = 32 << 20
_MOST_UNSENT = 1 << 20


class Buffers:
    """Memory that all of a node's readers share, for chunks in hand and for the kernel's queues.

    A reader that pauses keeps what it has for as long as it likes. So nobody waits for room: once
    it is used up, each reader gets one block at a time.
    """

    def __init__(self) -> None:
        self._free = _CHUNK_BYTES

    @contextmanager
    def chunk(self, wanted: int) -> Iterator[int]:
        """Yields the size that a chunk may have, which counts as held until the block ends."""
        size = min(wanted, max(self._free, BLOCK))
        self._free -= size
        try:
            yield size
        finally:
            self._free += size

    @staticmethod
    def unsent(readers: int) -> int:
        """How much the kernel may queue for one of so many readers."""
        return min(max(_UNSENT_BYTES // readers, BLOCK), _MOST_UNSENT)
