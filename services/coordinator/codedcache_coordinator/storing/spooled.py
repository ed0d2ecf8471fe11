"""Block checksums that wait in a file, since those of a whole library need not fit in memory."""

import os
from collections.abc import Iterator, Mapping
from typing import IO


class SpooledChecksums(Mapping[int, bytes]):
    """One row's checksums by position, as `Catalogue.commit` takes them. Rows share a `spool`."""

    def __init__(self, spool: IO[bytes], positions: int) -> None:
        self._spool = spool
        self._extents = dict.fromkeys(range(positions), (0, 0))
        """Each position's length and offset."""

    def add(self, first: int, checksums: tuple[bytes, ...]) -> None:
        for position, own in enumerate(checksums, first):
            self._extents[position] = len(own), self._spool.tell()
            self._spool.write(own)
        self._spool.flush()

    def __getitem__(self, position: int) -> bytes:
        return os.pread(self._spool.fileno(), *self._extents[position])

    def __iter__(self) -> Iterator[int]:
        return iter(self._extents)

    def __len__(self) -> int:
        return len(self._extents)
