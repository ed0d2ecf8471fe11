"""The inputs of the programs that nodes run: fetched ranges, cache units, and their memory."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from codedcache.coding.caching import Cached, Unit
from codedcache.coding.ndarrays import Bytes, Ints
from codedcache.coding.placement import Pattern, Shard, Span
from codedcache.coding.program import Program
from codedcache.identity import SenderId
from codedcache.plans.pieces import Piece

Payload: TypeAlias = list[Bytes]
"""What a fetch brings, in the pieces in which it arrived. Joining them would be one more copy."""
ReadCache = Callable[[Pattern, Unit, Sequence[Span], int, Bytes], None]
"""Given a unit and its shards' spans, fills an array of [symbol, plane, column] with the unit's
columns from the given one on. Those past the unit's end are zeros."""

_local = threading.local()


class Bundle(NamedTuple):
    """Names one sender's messages for one slice of one leg of a plan."""

    sender: SenderId
    leg: int
    slice: int


class RowPiece(NamedTuple):
    """Names a piece of the row with this id."""

    row: int
    piece: Piece

    @property
    def sender(self) -> SenderId:
        return self.piece.sender


@dataclass(frozen=True, eq=False)
class Fetch:
    """Some ranges of one bundle or piece."""

    source: Bundle | RowPiece
    ranges: Ints
    """Ascending lines of [start, stop]."""

    @classmethod
    def whole(cls, row: int, piece: Piece) -> "Fetch":
        return cls(RowPiece(row, piece), np.array([[0, piece.size]]))

    @property
    def sender(self) -> SenderId:
        return self.source.sender

    @property
    def size(self) -> int:
        return int((self.ranges[:, 1] - self.ranges[:, 0]).sum())


def load_cached(
    program: Program,
    memory: Bytes,
    read: ReadCache,
    pattern: Pattern,
    spans: Sequence[Span],
    firsts: Sequence[int],
    shape: tuple[int, int],
) -> None:
    """Fill a program's inputs from the cache, given each span's first column.

    `shape` is a symbol's planes and columns.
    """
    for key, region in program.inputs.items():
        if isinstance(key, Cached):
            # In a program, the index of a span stands for its row.
            own = [spans[shard.row] for shard in key.unit]
            unit = tuple(Shard(spans[index].row, home) for index, home in key.unit)
            read(pattern, unit, own, firsts[key.unit[0].row], memory[region].reshape(-1, *shape))


def scratch(size: int) -> Bytes:
    """This thread's reusable memory, with undefined content. Fresh pages would cost more."""
    block: Bytes | None = getattr(_local, "block", None)
    if block is None or len(block) < size + 64:
        del block
        free_scratch()
        block = _local.block = np.empty(size + 64, np.uint8)
    skip = -block.ctypes.data % 64
    return block[skip : skip + size]


def detached(data: Bytes) -> memoryview:
    """Bytes that outlast this thread's next program. They are copied only if they must be."""
    block: Bytes | None = getattr(_local, "block", None)
    return (data.copy() if block is not None and np.may_share_memory(data, block) else data).data


def free_scratch() -> None:
    _local.block = None
