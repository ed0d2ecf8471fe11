"""A user's side of a delivery: from its cache and parts of bundles to the file's bytes, in order.

A request is delivered in *steps*. Each is either its share of one slice of a leg, or an excerpt.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from codedcache.coding.arrays import Bytes
from codedcache.coding.caching import Unit
from codedcache.coding.decoding import Cached, Decoder, Received
from codedcache.coding.grid import gather_lanes
from codedcache.coding.pieces import Excerpt, Piece, excerpt_decoder
from codedcache.coding.placement import Pattern, Shard, Span
from codedcache.coding.plan import Frame, Plan
from codedcache.coding.program import Program
from codedcache.coding.store import Store
from codedcache.coding.striping import scheme_frame, spread_decoder
from codedcache.errors import ProgramError
from codedcache.planning.shapes import Programs, shape_key, shape_of
from codedcache.planning.stripes import Fetch, Payload, scratch
from codedcache.schemes import scheme_named

ReadCache = Callable[[Pattern, Unit, Sequence[Span], int, Bytes], None]
"""Given a unit and its shards' spans, fills an array of [symbol, plane, column] with the unit's
columns from the given one on. Those past the unit's end are zeros."""


@dataclass(frozen=True)
class Share:
    """One want's share of one slice of a leg."""

    plan: Plan
    leg: int
    slice: int
    want: int
    """An index into the leg's wants."""


Step: TypeAlias = Share | Excerpt


@dataclass(frozen=True, eq=False)
class Decoding:
    """A step that is ready to run once its fetches have come."""

    program: Program
    fetches: dict[Hashable, Fetch | Piece]
    """By the program's input."""
    pattern: Pattern
    spans: Sequence[Span]
    firsts: Sequence[int]
    """The column at which the step begins in each span."""
    width: int
    wanted: int
    """The index of the span that is decoded."""
    home: int


def decoders() -> Programs[Decoder]:
    """A cache for the receivers of one thread to share."""
    return Programs(2, lambda decoder: decoder.program.steps.nbytes)


def shares_of(plan: Plan, request: int) -> Iterator[Share]:
    """The steps of one of a plan's requests, in the file's order."""
    for number, want in legs_by_request(plan).get(request, ()):
        for index in plan.legs[number].slices:
            yield Share(plan, number, index, want)


def legs_by_request(plan: Plan) -> dict[int, list[tuple[int, int]]]:
    """Each request's legs in the file's order, each with the index of the request's want."""
    found: dict[int, list[tuple[int, int, int, int]]] = {}
    for number, leg in plan.legs.items():
        for index, want in enumerate(leg.wants):
            for request in want.requests:
                place = leg.spans[want.span].start, leg.first, number, index
                found.setdefault(request, []).append(place)
    return {request: [place[2:] for place in sorted(own)] for request, own in found.items()}


class Receiver:
    """Decodes the steps of one request, which must be given to `decode` in order."""

    def __init__(self, store: Store, programs: Programs[Decoder]) -> None:
        self._store, self._programs = store, programs
        self._latest: tuple[Hashable, Decoder] | None = None
        """Kept here too, since many users with large programs would push each other's out."""
        self._spare: tuple[int, int, Bytes] | None = None
        """Decoded columns past the last edge: their span's start, that edge and themselves."""

    def prepare(self, step: Step) -> Decoding:
        """This may compile a program, which can be slow. It may run beside `decode`."""
        if isinstance(step, Excerpt):
            program = excerpt_decoder(self._store, step)
            pieces = {piece: piece for piece in step.pieces(self._store)}
            where = step.pattern, [step.span], [step.first], step.last - step.first
            return Decoding(program, dict(pieces.items()), *where, 0, step.home)
        leg = step.plan.legs[step.leg]
        (first, last), want = leg.columns(step.slice), leg.wants[step.want]
        frame = shape_of(step.plan, leg, last - first)
        key = shape_key(frame, step.want)
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._programs.get(key, partial(_compile, frame, step.want))
        decoder = self._latest[1]
        return Decoding(
            decoder.program,
            {Received(j): Fetch(j, step.leg, step.slice, r) for j, r in decoder.ranges.items()},
            leg.pattern,
            leg.spans,
            [first + leg.shift(span) for span in range(len(leg.spans))],
            last - first,
            want.span,
            want.home,
        )

    def decode(
        self, step: Decoding, payloads: Sequence[Payload], read: ReadCache
    ) -> tuple[int, Bytes]:
        """An offset in the file and the bytes from there, given a payload for each fetch.

        The end of a striped file may come with some padding.
        """
        store, program = self._store, step.program
        memory = scratch(program.size)
        for key, payload in zip(step.fetches, payloads, strict=True):
            if key in program.inputs:
                np.concatenate(payload, out=memory[program.inputs[key]])
        for key, region in program.inputs.items():
            if isinstance(key, Cached):
                # In a program, the index of a span stands for its row.
                spans = [step.spans[shard.row] for shard in key.unit]
                unit = tuple(Shard(step.spans[index].row, home) for index, home in key.unit)
                symbols = memory[region].reshape(-1, store.planes, step.width)
                read(step.pattern, unit, spans, step.firsts[key.unit[0].row], symbols)
        columns = program.run(memory).reshape(store.file_shards, -1, store.planes, step.width)
        return self._join(step, columns)

    def _join(self, step: Decoding, columns: Bytes) -> tuple[int, Bytes]:
        """Turn columns into bytes as far as the last edge, and keep the rest for the next step."""
        grid, shards = step.pattern.grid(self._store), self._store.file_shards
        span, first = step.spans[step.wanted], step.firsts[step.wanted]
        size, last = span.sizes[step.home], first + step.width
        if first != grid.edge_before(first):
            start, edge, spare = self._spare or (-1, 0, columns)
            if (start, edge + spare.shape[3]) != (span.start, first):
                raise ProgramError("The plan is malformed: a step begins within a cell.")
            first, columns = edge, np.concatenate([spare, columns], axis=3)
        end = grid.columns(size) if last >= grid.columns(size) else grid.edge_before(last)
        self._spare = span.start, end, columns[..., end - first :].copy()
        offset = grid.offset(first)
        data = np.empty(0, np.uint8)
        if first < end:
            data = gather_lanes([grid.join(shard[..., : end - first], first) for shard in columns])
        return (span.start + offset) * shards, data[: (size - offset) * shards]


def _compile(frame: Frame, want: int) -> Decoder:
    scheme = scheme_named(frame.leg.scheme)
    if frame.store.layout == "whole":
        return scheme.decoder(frame, frame.leg.wants[want])
    return spread_decoder(frame, scheme.decoder(scheme_frame(frame), frame.leg.wants[want]))
