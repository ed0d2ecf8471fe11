"""A server's objects on disk.

An object is the plain file `objects/ID`, with its block checksums in `checksums/ID`. Those are
seeded from the id, so one object cannot pass for another. Every read is checked.
"""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from codedcache.checksums import BLOCK, CHECKSUM, Data, block_checksums, blocks_in
from codedcache.disk import empty_folder, has_entries, naming_full_disk, replacing
from codedcache.errors import ConflictError, DamageError, ShardError
from codedcache.wire.records import StoredObject

PIECE = 16 * BLOCK
"""How much is read or written at a time. It is a multiple of every code's period."""


class Objects:
    def __init__(self, folder: Path, server: str) -> None:
        self.server = server
        self.staging = empty_folder(folder / "staging")
        self._data, self._checksums = folder / "objects", folder / "checksums"
        self._data.mkdir(exist_ok=True)
        self._checksums.mkdir(exist_ok=True)
        self._unfinished: Counter[str] = Counter()
        self._unwanted: set[str] = set()
        """Unfinished objects that have been discarded."""

    @contextmanager
    def writing(self, stored: StoredObject) -> Iterator["Writer"]:
        """The object is synced and in place once the block ends, or else leaves no trace."""
        with (
            self._tracking(stored.id),
            naming_full_disk(f"server {self.server}"),
            replacing(self._data / stored.id, staging=self.staging) as data,
            replacing(self._checksums / stored.id, staging=self.staging) as checksums,
        ):
            if stored.size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(data.fileno(), 0, stored.size)
            writer = Writer(data, checksums, _seed(stored))
            yield writer
            if writer.written != stored.size:
                raise DamageError(
                    f"Server {self.server} got {writer.written} of {stored.size} bytes."
                )

    def read(self, stored: StoredObject, start: int, stop: int) -> memoryview:
        """The verified bytes from `start` up to `stop` or the object's end."""
        stop = min(stop, stored.size)
        if start >= stop:
            return memoryview(b"")
        first, last = start // BLOCK, blocks_in(stop)
        length = min(last * BLOCK, stored.size) - first * BLOCK
        try:
            data = _read(self._data / stored.id, first * BLOCK, length)
            expected = _read(
                self._checksums / stored.id, first * CHECKSUM, (last - first) * CHECKSUM
            )
        except FileNotFoundError:
            raise self._damage("is missing") from None
        except OSError as error:
            raise self._damage(f"cannot be read ({error.strerror})") from None
        if len(data) < length:
            raise self._damage("is truncated")
        if block_checksums(data, _seed(stored) + first) != expected:
            raise self._damage(f"fails its checksum within bytes {start} to {stop}")
        return memoryview(data)[start - first * BLOCK : stop - first * BLOCK]

    def check(self, stored: StoredObject) -> None:
        """Raise DamageError unless the whole object is as it was written."""
        for start in range(0, stored.size, PIECE):
            self.read(stored, start, start + PIECE)
        size = self._size(stored.id)
        if size != stored.size:
            raise self._damage("is missing" if size < 0 else "has grown")

    def inventory(self) -> dict[str, int]:
        """Each object's size; -1 for one that is unfinished, or lacks its data or its checksums."""
        names = set(self._unfinished.copy())
        for folder in (self._data, self._checksums):
            names.update(path.name for path in folder.glob("*"))
        return {name: self._size(name) for name in names if _is_id(name)}

    def any(self) -> bool:
        return has_entries(self._data)

    def discard(self, identifier: str) -> None:
        if identifier in self._unfinished:
            self._unwanted.add(identifier)
        (self._data / identifier).unlink(missing_ok=True)
        (self._checksums / identifier).unlink(missing_ok=True)

    @contextmanager
    def _tracking(self, identifier: str) -> Iterator[None]:
        """Work that its coordinator gave up must not leave an object behind the discard."""
        self._unfinished[identifier] += 1
        try:
            yield
        finally:
            self._unfinished -= Counter([identifier])
            unwanted = identifier in self._unwanted
            if unwanted:
                self._unwanted.discard(identifier)
                self.discard(identifier)
        if unwanted:
            raise ConflictError(f"Server {self.server} was told to discard what it was writing.")

    def _size(self, identifier: str) -> int:
        try:
            (self._checksums / identifier).stat()
            return (self._data / identifier).stat().st_size
        except OSError:
            return -1

    def _damage(self, what: str) -> ShardError:
        return ShardError(
            f"A shard on server {self.server} {what}; run `codedcache heal {self.server}`.",
            node=self.server,
        )


class Writer:
    def __init__(self, data: BinaryIO, checksums: BinaryIO, seed: int) -> None:
        self._data, self._checksums, self._seed = data, checksums, seed
        self.written = 0

    def write(self, piece: Data) -> None:
        """Append whole blocks, or the object's end."""
        self._checksums.write(block_checksums(piece, self._seed + self.written // BLOCK))
        self._data.write(piece)
        self.written += len(piece)

    def sync(self) -> None:
        """Wait for the disk now, so that the end of `writing` has little left to wait for."""
        for file in (self._data, self._checksums):
            file.flush()
            os.fsync(file.fileno())


def _seed(stored: StoredObject) -> int:
    return int(stored.id[:16], 16)


def _is_id(name: str) -> bool:
    return len(name) == 32 and not name.strip("0123456789abcdef")


def _read(path: Path, start: int, length: int) -> bytes:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.pread(descriptor, length, start)
    finally:
        os.close(descriptor)
