"""The grid: which bytes of a shard form each segment, column and stripe.

Picture each plane of a shard as a table with one line for each segment. The bytes are dealt out
to the lines in turn, a cell at a time. With three segments and one plane, these offsets land here:

    column       0   1   2   …    511  |   512   513  |   514   515  |  …
    segment 0    0   3   6   …   1533  |  1536  1537  |  1542  1543  |
    segment 1    1   4   7   …   1534  |  1538  1539  |  1544  1545  |
    segment 2    2   5   8   …   1535  |  1540  1541  |  1546  1547  |

Cutting each file into three runs would be simpler, but the cuts would depend on its size. Here they
do not, so the files of a row and their parities agree on the segment of every offset. A short file
just has fewer columns: 7 bytes have 3, and 1,537 bytes have 514, since a cell is never cut.

Cells of one byte waste little on padding, and large ones are quick to copy. So they grow: to 2
bytes at column 512, to 4 at column 1,024, and so on up to a kibibyte. A cell of more than one byte
is at most 1/256 of the columns before it, which bounds the padding of any file.

An *edge* is a column before which every cell and lane is complete, so the columns between two edges
are one range of the shard's bytes. Above, every 64th column is an edge until the cells outgrow
that. To read the bytes 1000-1540, one decodes the columns 320-576, which are the bytes 960-1728.
Stripes begin and end at edges. Programs see columns as arrays of [segment, plane, column].
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from codedcache.coding.kernel.cells import transpose
from codedcache.coding.lanes import LANE, swap_lanes
from codedcache.coding.ndarrays import Bytes, Cells

# These two decide which bytes a cache holds, so they are part of its stored format.
_CELLS_BEFORE_GROWTH = 256
MAX_CELL = 1024
_STRIPE_BYTES = 3 << 20
"""The most of a file in a usual stripe. A node's memory grows with this."""
NARROW_STRIPE_BYTES = 4 << 20
"""The same for stripes of at most 768 columns, where fewer would make shares too coarse."""


def stripe_width(column_bytes: int) -> int:
    """The columns in a stripe, given how many bytes of a file lie in one column.

    A width is three lanes times a power of two, so that halves and thirds are exact. It is the
    largest that keeps a stripe within 3 MiB, or 4 MiB if it is narrow: 455 segments give 6,144
    columns and 2.7 MiB. But it is never below 192, so 12,870 segments of 16 planes give 38 MiB.
    """
    width = 3 * LANE
    while column_bytes * width * 2 <= (_STRIPE_BYTES if width >= 768 else NARROW_STRIPE_BYTES):
        width *= 2
    return width


def largest_stripe(column_bytes: int) -> int:
    """The most bytes in a stripe whose columns have up to `column_bytes`."""
    return max(NARROW_STRIPE_BYTES, column_bytes * stripe_width(column_bytes))


@dataclass(frozen=True)
class Grid:
    """The map between a shard's bytes and its columns, for one pattern on one store.

    It is the same for every shard, whatever its size. Offsets count from the start of a span.
    """

    segments: int
    planes: int
    width: int
    """The columns in a stripe."""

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
        """Sort a shard's bytes into `out`, as [segment, plane, column] from the column `first` on.

        Those columns must be whole cells. `data` is the shard's `byte_range` for them; what it
        lacks at its end counts as zeros.
        """
        last = first + out.shape[2]
        start, stop = self.byte_range(first, last)
        if len(data) < stop - start:
            data = np.concatenate([data, np.zeros(stop - start - len(data), np.uint8)])
        planes = swap_lanes(data, -1, self.planes).reshape(self.planes, -1)
        for dealt, table in self._bands(planes[:, self.segments * first % LANE :], out, first):
            transpose(table, dealt)

    def join(self, columns: Bytes, first: int) -> Bytes:
        """Undo `cut`: the shard's bytes from the edge `first` on, given whole cells from there."""
        start, stop = self.byte_range(first, first + columns.shape[2])
        planes = np.empty((self.planes, (stop - start) // self.planes), np.uint8)
        planes[:, self.segments * columns.shape[2] :] = 0
        for dealt, table in self._bands(planes, columns, first):
            transpose(dealt, table)
        return swap_lanes(planes, self.planes, -1)

    def _edge_spacing(self, column: int) -> int:
        # An edge ends a cell, and has a whole number of lanes before it in each plane.
        return max(self._cell(column), LANE // math.gcd(self.segments, LANE))

    def _cell(self, column: int) -> int:
        """The size of the cell that a column is in."""
        grown = 1 << max((column // _CELLS_BEFORE_GROWTH).bit_length() - 1, 0)
        # The last is the largest power of two that divides the width, so no cell spans two stripes.
        return min(grown, MAX_CELL, self.width & -self.width)

    def _bands(self, planes: Bytes, table: Bytes, first: int) -> Iterator[tuple[Cells, Cells]]:
        """For each run of columns with one cell size, two views of its cells.

        One is in the shard's order, [plane, turn, segment], and the other in the table's,
        [plane, segment, turn]. So a transposition copies either to the other.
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
