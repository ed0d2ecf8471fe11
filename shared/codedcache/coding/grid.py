"""How a shard's bytes map to segments and stripes.

Picture each plane of a shard as a table with one line for each segment. The bytes are dealt out
to the lines in turn, a *cell* at a time, so a short file fills the first few *columns* of every
segment rather than the whole of a few segments. Cells grow with the offset, from one byte to a
kibibyte: a cell is at most 1/256 of what precedes it, which bounds the padding of any file, while
most of a large file moves in long runs. The mapping does not depend on a file's size, so the
files of a row agree on it.

A *stripe* is `width` columns, which is one contiguous range of the shard. Programs see columns
as arrays of [segment, plane, column]. An *edge* is a column before which every cell and lane is
complete, so the columns between two edges are a contiguous range too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codedcache.coding.arrays import Bytes, Cells
from codedcache.coding.kernel.cells import transpose
from codedcache.coding.store import LANE

_CELLS_BEFORE_GROWTH = 256
MAX_CELL = 1024
_STRIPE_BYTES = 3 << 20
_NARROW_STRIPE_BYTES = 4 << 20


def stripe_width(column_bytes: int) -> int:
    """The width for stripes of 1.5 to 3 MiB, given how much of a file lies in one column.

    They are larger where columns would be too few to divide. Widths are three lanes times a power
    of two, so that halves and thirds are exact.
    """
    width = 3 * LANE
    while column_bytes * width * 2 <= (_STRIPE_BYTES if width >= 768 else _NARROW_STRIPE_BYTES):
        width *= 2
    return width


@dataclass(frozen=True)
class Grid:
    segments: int
    planes: int
    width: int

    @property
    def stripe_bytes(self) -> int:
        return self.segments * self.planes * self.width

    def columns(self, size: int) -> int:
        """How many columns hold the first `size` bytes. This is always a cell boundary."""
        if size <= 0:
            return 0
        per_plane = size if self.planes == 1 else -(-size // (LANE * self.planes)) * LANE
        last = (per_plane - 1) // self.segments
        cell = self._cell(last)
        return (last // cell + 1) * cell

    def offset(self, edge: int) -> int:
        """How many bytes of the shard lie before an edge."""
        return self.segments * self.planes * edge

    def edge_before(self, column: int) -> int:
        """The last edge at or before `column`."""
        return column - column % self._edge_spacing(column)

    def edge_after(self, column: int) -> int:
        """The first edge at or after `column`."""
        return column + -column % self._edge_spacing(column)

    def edges(self, start: int, stop: int) -> tuple[int, int]:
        """The nearest edges around the bytes from `start` up to `stop`."""
        return self.edge_before(start // self.offset(1)), self.edge_after(self.columns(stop))

    def whole_cells(self, first: int, last: int) -> tuple[int, int]:
        """The columns from `first` up to `last`, widened so that no cell is cut."""
        return first - first % self._cell(first), last + -last % self._cell(last)

    def stripes(self, first: int, last: int) -> range:
        """The stripes that the columns from `first` up to `last` touch."""
        return range(first // self.width, -(-last // self.width)) if first < last else range(0)

    def clip(self, stripe: int, first: int, last: int) -> tuple[int, int]:
        """Those of the columns from `first` up to `last` that lie in `stripe`."""
        return max(first, stripe * self.width), min(last, (stripe + 1) * self.width)

    def byte_range(self, first: int, last: int) -> tuple[int, int]:
        """The whole lanes of a shard that hold the columns from `first` up to `last`."""
        period = LANE * self.planes
        return self.segments * first // LANE * period, -(-self.segments * last // LANE) * period

    def cut(self, data: Bytes, first: int, out: Bytes) -> None:
        """Fill `out` with the columns from `first` on, which must be whole cells.

        `data` is the shard's `byte_range` for them; what it lacks at its end counts as zeros.
        """
        last = first + out.shape[2]
        start, stop = self.byte_range(first, last)
        if len(data) < stop - start:
            data = np.concatenate([data, np.zeros(stop - start - len(data), np.uint8)])
        planes = _swap_lanes(data, -1, self.planes).reshape(self.planes, -1)
        for dealt, table in self._bands(planes[:, self.segments * first % LANE :], out, first):
            transpose(table, dealt)

    def join(self, columns: Bytes, first: int) -> Bytes:
        """The shard's bytes from the edge `first` on, given whole cells of columns from there."""
        start, stop = self.byte_range(first, first + columns.shape[2])
        planes = np.empty((self.planes, (stop - start) // self.planes), np.uint8)
        planes[:, self.segments * columns.shape[2] :] = 0
        for dealt, table in self._bands(planes, columns, first):
            transpose(dealt, table)
        return _swap_lanes(planes, self.planes, -1)

    def _edge_spacing(self, column: int) -> int:
        return max(self._cell(column), LANE // math.gcd(self.segments, LANE))

    def _cell(self, column: int) -> int:
        grown = 1 << max((column // _CELLS_BEFORE_GROWTH).bit_length() - 1, 0)
        return min(grown, MAX_CELL, self.width & -self.width)

    def _bands(self, planes: Bytes, table: Bytes, first: int) -> Iterator[tuple[Cells, Cells]]:
        """For each run of columns with one cell size, views of its cells in both layouts.

        They are [plane, turn, segment] and [plane, segment, turn].
        """
        done, total = 0, table.shape[2]
        while done < total:
            cell = self._cell(first + done)
            growth = 2 * cell * _CELLS_BEFORE_GROWTH
            end = total if self._cell(growth) == cell else min(total, growth - first)
            item = np.dtype((np.void, cell))
            dealt = planes[:, done * self.segments : end * self.segments].view(item)
            yield (
                dealt.reshape(self.planes, -1, self.segments),
                table[:, :, done:end].view(item).transpose(1, 0, 2),
            )
            done = end


def _swap_lanes(data: Bytes, outer: int, inner: int) -> Bytes:
    """Read `data` as [outer, inner] lanes and return it flat as [inner, outer] lanes."""
    lanes = data.reshape(-1).view(np.dtype((np.void, LANE))).reshape(outer, inner)
    return np.ascontiguousarray(lanes.T).reshape(-1).view(np.uint8)


def striped_sizes(size: int, shards: int) -> tuple[int, ...]:
    """The sizes of the data shards when a file's lanes are dealt out to `shards` servers."""
    rounds, rest = divmod(size, LANE * shards)
    return tuple(rounds * LANE + min(max(rest - j * LANE, 0), LANE) for j in range(shards))


def deal_lanes(data: Bytes, shards: int) -> list[Bytes]:
    """Stripe part of a file, which must start at a multiple of `shards` lanes."""
    padded = np.concatenate([data, np.zeros(-len(data) % (LANE * shards), np.uint8)])
    dealt = _swap_lanes(padded, -1, shards).reshape(shards, -1)
    return [dealt[j, :size] for j, size in enumerate(striped_sizes(len(data), shards))]


def gather_lanes(shards: list[Bytes]) -> Bytes:
    """Undo `deal_lanes`, given the same whole lanes of every data shard."""
    return shards[0] if len(shards) == 1 else _swap_lanes(np.stack(shards), len(shards), -1)
