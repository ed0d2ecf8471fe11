"""A user's cache on disk.

Each unit is one file, named by a hash of all that determines its content, so a stale unit can
never be taken for a current one. The file is the unit's stripes in order, each as
[symbol, plane, column] and followed by its checksum.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from codedcache.checksums import CHECKSUM, checksum
from codedcache.coding.arrays import Bytes
from codedcache.coding.caching import Unit
from codedcache.coding.grid import Grid
from codedcache.coding.placement import Pattern, Span
from codedcache.coding.plan import Leg
from codedcache.coding.store import Store
from codedcache.disk import empty_folder, has_entries, naming_full_disk, replacing
from codedcache.errors import CacheError
from codedcache.wire.jobs import RowObjects


class Cache:
    def __init__(self, folder: Path, user: int) -> None:
        self.user = user
        self.staging = empty_folder(folder / "staging")
        self._folder = folder / "cache"
        self._folder.mkdir(exist_ok=True)
        self.doubted = False
        """Whether damage has been found since every unit was last read through."""

    def name_of(
        self, pattern: Pattern, unit: Unit, spans: Sequence[Span], symbols: int, objects: RowObjects
    ) -> str:
        shards = []
        for shard, span in zip(unit, spans, strict=True):
            stored = objects[shard.row][shard.home]
            shards.append([stored and stored.id, span.start, _size_in(span, shard.home)])
        layout = [pattern.kind, pattern.profiles, pattern.t, pattern.width, pattern.options]
        content = json.dumps([layout, pattern.profile_of(self.user), symbols, shards])
        return hashlib.sha256(content.encode()).hexdigest()[:32]

    def sizes(self) -> dict[str, int]:
        self._folder.mkdir(parents=True, exist_ok=True)
        sizes = {}
        with os.scandir(self._folder) as entries:
            for entry in entries:
                # A delivery may drop a damaged unit at any moment.
                with suppress(FileNotFoundError):
                    sizes[entry.name] = entry.stat().st_size
        return sizes

    def holds_anything(self) -> bool:
        return has_entries(self._folder)

    def drop(self, names: Collection[str]) -> None:
        for name in names:
            (self._folder / name).unlink(missing_ok=True)

    def intact(self, name: str, stripe_bytes: int) -> bool:
        """Read a unit through, given the bytes of the symbols in each of its whole stripes."""
        try:
            with (self._folder / name).open("rb") as file:
                return all(
                    stored[-CHECKSUM:] == stripe_checksum(name, stripe, _symbols_in(stored))
                    for stripe, stored in enumerate(
                        iter(partial(file.read, stripe_bytes + CHECKSUM), b"")
                    )
                )
        except OSError:
            return False

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        """No sync is needed: a unit that a crash tore fails its checksums, and is fetched again."""
        with (
            naming_full_disk(f"user {self.user}"),
            replacing(self._folder / name, staging=self.staging, sync=False) as file,
        ):
            yield file

    def reader(
        self, store: Store, objects: RowObjects, leg: Leg, unit: Unit, symbols: int
    ) -> "UnitReader":
        by_row = {span.row: span for span in leg.spans}
        spans = [by_row[shard.row] for shard in unit]
        size = max(_size_in(span, shard.home) for shard, span in zip(unit, spans, strict=True))
        name = self.name_of(leg.pattern, unit, spans, symbols, objects)
        return UnitReader(self, self._folder / name, leg.pattern.grid(store), size)


class UnitReader:
    """Reads one unit, stripe after stripe."""

    def __init__(self, cache: Cache, path: Path, grid: Grid, size: int) -> None:
        self._cache, self._path, self._grid, self._columns = (
            cache,
            str(path),
            grid,
            grid.columns(size),
        )
        self.name = path.name

    def read(self, first: int, out: Bytes) -> None:
        """Fill `out` with verified columns. A damaged unit is removed."""
        grid = self._grid
        stripe, column = divmod(first, grid.width)
        start, stop = grid.clip(stripe, 0, self._columns)
        if first >= stop:
            out[...] = 0
            return
        whole = out.shape[2] == stop - start and not column
        stored = out if whole else np.empty((*out.shape[:2], stop - start), np.uint8)
        offset = stripe * (len(out) * grid.planes * grid.width + CHECKSUM)
        self._load(offset, stripe, stored.reshape(-1))
        if not whole:
            present = stored[:, :, column : column + out.shape[2]]
            out[:, :, : present.shape[2]] = present
            out[:, :, present.shape[2] :] = 0

    def _load(self, offset: int, stripe: int, symbols: Bytes) -> None:
        found, length = bytearray(CHECKSUM), 0
        with suppress(OSError):
            descriptor = os.open(self._path, os.O_RDONLY)
            try:
                length = os.preadv(descriptor, [symbols.data, found], offset)
            finally:
                os.close(descriptor)
        if length != len(symbols) + CHECKSUM or found != stripe_checksum(
            self.name, stripe, symbols
        ):
            self._cache.drop([self.name])
            self._cache.doubted = True
            raise CacheError(f"Part of the cache of user {self._cache.user} is missing or damaged.")


def stripe_checksum(name: str, stripe: int, symbols: Bytes) -> bytes:
    return checksum(symbols.data, int(name[:16], 16) + stripe)


def _symbols_in(stored: bytes) -> Bytes:
    return np.frombuffer(stored, np.uint8)[:-CHECKSUM]


def _size_in(span: Span, home: int) -> int:
    # A leg of a striped store lists one size, which holds for every shard.
    return span.sizes[min(home, len(span.sizes) - 1)]
