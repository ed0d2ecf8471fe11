"""A user's side of a plan: from its cache and parts of bundles to the file's bytes, in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, islice

import numpy as np

from codedcache.coding.arrays import Bytes
from codedcache.coding.caching import Unit
from codedcache.coding.decoding import Cached, Decoder, Received
from codedcache.coding.grid import gather_lanes
from codedcache.coding.plan import Frame, Leg, Plan
from codedcache.coding.striping import scheme_frame, spread_decoder
from codedcache.planning.stripes import Fetch, Payload, scratch
from codedcache.schemes import scheme_named

_PROGRAMS = 2
"""Programs kept at a time: as a rule, one for whole stripes and one for the last."""
ReadCache = Callable[[Leg, Unit, int, Bytes], None]
"""Fills an array of [symbol, plane, column] with a unit's columns from the given one on. The
columns lie in one stripe, and those past the unit's end are zeros."""


@dataclass(frozen=True, eq=False)
class Step:
    """The columns of one stripe that one leg delivers."""

    leg: Leg
    first: int
    last: int
    decoder: Decoder
    fetches: list[Fetch]


@dataclass(frozen=True, eq=False)
class Stripe:
    number: int
    offset: int
    """Where the stripe starts in the file."""
    length: int
    """How many of the file's bytes it holds. A striped file's last stripe may add padding."""
    steps: list[Step]

    @property
    def fetches(self) -> list[Fetch]:
        return [fetch for step in self.steps for fetch in step.fetches]


class Receiver:
    """Decodes one request of a plan."""

    def __init__(self, plan: Plan, request: int) -> None:
        self._plan = plan
        self._shards = plan.store.file_shards
        self._wants = {
            number: want
            for number, leg in plan.legs.items()
            for want in leg.wants
            if request in want.requests
        }
        self._decoder = lru_cache(maxsize=_PROGRAMS)(self._compile)

    def prepare(self) -> None:
        """Compile the first few programs now, while there is nothing to decode yet."""
        widths = (
            (number, last - first)
            for _, stripe, number in self._schedule()
            for first, last in [self._columns(number, stripe)]
        )
        for key, _ in islice(groupby(widths), _PROGRAMS):
            self._decoder(*key)

    def stripes(self) -> Iterator[Stripe]:
        """The stripes in the file's order. Advancing this compiles programs, and can be slow."""
        for (start, stripe), parts in groupby(self._schedule(), key=lambda part: part[:2]):
            numbers = [number for _, _, number in parts]
            leg, want = self._plan.legs[numbers[0]], self._wants[numbers[0]]
            stripe_bytes = leg.pattern.grid(self._plan.store).stripe_bytes
            length = min(
                stripe_bytes, leg.spans[want.span].sizes[want.home] - stripe * stripe_bytes
            )
            offset = start + stripe * stripe_bytes
            steps = [self._step(number, stripe) for number in numbers]
            yield Stripe(stripe, offset * self._shards, length * self._shards, steps)

    def decode(self, stripe: Stripe, payloads: Sequence[Payload], read: ReadCache) -> Bytes:
        """The stripe's bytes, given one payload for each of its fetches."""
        grid = stripe.steps[0].leg.pattern.grid(self._plan.store)
        remaining = iter(payloads)
        parts = []
        for step in stripe.steps:
            program, width = step.decoder.program, step.last - step.first
            memory = scratch(program.size)
            for fetch in step.fetches:
                np.concatenate(next(remaining), out=memory[program.inputs[Received(fetch.server)]])
            for key, region in program.inputs.items():
                if isinstance(key, Cached):
                    symbols = memory[region].reshape(-1, grid.planes, width)
                    read(step.leg, key.unit, step.first, symbols)
            part = program.run(memory).reshape(self._shards, grid.segments, grid.planes, width)
            parts.append(part.copy() if len(stripe.steps) > 1 else part)
        columns = np.concatenate(parts, axis=3) if len(parts) > 1 else parts[0]
        return gather_lanes([grid.join(shard, stripe.number) for shard in columns])[: stripe.length]

    def _schedule(self) -> Iterator[tuple[int, int, int]]:
        """Each span's start, stripe and leg, in the file's order."""
        legs = self._plan.legs
        starts = {
            number: legs[number].spans[want.span].start for number, want in self._wants.items()
        }
        for number in sorted(starts, key=lambda number: (starts[number], legs[number].first)):
            leg = legs[number]
            for stripe in leg.pattern.grid(self._plan.store).stripes(leg.first, leg.last):
                yield starts[number], stripe, number

    def _columns(self, number: int, stripe: int) -> tuple[int, int]:
        leg = self._plan.legs[number]
        return leg.pattern.grid(self._plan.store).clip(stripe, leg.first, leg.last)

    def _step(self, number: int, stripe: int) -> Step:
        leg, (first, last) = self._plan.legs[number], self._columns(number, stripe)
        decoder = self._decoder(number, last - first)
        fetches = [Fetch(server, number, stripe, runs) for server, runs in decoder.ranges.items()]
        return Step(leg, first, last, decoder, fetches)

    def _compile(self, number: int, width: int) -> Decoder:
        plan, leg = self._plan, self._plan.legs[number]
        scheme = scheme_named(leg.scheme)
        frame = Frame(plan.store, plan.down, leg, plan.params[leg.scheme], width)
        if plan.store.layout == "whole":
            return scheme.decoder(frame, self._wants[number])
        return spread_decoder(frame, scheme.decoder(scheme_frame(frame), self._wants[number]))
