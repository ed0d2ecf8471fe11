"""A storage server's side of a plan: from its own shards to its bundles."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from codedcache.coding.arrays import Bytes
from codedcache.coding.messages import bundle_program
from codedcache.coding.placement import Span
from codedcache.coding.plan import Frame, Leg, Plan
from codedcache.coding.program import Program
from codedcache.coding.striping import scheme_frame, spread_bundle
from codedcache.errors import NotFoundError
from codedcache.planning.caches import FILL
from codedcache.planning.stripes import scratch
from codedcache.schemes import scheme_named

ReadShard = Callable[[int, int, int], Bytes]
"""Given a row, a start and a stop, the server's bytes there; fewer where its shard ends."""


class Sender:
    def __init__(self, plan: Plan, server: int, read: ReadShard) -> None:
        self._plan, self._server, self._read = plan, server, read
        self._program = lru_cache(maxsize=8)(self._compile)

    def bundle(self, number: int, stripe: int) -> Bytes:
        """The bundle for one stripe of one leg, valid until this thread's next program runs."""
        leg = self._plan.legs.get(number)
        store = self._plan.store
        if leg is None or stripe not in leg.pattern.grid(store).stripes(leg.first, leg.last):
            raise NotFoundError(f"The plan has no stripe {stripe} of leg {number}.")
        grid = leg.pattern.grid(store)
        if leg.scheme == FILL:
            size = leg.spans[0].sizes[self._server] if self._server < store.data_servers else 0
            first, last = grid.clip(stripe, 0, grid.columns(size))
            if first >= last:
                raise NotFoundError(f"This server has no part in stripe {stripe} of leg {number}.")
            memory = scratch(grid.segments * grid.planes * (last - first))
            self._load(leg, leg.spans[0], first, memory)
            return memory
        first, last = grid.clip(stripe, leg.first, leg.last)
        program = self._program(number, last - first)
        memory = scratch(program.size)
        for index, span in enumerate(leg.spans):
            if index in program.inputs:
                self._load(leg, span, first, memory[program.inputs[index]])
        return program.run(memory)

    def _load(self, leg: Leg, span: Span, first: int, region: Bytes) -> None:
        grid = leg.pattern.grid(self._plan.store)
        columns = region.reshape(grid.segments, grid.planes, -1)
        start, stop = grid.byte_range(first, first + columns.shape[2])
        stop = min(stop, span.length)
        data = np.empty(0, np.uint8)
        if start < stop:
            data = self._read(span.row, span.start + start, span.start + stop)
        grid.cut(data, first, columns)

    def _compile(self, number: int, width: int) -> Program:
        plan, leg = self._plan, self._plan.legs[number]
        scheme = scheme_named(leg.scheme)
        frame = Frame(plan.store, plan.down, leg, plan.params[leg.scheme], width)
        if plan.store.layout == "whole":
            return bundle_program(frame, scheme.messages(frame), self._server)
        single = scheme_frame(frame)
        program = bundle_program(single, scheme.messages(single), 0)
        return spread_bundle(frame, program, self._server)
