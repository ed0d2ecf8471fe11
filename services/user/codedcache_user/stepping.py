"""One attempt at a request: the steps of its feed, each fetched, decoded and verified in turn."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

from codedcache.coding.arrays import Bytes
from codedcache.coding.caching import Unit
from codedcache.coding.checks import blaming_the_plan, check_excerpt, check_plan
from codedcache.coding.pieces import Excerpt, Piece
from codedcache.coding.placement import Pattern, Span
from codedcache.errors import CacheError, DamageError, ProgramError, ShardError
from codedcache.planning.receiving import Decoding, Receiver
from codedcache.planning.stripes import Fetch, Payload
from codedcache.web.logs import working_on
from codedcache.web.member import COORDINATOR
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import DELIVERY, POPULAR, Ticket
from codedcache.wire.pieces import piece_path
from codedcache.wire.problems import parse_answer
from codedcache_user.cache import UnitReader
from codedcache_user.fetching import Fetcher, Wanted, bundle_ranges
from codedcache_user.site import Site
from codedcache_user.verifying import Verifier

_FEED_WAITS = 4
"""The coordinator sends an empty line every few seconds, however long a request is paused."""


class Verified(NamedTuple):
    """The bytes that one step has completed. They start with a block, and may be none."""

    round: int
    start: int
    chunks: list[memoryview]
    checksums: bytes


class _Step(NamedTuple):
    assignment: Assignment
    receiver: Receiver
    wanted: list[Wanted]
    decoding: "asyncio.Future[Decoding]"


class Attempt:
    """It goes on from what `verifier` has let through."""

    def __init__(self, site: Site, ticket: Ticket, verifier: Verifier, fetcher: Fetcher) -> None:
        self._site, self._ticket, self._verifier, self._fetcher = site, ticket, verifier, fetcher
        self._cache = site.caches[ticket.user]
        self._reads: deque[list[tuple[UnitReader, int, int]]] = deque(maxlen=2)
        """What the last two steps read of the cache. A block may have come in both."""
        self._row: int | None = None

    async def run(self) -> AsyncGenerator[Verified, None]:
        """Ends when the feed does, which may be before the request is complete."""
        self._verifier.rewind()
        try:
            async with aclosing(
                self._fetcher.ahead(self._steps(), lambda step: step.wanted)
            ) as fetched:
                async for step, payloads in fetched:
                    working_on(step.assignment.job)
                    decode = partial(self._decode, step, await step.decoding, payloads)
                    verified = await self._site.compute(decode)
                    # A paused reader would otherwise keep the last step in memory.
                    del payloads[:]
                    yield verified
                    verified.chunks.clear()
        except ShardError as error:
            # A server knows a piece by its object, and cannot say which row that is in.
            error.row = error.row or self._row
            raise

    async def _steps(self) -> AsyncGenerator[_Step, None]:
        site, receiver = self._site, None
        url = f"{site.member.coordinator}/v1/requests/{self._ticket.id}/steps"
        async with site.member.peers.open("GET", url, COORDINATOR, waits=_FEED_WAITS) as feed:
            async for line in feed.content:
                if line.isspace():
                    continue
                assignment = parse_answer(Assignment, line, COORDINATOR)
                receiver = receiver or Receiver(assignment.store, site.decoders)
                with blaming_the_plan():
                    step = await self._begin(assignment, receiver)
                yield step

    async def _begin(self, assignment: Assignment, receiver: Receiver) -> _Step:
        """Find what a step must fetch. For an excerpt that is known before it is compiled."""
        step, store = assignment.step, assignment.store
        prepare = partial(_prepare, receiver, assignment)
        if isinstance(step, Excerpt):
            check_excerpt(store, step)
            self._row = step.span.row
            pieces = [_piece(assignment, step, piece) for piece in step.pieces(store)]
            return _Step(assignment, receiver, pieces, self._site.compile(prepare))
        check_plan(step.plan)
        if names := [store.names[server] for server in assignment.announce]:
            path = f"{assignment.job}/{step.leg}/{step.slice}"
            self._site.member.background.start(self._fetcher.announce(names, path))
        decoding = self._site.compile(prepare)
        fetches = (f for f in (await decoding).fetches.values() if isinstance(f, Fetch))
        bundles = [bundle_ranges(store, assignment.job, fetch) for fetch in fetches]
        return _Step(assignment, receiver, bundles, decoding)

    def _decode(self, step: _Step, decoding: Decoding, payloads: list[Payload]) -> Verified:
        assignment, verifier = step.assignment, self._verifier
        self._reads.append([])

        def read(pattern: Pattern, unit: Unit, spans: Sequence[Span], at: int, out: Bytes) -> None:
            which = pattern, unit, spans, len(out)
            reader = self._cache.reader(assignment.store, assignment.objects, *which)
            self._reads[-1].append((reader, at, at + out.shape[2]))
            reader.read(at, out)

        with blaming_the_plan():
            offset, decoded = step.receiver.decode(decoding, payloads, read)
        verifier.expect(assignment.first_block, assignment.checksums)
        start = verifier.reached
        try:
            chunks = verifier.feed(offset, decoded)
        except CacheError as error:
            if not (reads := [read for own in self._reads for read in own]):
                raise DamageError(str(error)) from None
            self._cache.blame(reads)
            raise
        checksums = verifier.checksums(start, verifier.reached)
        return Verified(assignment.round, start, chunks, checksums)


def _prepare(receiver: Receiver, assignment: Assignment) -> Decoding:
    with blaming_the_plan():
        return receiver.prepare(assignment.step)


def _piece(assignment: Assignment, excerpt: Excerpt, piece: Piece) -> Wanted:
    if not (stored := assignment.objects[excerpt.span.row][piece.server]):
        raise ProgramError("The plan is malformed: a piece is of an empty slot.")
    headers = {DELIVERY: assignment.job} | ({POPULAR: "?1"} if assignment.popular else {})
    path = piece_path(piece, stored, excerpt.edition)
    return Wanted(assignment.store.names[piece.server], path, [[0, piece.size]], headers)
