"""A sender's side of a delivery: from a server's shards or a neighbour's cache to its bundles."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from codedcache.coding.grid import Grid
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.parity import combination
from codedcache.coding.program import Program
from codedcache.coding.store import Store, rebuild_factors
from codedcache.errors import DamageError, NotFoundError
from codedcache.execution.inputs import ReadCache, load_cached, scratch
from codedcache.execution.shapes import Programs, shape_key, shape_of
from codedcache.identity import SenderId, User
from codedcache.plans.decoding import Received
from codedcache.plans.pieces import Piece
from codedcache.plans.plan import Frame, Leg, Plan
from codedcache.plans.summing import contributions, sum_program
from codedcache.plans.views import view_for
from codedcache.schemes import scheme_named

ReadShard = Callable[[int, int], Bytes]
"""Given a start and a stop, the bytes of one of the server's shards; fewer where it ends."""
ReadRow = Callable[[int, int, int], Bytes]
"""The same, given a row first."""
ReadUnit = Callable[[int, Bytes], None]
"""Fills an array of [symbol, plane, column] with a cache unit's columns from the given one on."""


class Sender:
    """The maker of one sender's bundles and pieces.

    Each lies in this thread's scratch memory, and is valid until the thread runs another program.
    """

    def __init__(self) -> None:
        self._programs: Programs[Program] = Programs(lambda program: program.steps.nbytes)

    def bundle(self, plan: Plan, server: int, number: int, index: int, read: ReadRow) -> Bytes:
        """A server's bundle for one slice of one leg; or, if the leg is summed, its part."""
        leg, store = _leg_with(plan, number, index), plan.store
        grid, (first, last) = leg.pattern.grid(store), leg.columns(index)
        program = self._program(plan, leg, last - first, server)
        memory = scratch(program.size)
        for key, span in enumerate(leg.spans):
            if key in program.inputs:
                region, column = memory[program.inputs[key]], first + leg.shift(key)
                _load(grid, partial(read, span.row), span.start, span.length, column, region)
        return program.run(memory)

    def sum(self, plan: Plan, number: int, index: int, parts: Mapping[int, Bytes]) -> Bytes:
        """The bundle for one slice of a summed leg, given the parts of its `contributors`."""
        leg = _leg_with(plan, number, index)
        first, last = leg.columns(index)
        program = self._program(plan, leg, last - first, None)
        return _run_on(program, {Received(server): part for server, part in parts.items()})

    def rebuilt_piece(self, store: Store, piece: Piece, helping: Mapping[int, Bytes]) -> Bytes:
        """A piece with helpers, given their own pieces. One that is not given is zeros."""
        factors = rebuild_factors(store, piece.server, piece.helpers)
        given = factors[:, [piece.helpers.index(server) for server in helping]]
        program = combination(store, given, piece.size, piece.last - piece.first)
        return _run_on(program, dict(enumerate(helping.values())))

    def shared_bundle(
        self, plan: Plan, user: int, number: int, index: int, read: ReadCache
    ) -> Bytes:
        """A neighbour's bundle for one slice of one leg."""
        leg = _leg_with(plan, number, index)
        if user not in leg.neighbours:
            raise NotFoundError(f"User {user} has no part in leg {number}.")
        first, last = leg.columns(index)
        program = self._program(plan, leg, last - first, User(user))
        memory, shape = scratch(program.size), (plan.store.planes, last - first)
        firsts = [first + leg.shift(span) for span in range(len(leg.spans))]
        load_cached(program, memory, read, leg.pattern, leg.spans, firsts, shape)
        return program.run(memory)

    def shared_piece(self, piece: Piece, read: ReadUnit) -> Bytes:
        shape = piece.pattern.array.held, piece.planes, piece.last - piece.first
        symbols = scratch(math.prod(shape)).reshape(shape)
        read(piece.first, symbols)
        return piece.take(symbols).reshape(-1)

    def piece(self, piece: Piece, read: ReadShard) -> Bytes:
        grid = piece.grid
        memory = scratch(grid.offset(piece.last - piece.first))
        _load(grid, read, piece.start, piece.length, piece.first, memory)
        return piece.take(memory.reshape(grid.segments, grid.planes, -1)).reshape(-1)

    def _program(self, plan: Plan, leg: Leg, width: int, sender: SenderId | None) -> Program:
        frame = shape_of(plan, leg, width)
        return self._programs.get(shape_key(frame, sender), partial(_compile, frame, sender))


def contributors(plan: Plan, server: int, number: int, index: int) -> list[int] | None:
    """The servers whose parts `server` must sum for a slice, or None if the leg is not summed."""
    leg = _leg_with(plan, number, index)
    if leg.adder(index) not in (None, server):
        raise NotFoundError(f"Another server adds slice {index} of leg {number}.")
    return list(contributions(plan.store, plan.down, leg)) if leg.adders else None


def _run_on(program: Program, inputs: Mapping[Hashable, Bytes]) -> Bytes:
    memory = scratch(program.size)
    for key, region in program.inputs.items():
        if len(inputs[key]) != region.stop - region.start:
            raise DamageError("Another server has sent a part of the wrong length.")
        memory[region] = inputs[key]
    return program.run(memory)


def _leg_with(plan: Plan, number: int, index: int) -> Leg:
    leg = plan.legs.get(number)
    if leg is None or index not in leg.slices:
        raise NotFoundError(f"The plan has no slice {index} of leg {number}.")
    return leg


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


def _compile(frame: Frame, sender: SenderId | None) -> Program:
    """A sender's program; or, with none, that which sums the servers' parts."""
    view = view_for(frame.store, frame.leg)
    seen = replace(view.frame(frame), sender=view.sender(sender or 0))
    messages = scheme_named(frame.leg.scheme).messages(seen)
    return sum_program(frame, messages) if sender is None else view.bundle(frame, messages, sender)
