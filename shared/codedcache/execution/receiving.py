"""A user's side of a delivery: from its cache and parts of bundles to the file's bytes, in order.

A request is delivered in *steps*. Each is either its share of one slice of a leg, or an excerpt.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from codedcache.coding.lanes import gather_lanes
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import Pattern, Span
from codedcache.coding.program import Program
from codedcache.coding.store import Store
from codedcache.errors import ProgramError
from codedcache.execution.inputs import Bundle, Fetch, Payload, ReadCache, load_cached, scratch
from codedcache.execution.shapes import LARGE_PROGRAM_BYTES, Programs, shape_key, shape_of
from codedcache.identity import User
from codedcache.plans.decoding import Decoder, Received
from codedcache.plans.pieces import Excerpt, Piece, excerpt_decoder
from codedcache.plans.plan import Frame, Plan
from codedcache.plans.views import view_for
from codedcache.schemes import scheme_named


@dataclass(frozen=True)
class Share:
    """One want's share of one slice of a leg."""

    plan: Plan
    leg: int
    slice: int
    want: int
    """An index into the leg's wants."""

    @property
    def width(self) -> int:
        first, last = self.plan.legs[self.leg].columns(self.slice)
        return last - first


Step: TypeAlias = Share | Excerpt
Timer: TypeAlias = Callable[[Callable[[], Decoder], Pattern], Decoder]
"""Runs the compilation of a leg under some pattern, and may time it."""


@dataclass(frozen=True, eq=False)
class Decoding:
    """A step that is ready to run once its fetches have come."""

    program: Program
    fetches: dict[Hashable, Fetch]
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
    """A store of compiled decoders, for the receivers of one thread to share."""
    return Programs(lambda decoder: decoder.program.steps.nbytes)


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
    """A user's decoder for the steps of one request.

    `prepare` compiles a step's program, and says what to fetch. `decode` runs it, and must be given
    the steps in order.
    """

    def __init__(
        self, store: Store, programs: Programs[Decoder], timer: Timer = lambda work, _: work()
    ) -> None:
        self._store, self._programs, self._timer = store, programs, timer
        self._latest: tuple[Share, Hashable, Decoder] | None = None
        """Kept here too, since many users with large programs would push each other's out."""
        self._excerpt: tuple[Hashable, list[Piece], Program] | None = None
        """The shape, the pieces and the program of the last excerpt that was compiled."""
        self._spare: tuple[int, int, Bytes] | None = None
        """Decoded columns past the last edge: their span's start, that edge and themselves."""

    def known_fetches(self, step: Step) -> list[Fetch] | None:
        """What a step must fetch, if that can be told without its program."""
        if isinstance(step, Excerpt):
            return [Fetch.whole(step.span.row, piece) for piece in step.pieces(self._store)]
        return None

    def has_compiled(self, share: Step) -> bool:
        """Whether the last step that was prepared has the same program, so `prepare` is quick."""
        if not (self._latest and isinstance(share, Share)):
            return False
        last = self._latest[0]
        same_leg = last.plan is share.plan and (last.leg, last.want) == (share.leg, share.want)
        return same_leg and last.width == share.width

    @property
    def is_large(self) -> bool:
        """Whether the last share's program should be let go before another is compiled."""
        return bool(self._latest and self._latest[2].program.steps.nbytes > LARGE_PROGRAM_BYTES)

    def prepare(self, step: Step) -> Decoding:
        """Find a step's program and fetches. This can be slow, and may run beside `decode`."""
        if isinstance(step, Excerpt):
            pieces = step.pieces(self._store)
            program = self._excerpt_program(step, pieces)
            where = step.pattern, [step.span], [step.first], step.last - step.first
            return Decoding(
                program, {p: Fetch.whole(step.span.row, p) for p in pieces}, *where, 0, step.home
            )
        leg = step.plan.legs[step.leg]
        (first, last), want = leg.columns(step.slice), leg.wants[step.want]
        decoder, adder = self._decoder(step), leg.adder(step.slice)
        # The one server of a summed leg has the number 0.
        senders = {j: j or adder or 0 for j in decoder.ranges}
        return Decoding(
            decoder.program,
            {
                Received(j): Fetch(Bundle(senders[j], step.leg, step.slice), ranges)
                for j, ranges in decoder.ranges.items()
            },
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
        """Run a step on its fetches' payloads, and return a file offset and the bytes there.

        The end of a striped file may come with some padding.
        """
        store, program = self._store, step.program
        memory = scratch(program.size)
        for key, payload in zip(step.fetches, payloads, strict=True):
            if key in program.inputs:
                np.concatenate(payload, out=memory[program.inputs[key]])
        shape = store.planes, step.width
        load_cached(program, memory, read, step.pattern, step.spans, step.firsts, shape)
        columns = program.run(memory).reshape(store.file_shards, -1, store.planes, step.width)
        return self._join(step, columns)

    def origins(self, steps: Iterable[Decoding], start: int, stop: int) -> NDArray[np.uint16]:
        """For each of a file's bytes in a range, the neighbour that these steps had it from, or 0.

        A neighbour's bytes reach the output unscaled, and no two reach the same place. So a program
        that is given a mark in place of each one's bytes, and zeros for the rest, draws this map.
        """
        store, found = self._store, np.zeros(stop - start, np.uint16)
        for step in steps:
            memory, users = step.program.allocate(), [0]
            for key, fetch in step.fetches.items():
                if isinstance(fetch.sender, User) and key in step.program.inputs:
                    user = fetch.sender.number
                    users += [user] * (user not in users)
                    memory[step.program.inputs[key]] = users.index(user)
            marks = step.program.run(memory).reshape(
                store.file_shards, -1, store.planes, step.width
            )
            grid, first = step.pattern.grid(store), step.firsts[step.wanted]
            low, high = grid.edge_before(first), grid.edge_after(first + step.width)
            marks = np.pad(marks, [(0, 0)] * 3 + [(first - low, high - first - step.width)])
            ordered = gather_lanes([grid.join(shard, low) for shard in marks])
            at = (step.spans[step.wanted].start + grid.offset(low)) * store.file_shards - start
            own = np.array(users, np.uint16)[ordered[max(-at, 0) : max(len(found) - at, 0)]]
            found[max(at, 0) :][: len(own)] |= own
        return found

    def _excerpt_program(self, excerpt: Excerpt, pieces: list[Piece]) -> Program:
        """That of the last excerpt with these pieces as its inputs, if it has the same shape."""
        shape = excerpt.shape(self._store)
        if not self._excerpt or self._excerpt[0] != shape:
            self._excerpt = shape, pieces, excerpt_decoder(self._store, excerpt)
        _, earlier, program = self._excerpt
        keys = dict[Hashable, Hashable](zip(earlier, pieces, strict=True))
        return replace(program, inputs={keys.get(k, k): at for k, at in program.inputs.items()})

    def _decoder(self, share: Share) -> Decoder:
        if not (self._latest and self.has_compiled(share)):
            frame = shape_of(share.plan, share.plan.legs[share.leg], share.width)
            key, work = shape_key(frame, share.want), partial(_compile, frame, share.want)
            compile_it = partial(self._timer, work, frame.leg.pattern)
            same = self._latest[2] if self._latest and self._latest[1] == key else None
            self._latest = None
            self._latest = share, key, same or self._programs.get(key, compile_it)
        return self._latest[2]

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
    view, scheme = view_for(frame.store, frame.leg), scheme_named(frame.leg.scheme)
    seen = view.frame(frame)
    return view.decoder(frame, scheme.decoder(seen, seen.leg.wants[want]))
