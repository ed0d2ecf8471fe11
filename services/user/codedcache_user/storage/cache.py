"""A user's cache on disk.

Each unit is one file, named as `wire.unit_names` says. The file is the unit's stripes in order,
each as [symbol, plane, column] and followed by its checksum. A unit lies in `partial` until it has
its last stripe, so that a fill can go on where it stopped.
"""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codedcache.checksums import CHECKSUM, checksum
from codedcache.coding.caching import Unit
from codedcache.coding.grid import Grid
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import Pattern, Span
from codedcache.disk import has_entries, is_loss
from codedcache.errors import CacheError, ShortageError
from codedcache.execution.units import CacheUnit
from codedcache.web.disk_pools import entries, on_disk
from codedcache.web.disk_watch import Disk
from codedcache.wire.jobs import RowObjects
from codedcache.wire.unit_names import size_in, unit_name

_UNIT = re.compile("[0-9a-f]{32}")
_LONG_LINE = 16 << 10
"""From this length on, reading part of each line of a stripe is quicker than reading them all."""


class _UnsoundError(Exception):
    """A unit is missing, is cut short, or fails a checksum."""


class Check(NamedTuple):
    """What the pages of a check of the whole cache have found so far."""

    id: str
    thorough: bool
    sizes: dict[str, int]
    begun: set[str]
    """The unfinished units that are not to be kept."""
    sound: set[str]


class Cache:
    """The folder with one user's cache units. Reading it must be done in a `DiskPool`."""

    def __init__(self, folder: Path, user: int, disk: Disk) -> None:
        self.user, self._disk = user, disk
        self._partial, self._folder = folder / "partial", folder / "cache"
        self.size = 0
        """The bytes in both folders, as of the last `survey` and the changes since."""
        with suppress(OSError):
            self.survey()
        self.doubted = False
        """Whether damage has been found since every unit was last read through."""
        self.checking: Check | None = None

    def survey(self) -> tuple[dict[str, int], set[str]]:
        """The size of each finished unit, and the names of those that have been begun."""
        finished, begun = _sizes(self._folder), _sizes(self._partial)
        self.size = sum(finished.values()) + sum(begun.values())
        return finished, set(begun)

    def stripes_of(self, name: str, unit: CacheUnit) -> int:
        """How many of a unit's stripes need not be fetched."""
        with on_disk():
            if _size_of(self._folder / name) == unit.stored_bytes:
                return len(unit.stripes)
            return min(_size_of(self._partial / name) // unit.bytes_in(range(1)), unit.stripes[-1])

    def holds_anything(self) -> bool:
        return has_entries(self._folder)

    def drop(self, names: Collection[str]) -> None:
        for name in names:
            with on_disk():
                for path in (self._folder / name, self._partial / name):
                    self.size -= _size_of(path)
                    path.unlink(missing_ok=True)

    def drop_soon(self, names: Collection[str]) -> None:
        """Drop units in the background, so that a disk that fails to write holds up no read."""
        self._disk.writing.later(partial(self.drop, names))

    def intact(self, name: str, unit: CacheUnit) -> bool:
        """Read a unit through."""
        return all(self.stripe(name, unit, stripe) is not None for stripe in unit.stripes)

    def stripe(self, name: str, unit: CacheUnit, stripe: int) -> Bytes | None:
        """A unit's symbols in one stripe, unless they are missing or damaged."""
        stored = np.empty(unit.bytes_in(range(stripe, stripe + 1)), np.uint8)
        try:
            _read_into(f"{self._folder}/{name}", [(unit.bytes_in(range(stripe)), stored)])
            _check_stripe(name, stripe, stored)
        except _UnsoundError:
            return None
        return stored[:-CHECKSUM]

    def write(self, name: str, unit: CacheUnit, stripe: int, symbols: Bytes) -> None:
        """Add a unit's next stripe. It needs no sync, since a torn one fails its checksum."""
        path, offset = self._partial / name, unit.bytes_in(range(stripe))
        self._partial.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            if (before := file.tell()) < offset:
                raise CacheError(f"Part of the cache of user {self.user} vanished during a fill.")
            file.truncate(offset)
            file.writelines([symbols.data, _stripe_checksum(name, stripe, symbols)])
        self.size += offset + len(symbols) + CHECKSUM - before
        if stripe == unit.stripes[-1]:
            self._folder.mkdir(exist_ok=True)
            path.replace(self._folder / name)

    def reader(
        self,
        planes: int,
        objects: RowObjects,
        pattern: Pattern,
        unit: Unit,
        spans: Sequence[Span],
        symbols: int,
    ) -> "UnitReader":
        size = max(size_in(span, shard.home) for shard, span in zip(unit, spans, strict=True))
        name = unit_name(self.user, pattern, unit, spans, symbols, objects)
        return self.reader_of(name, Grid(pattern.segments, planes, pattern.width), size, symbols)

    def reader_of(self, name: str, grid: Grid, size: int, symbols: int) -> "UnitReader":
        return UnitReader(self, name, f"{self._folder}/{name}", grid, size, symbols)

    def drop_damaged(self, reads: Collection[tuple["UnitReader", int, int]]) -> bool:
        """Drop those of some units that fail their checksums in the columns that were read.

        Returns whether there were any.
        """
        damaged = {reader.name for reader, *columns in reads if not reader.sound(*columns)}
        self.doubted |= bool(damaged)
        self.drop_soon(damaged)
        return bool(damaged)


class UnitReader:
    """Reads columns of one unit.

    It checks them only for a neighbour. That means reading whole stripes, and what the node decodes
    for itself is checked against the catalogue in any case.
    """

    def __init__(
        self, cache: Cache, name: str, path: str, grid: Grid, size: int, symbols: int
    ) -> None:
        self._cache, self.name, self._path = cache, name, path
        self._grid, self._columns, self._lines = grid, grid.columns(size), symbols * grid.planes

    def read(self, first: int, out: Bytes, *, check: bool = False) -> None:
        """Fill `out` with the columns from `first` on.

        A unit that is found damaged is removed, but not on `check`: a neighbour may have stated a
        wrong shape, so that is left to the next check of the cache.
        """
        grid, lines = self._grid, out.reshape(self._lines, -1)
        last = min(first + lines.shape[1], self._columns)
        lines[:, max(last - first, 0) :] = 0
        try:
            for stripe in grid.stripes(first, last):
                start, stop = grid.clip(stripe, first, last)
                if check:
                    stored = self._checked(stripe)[:, start % grid.width :]
                    lines[:, start - first : stop - first] = stored[:, : stop - start]
                else:
                    self._load(stripe, start, lines[:, start - first : stop - first])
        except _UnsoundError:
            if not check:
                self._cache.drop_soon([self.name])
            self._cache.doubted = True
            user = self._cache.user
            raise CacheError(f"Part of the cache of user {user} is missing or damaged.") from None

    def sound(self, first: int, last: int) -> bool:
        """Whether the stripes with these columns pass their checksums."""
        try:
            for stripe in self._grid.stripes(first, min(last, self._columns)):
                self._checked(stripe)
        except _UnsoundError:
            return False
        return True

    def _checked(self, stripe: int) -> Bytes:
        """A whole stripe, as [line, column]."""
        start, stop = self._grid.clip(stripe, 0, self._columns)
        stored = np.empty(self._lines * (stop - start) + CHECKSUM, np.uint8)
        self._fill([(self._offset(stripe), stored)])
        _check_stripe(self.name, stripe, stored)
        return stored[:-CHECKSUM].reshape(self._lines, -1)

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
        try:
            _read_into(self._path, regions)
        except ShortageError as error:
            # The unit may be sound, so it stays. The request goes on without the cache.
            raise CacheError(str(error)) from None


def _stripe_checksum(name: str, stripe: int, symbols: Bytes) -> bytes:
    return checksum(symbols.data, int(name[:16], 16) + stripe)


def _check_stripe(name: str, stripe: int, stored: Bytes) -> None:
    if stored[-CHECKSUM:].tobytes() != _stripe_checksum(name, stripe, stored[:-CHECKSUM]):
        raise _UnsoundError


def _read_into(path: str, regions: Sequence[tuple[int, Bytes]]) -> None:
    with on_disk():
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                for offset, region in regions:
                    if os.preadv(descriptor, [region.data], offset) < len(region):
                        raise _UnsoundError
            finally:
                os.close(descriptor)
        except OSError as error:
            raise _UnsoundError if is_loss(error) else error from None


def _size_of(path: Path) -> int:
    # A delivery may drop a damaged unit at any moment.
    with suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


def _sizes(folder: Path) -> dict[str, int]:
    sizes = {}
    for name in filter(_UNIT.fullmatch, entries(folder)):
        with on_disk():
            sizes[name] = _size_of(folder / name)
    return sizes
