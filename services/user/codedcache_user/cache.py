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
from codedcache.coding.store import Store
from codedcache.disk import empty_folder, has_entries, naming_full_disk, replacing
from codedcache.errors import CacheError
from codedcache.wire.jobs import RowObjects

_LONG_LINE = 16 << 10
"""From this length on, reading part of each line of a stripe is quicker than reading them all."""


class Cache:
    """The units of one user."""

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
        self,
        store: Store,
        objects: RowObjects,
        pattern: Pattern,
        unit: Unit,
        spans: Sequence[Span],
        symbols: int,
    ) -> "UnitReader":
        size = max(_size_in(span, shard.home) for shard, span in zip(unit, spans, strict=True))
        name = self.name_of(pattern, unit, spans, symbols, objects)
        return UnitReader(self, name, f"{self._folder}/{name}", pattern.grid(store), size, symbols)

    def blame(self, reads: Collection[tuple["UnitReader", int, int]]) -> None:
        """Drop the cause of a wrong decoding, given the units that it read and their columns.

        A unit that was filled from damaged bundles passes its own checksums, so if all do, all go.
        """
        damaged = {reader.name for reader, *columns in reads if not reader.sound(*columns)}
        self.doubted |= bool(damaged)
        self.drop(damaged or {reader.name for reader, _, _ in reads})


class UnitReader:
    """Reads columns of one unit.

    It does not check them. That would mean reading whole stripes, and what is decoded from them is
    checked against the catalogue in any case.
    """

    def __init__(
        self, cache: Cache, name: str, path: str, grid: Grid, size: int, symbols: int
    ) -> None:
        self._cache, self.name, self._path = cache, name, path
        self._grid, self._columns, self._lines = grid, grid.columns(size), symbols * grid.planes

    def read(self, first: int, out: Bytes) -> None:
        """Fill `out` with the columns from `first` on. A unit that is cut short is removed."""
        grid, lines = self._grid, out.reshape(self._lines, -1)
        last = min(first + lines.shape[1], self._columns)
        lines[:, max(last - first, 0) :] = 0
        try:
            for stripe in grid.stripes(first, last):
                start, stop = grid.clip(stripe, first, last)
                self._load(stripe, start, lines[:, start - first : stop - first])
        except (OSError, EOFError):
            self._cache.drop([self.name])
            self._cache.doubted = True
            user = self._cache.user
            raise CacheError(f"Part of the cache of user {user} is missing or damaged.") from None

    def sound(self, first: int, last: int) -> bool:
        """Whether the stripes with these columns pass their checksums."""
        for stripe in self._grid.stripes(first, min(last, self._columns)):
            start, stop = self._grid.clip(stripe, 0, self._columns)
            stored = np.empty(self._lines * (stop - start) + CHECKSUM, np.uint8)
            try:
                self._fill([(self._offset(stripe), stored)])
            except (OSError, EOFError):
                return False
            expected = stripe_checksum(self.name, stripe, stored[:-CHECKSUM])
            if stored[-CHECKSUM:].tobytes() != expected:
                return False
        return True

    def _offset(self, stripe: int) -> int:
        return stripe * (self._lines * self._grid.width + CHECKSUM)

    def _load(self, stripe: int, first: int, out: Bytes) -> None:
        start, stop = self._grid.clip(stripe, 0, self._columns)
        offset, width = self._offset(stripe), stop - start
        if out.shape[1] == width and out.flags.c_contiguous:
            self._fill([(offset, out.reshape(-1))])
        elif width >= _LONG_LINE:
            self._fill([(offset + n * width + first - start, line) for n, line in enumerate(out)])
        else:
            stored = np.empty((self._lines, width), np.uint8)
            self._fill([(offset, stored.reshape(-1))])
            out[...] = stored[:, first - start : first - start + out.shape[1]]

    def _fill(self, regions: Sequence[tuple[int, Bytes]]) -> None:
        descriptor = os.open(self._path, os.O_RDONLY)
        try:
            for offset, region in regions:
                if os.preadv(descriptor, [region.data], offset) < len(region):
                    raise EOFError
        finally:
            os.close(descriptor)


def stripe_checksum(name: str, stripe: int, symbols: Bytes) -> bytes:
    return checksum(symbols.data, int(name[:16], 16) + stripe)


def _symbols_in(stored: bytes) -> Bytes:
    return np.frombuffer(stored, np.uint8)[:-CHECKSUM]


def _size_in(span: Span, home: int) -> int:
    # A leg of a striped store lists one size, which holds for every shard.
    return span.sizes[min(home, len(span.sizes) - 1)]
