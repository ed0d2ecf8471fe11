"""One attempt at a request: the steps of its feed, each fetched, decoded and verified in turn."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from codedcache.coding.caching import Unit
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import Pattern, Span
from codedcache.errors import CacheError, DamageError, ProgramError, ShardError
from codedcache.execution.checks import check_excerpt, check_objects, check_plan, check_share
from codedcache.execution.inputs import Fetch, Payload, free_scratch
from codedcache.execution.receiving import Decoding, Receiver, Share
from codedcache.plans.pieces import Excerpt
from codedcache.plans.senders import sender_name
from codedcache.web.logs import working_on
from codedcache.web.member import COORDINATOR
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import DEADLINE, DELIVERY, POPULAR, READERS, Ticket
from codedcache.wire.problems import parse_answer
from codedcache_user.cache import UnitReader
from codedcache_user.fetching import Fetcher, Source, Wanted, deadline
from codedcache_user.inquiry import Inquiry
from codedcache_user.node import UserNode, return_freed_memory
from codedcache_user.verifying import Verifier

FEED_WAITS = 4
"""The coordinator sends an empty line every few seconds, however long a request is paused."""


class Verified(NamedTuple):
    """The bytes that one step has completed. They start with a block, and may be none."""

    round: int
    start: int
    chunks: list[memoryview]
    checksums: bytes


class _Step(NamedTuple):
    """A line of the feed, with what it must fetch and the program that will decode it."""

    assignment: Assignment
    receiver: Receiver
    wanted: list[Wanted]
    decoding: "Decoding | asyncio.Future[Decoding]"


class Attempt:
    """One pass over a request's feed, which goes on from what `verifier` has let through.

    For each step, `Receiver.prepare` gives the program and says what to fetch. The `Fetcher` gets
    that a few steps ahead. `Receiver.decode` then runs the program on the kernel, and the
    `Verifier` checks the result.
    """

    def __init__(
        self, node: UserNode, ticket: Ticket, verifier: Verifier, fetcher: Fetcher
    ) -> None:
        self._node, self._ticket, self._verifier, self._fetcher = node, ticket, verifier, fetcher
        self._cache = node.caches[ticket.user]
        self._reads: deque[list[tuple[UnitReader, int, int]]] = deque(maxlen=2)
        """What the last two steps read of the cache. A block may have come in both."""
        self._shared: list[Decoding] = []
        """The steps with neighbours' bytes that have not all been verified."""
        self._row: int | None = None
        self._undecoded, self._decoded = 0, asyncio.Event()
        """How many steps are being fetched, and the sign that one more has been decoded."""
        self.inquiry: Inquiry | None = None
        """Set if it fails on wrong bytes that a neighbour may have sent."""

    async def run(self) -> AsyncGenerator[Verified, None]:
        """Yield what each step has verified. The feed may end before the request is complete."""
        self._verifier.rewind()
        try:
            async with aclosing(
                self._fetcher.ahead(self._steps(), lambda step: step.wanted)
            ) as fetched:
                async for step, payloads in fetched:
                    working_on(step.assignment.job)
                    ready = step.decoding
                    decoding = ready if isinstance(ready, Decoding) else await ready
                    decode = partial(self._decode, step, decoding, payloads)
                    verified = await self._node.compute(decode)
                    # A paused reader would otherwise keep the last step in memory.
                    del payloads[:], step, ready, decoding, decode
                    self._undecoded -= 1
                    self._decoded.set()
                    yield verified
                    verified.chunks.clear()
        except ShardError as error:
            # A server knows a piece by its object, and cannot say which row that is in.
            error.row = error.row or self._row
            raise

    async def _steps(self) -> AsyncGenerator[_Step, None]:
        node, receiver, last = self._node, None, None
        url = f"{node.member.coordinator}/v1/requests/{self._ticket.id}/steps"
        async with aclosing(node.member.peers.lines(url, COORDINATOR, FEED_WAITS)) as feed:
            async for line in feed:
                if line:
                    last = _completed(parse_answer(Assignment, line, COORDINATOR), last)
                    receiver = receiver or Receiver(last.store, node.decoders)
                    yield await self._begin(last, receiver)
                    self._undecoded += 1

    async def _begin(self, assignment: Assignment, receiver: Receiver) -> _Step:
        """Find what a step must fetch. For an excerpt that is known before it is compiled."""
        step, store = assignment.step, assignment.store
        assert not isinstance(step, int)
        prepare = partial(receiver.prepare, step)
        headers = {DELIVERY: assignment.job}
        if assignment.seconds is not None:
            headers[DEADLINE] = deadline(assignment.seconds, self._node.patience)
        if isinstance(step, Excerpt):
            self._row = step.span.row
            headers |= {POPULAR: "?1"} if assignment.popular else {}
            source = Source(store, assignment.objects, headers, edition=step.edition)
            pieces = [source.wanted(Fetch.whole(self._row, p)) for p in step.pieces(store)]
            return _Step(assignment, receiver, pieces, self._node.compile(prepare))
        if names := [sender_name(store, sender) for sender in assignment.announce]:
            path = f"bundles/{assignment.job}/{step.leg}/{step.slice}"
            self._node.member.background.start(self._fetcher.announce(names, path, headers))
        if receiver.has_compiled(step):
            decoding = prepare()
        else:
            if receiver.is_large:
                await self._make_room()
            decoding = await self._node.compile(prepare)
            if receiver.is_large:
                return_freed_memory()
        headers = headers | {READERS: str(assignment.readers)}
        source = Source(store, assignment.objects, headers, assignment.job)
        bundles = list(map(source.wanted, decoding.fetches.values()))
        return _Step(assignment, receiver, bundles, decoding)

    async def _make_room(self) -> None:
        """Finish the earlier steps, so that their program and its memory can be freed."""
        while self._undecoded:
            self._decoded.clear()
            await self._decoded.wait()
        await self._node.compute(free_scratch)
        return_freed_memory()

    def _decode(self, step: _Step, decoding: Decoding, payloads: list[Payload]) -> Verified:
        """Decode and verify one step. This runs in the node's decoding thread."""
        assignment, verifier = step.assignment, self._verifier
        self._reads.append([])
        latest = [decoding] if any(wanted.server.isdigit() for wanted in step.wanted) else []
        self._shared += latest

        def read(pattern: Pattern, unit: Unit, spans: Sequence[Span], at: int, out: Bytes) -> None:
            which = pattern, unit, spans, len(out)
            reader = self._cache.reader(assignment.store.planes, assignment.objects, *which)
            self._reads[-1].append((reader, at, at + out.shape[2]))
            reader.read(at, out)

        offset, decoded = step.receiver.decode(decoding, payloads, read)
        verifier.expect(assignment.first_block, assignment.checksums)
        start = verifier.reached
        try:
            chunks = verifier.feed(offset, decoded)
        except CacheError as error:
            raise self._cause(error, step.receiver) from None
        if chunks:
            self._shared = latest
        checksums = verifier.checksums(start, verifier.reached)
        return Verified(assignment.round, start, chunks, checksums)

    def _cause(self, error: CacheError, receiver: Receiver) -> DamageError:
        """The error for wrong bytes. It is a CacheError if this user's own cache is to blame."""
        reads = [read for own in self._reads for read in own]
        if self._cache.drop_damaged(reads):
            return error
        start, wrong = self._verifier.reached, self._verifier.rejected
        origins = receiver.origins(self._shared, start, start + len(wrong))
        if origins.any():
            rows = {span.row for decoding in self._shared for span in decoding.spans}
            self.inquiry = Inquiry(start, wrong, origins, rows)
            return DamageError(f"A neighbour's bytes near offset {start} fail their checksum.")
        # A unit that was filled from damaged bundles passes its own checksums, so all of them go.
        self._cache.drop_soon({reader.name for reader, _, _ in reads})
        return error if reads else DamageError(str(error))


def _completed(assignment: Assignment, last: Assignment | None) -> Assignment:
    """Check a line of the feed. One that only numbers a slice takes the rest from the last."""
    step = assignment.step
    if isinstance(step, Excerpt):
        check_excerpt(assignment.store, step)
        check_objects({step.span.row}, assignment.objects)
        return assignment
    if isinstance(step, Share):
        check_plan(step.plan)
        check_objects(step.plan.rows, assignment.objects)
    elif last and isinstance(last.step, Share):
        step = replace(last.step, slice=step)
        assignment = assignment.model_copy(update={"step": step, "objects": last.objects})
    else:
        raise ProgramError("The plan is malformed: a slice is of no leg.")
    check_share(step)
    return assignment
