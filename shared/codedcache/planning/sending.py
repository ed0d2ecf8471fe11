"""A storage server's side of a delivery: from its own shards to bundles and pieces."""

from collections.abc import Callable
from functools import partial

import numpy as np

from codedcache.coding.arrays import Bytes
from codedcache.coding.grid import Grid
from codedcache.coding.messages import bundle_program
from codedcache.coding.pieces import Piece
from codedcache.coding.plan import Frame, Plan
from codedcache.coding.program import Program
from codedcache.coding.striping import scheme_frame, spread_bundle
from codedcache.errors import NotFoundError
from codedcache.planning.caches import FILL
from codedcache.planning.shapes import Programs, shape_key, shape_of
from codedcache.planning.stripes import scratch
from codedcache.schemes import scheme_named

ReadShard = Callable[[int, int], Bytes]
"""Given a start and a stop, the bytes of one of the server's shards; fewer where it ends."""
ReadRow = Callable[[int, int, int], Bytes]
"""The same, given a row first."""


class Sender:
    """Makes one server's bundles. Each is valid until this thread's next program runs."""

    def __init__(self) -> None:
        self._programs: Programs[Program] = Programs(8, lambda program: program.steps.nbytes)

    def bundle(self, plan: Plan, server: int, number: int, index: int, read: ReadRow) -> Bytes:
        """The bundle for one slice of one leg."""
        leg, store = plan.legs.get(number), plan.store
        if leg is None or index not in leg.slices:
            raise NotFoundError(f"The plan has no slice {index} of leg {number}.")
        grid, (first, last) = leg.pattern.grid(store), leg.columns(index)
        if leg.scheme == FILL:
            size = leg.spans[0].sizes[server] if server < store.data_servers else 0
            last = min(last, grid.columns(size))
            if first >= last:
                raise NotFoundError(f"This server has no part in slice {index} of leg {number}.")
            span, memory = leg.spans[0], scratch(grid.offset(last - first))
            _load(grid, partial(read, span.row), span.start, span.length, first, memory)
            return memory
        frame = shape_of(plan, leg, last - first)
        program = self._programs.get(shape_key(frame, server), partial(_compile, frame, server))
        memory = scratch(program.size)
        for key, span in enumerate(leg.spans):
            if key in program.inputs:
                region, column = memory[program.inputs[key]], first + leg.shift(key)
                _load(grid, partial(read, span.row), span.start, span.length, column, region)
        return program.run(memory)

    def piece(self, piece: Piece, read: ReadShard) -> Bytes:
        grid = piece.grid
        memory = scratch(grid.offset(piece.last - piece.first))
        _load(grid, read, piece.start, piece.length, piece.first, memory)
        return piece.take(memory.reshape(grid.segments, grid.planes, -1)).reshape(-1)


def _load(grid: Grid, read: ReadShard, at: int, length: int, first: int, region: Bytes) -> None:
    """Fill `region` with the columns from `first` on of the span of `length` bytes from `at`."""
    columns = region.reshape(grid.segments, grid.planes, -1)
    last = first + columns.shape[2]
    low, high = grid.whole_cells(first, last)
    start, stop = grid.byte_range(low, high)
    stop = min(stop, length)
    data = read(at + start, at + stop) if start < stop else np.empty(0, np.uint8)
    if (low, high) == (first, last):
        grid.cut(data, first, columns)
    else:
        cells = np.empty((grid.segments, grid.planes, high - low), np.uint8)
        grid.cut(data, low, cells)
        columns[...] = cells[:, :, first - low : last - low]


def _compile(frame: Frame, server: int) -> Program:
    scheme = scheme_named(frame.leg.scheme)
    if frame.store.layout == "whole":
        return bundle_program(frame, scheme.messages(frame), server)
    single = scheme_frame(frame)
    return spread_bundle(frame, bundle_program(single, scheme.messages(single), 0), server)
