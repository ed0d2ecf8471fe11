"""Turning a step into what must be fetched for it, and what was fetched into verified bytes."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from codedcache.coding.caching import Unit
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import Pattern, Span
from codedcache.errors import CacheError, DamageError
from codedcache.execution.inputs import Payload, free_scratch
from codedcache.execution.receiving import Decoding, Receiver
from codedcache.execution.shapes import Compiled
from codedcache.identity import User
from codedcache.planning.work import program_cost
from codedcache.shelf import Worth
from codedcache.web.logs import working_on
from codedcache.web.processor import METER
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import DEADLINE, DELIVERY, FILL, READERS, WORTH
from codedcache_user.fetching.fetcher import Fetcher, Source, Wanted, deadline
from codedcache_user.node import UserNode, return_freed_memory
from codedcache_user.storage.cache import UnitReader
from codedcache_user.transfers.inquiry import Inquiry
from codedcache_user.transfers.verifier import Verifier


class Verified(NamedTuple):
    """The bytes that one step has completed. They start with a block, and may be none."""

    round: int
    start: int
    chunks: list[memoryview]
    checksums: bytes


class Step(NamedTuple):
    """A line of the feed, with what it must fetch and the program that will decode it."""

    assignment: Assignment
    receiver: Receiver
    wanted: list[Wanted]
    decoding: Decoding | None
    """None if the program need not say what to fetch. It is then made when it is run."""


class Decoder:
    """The decoder for the steps of one feed, which go on from what `verifier` has let through.

    `prepare` may run a few steps ahead of `decode`. Both must be given the steps in order.
    """

    def __init__(
        self, node: UserNode, user: int, verifier: Verifier, fetcher: Fetcher, *, filling: bool
    ) -> None:
        self._counted_as = FILL if filling else DELIVERY
        self._node, self._verifier, self._fetcher = node, verifier, fetcher
        self._cache = node.caches[user]
        self._receiver: Receiver | None = None
        self._reads: deque[list[tuple[UnitReader, int, int]]] = deque(maxlen=2)
        """What the last two steps read of the cache. A block may have come in both."""
        self._units: tuple[Sequence[Span], dict[Unit, UnitReader]] = (), {}
        """The spans of the latest leg, and the readers of its cache units."""
        self._shared: list[Decoding] = []
        """The steps with neighbours' bytes that have not all been verified."""
        self._undecoded, self._decoded = 0, asyncio.Event()
        """How many steps are being fetched, and the sign that one more has been decoded."""
        self.inquiry: Inquiry | None = None
        """Set if it fails on wrong bytes that a neighbour may have sent."""
        verifier.rewind()

    async def prepare(self, assignment: Assignment) -> Step:
        """Find what a step must fetch, and compile its program if only that can say."""
        node, step, source = self._node, assignment.step, self._source(assignment)
        assert not isinstance(step, int)
        receiver = self._receiver or Receiver(assignment.store, node.decoders, _timed)
        self._receiver = receiver
        if assignment.announce:
            node.member.background.start(self._fetcher.announce(source, assignment.announce))
        prepare, decoding = partial(receiver.prepare, step), None
        if (fetches := receiver.known_fetches(step)) is None:
            quick = receiver.has_compiled(step)
            decoding = prepare() if quick else await self._compile(receiver, prepare)
            fetches = list(decoding.fetches.values())
        self._undecoded += 1
        return Step(assignment, receiver, list(map(source.wanted, fetches)), decoding)

    async def decode(self, step: Step, payloads: list[Payload]) -> Verified:
        """Decode and verify a step. `payloads` is emptied, so that its memory is freed."""
        working_on(step.assignment.job)
        verified = await self._node.compute(partial(self._decode, step, payloads))
        payloads.clear()
        self._undecoded -= 1
        self._decoded.set()
        return verified

    def _source(self, assignment: Assignment) -> Source:
        headers = {self._counted_as: assignment.job}
        if assignment.seconds is not None:
            headers[DEADLINE] = deadline(assignment.seconds, self._node.patience)
        if assignment.readers is not None:
            headers[READERS] = str(assignment.readers)
        if assignment.worth != Worth.USUAL:
            headers[WORTH] = assignment.worth.name
        named = assignment.job, assignment.edition
        return Source(assignment.store, assignment.objects, headers, *named)

    async def _compile(self, receiver: Receiver, prepare: Callable[[], Decoding]) -> Decoding:
        if receiver.is_large:
            await self._make_room()
        decoding = await self._node.compile(prepare)
        if receiver.is_large:
            return_freed_memory()
        return decoding

    async def _make_room(self) -> None:
        """Finish the earlier steps, so that their program and its memory can be freed."""
        while self._undecoded:
            self._decoded.clear()
            await self._decoded.wait()
        await self._node.compute(free_scratch)
        return_freed_memory()

    def _decode(self, step: Step, payloads: list[Payload]) -> Verified:
        """This runs in the node's decoding thread."""
        assignment, verifier = step.assignment, self._verifier
        assert not isinstance(assignment.step, int)
        decoding = step.decoding or step.receiver.prepare(assignment.step)
        if decoding.spans is not self._units[0]:
            self._units = decoding.spans, {}
        readers = self._units[1]
        self._reads.append([])
        latest = [decoding] if any(isinstance(w.sender, User) for w in step.wanted) else []
        self._shared += latest

        def read(pattern: Pattern, unit: Unit, spans: Sequence[Span], at: int, out: Bytes) -> None:
            if not (reader := readers.get(unit)):
                which = assignment.store.planes, assignment.objects, pattern, unit, spans, len(out)
                reader = readers[unit] = self._cache.reader(*which)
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


def _timed(compile_it: Callable[[], Compiled], pattern: Pattern) -> Compiled:
    return METER.compile(compile_it, program_cost(pattern))
