"""One user's request for one file, from its arrival to its verdict.

An `OpenRequest` stands between the user's node and the scheduler:

    called by     method     effect
    `delivery`    release    tells the scheduler `Opened`
    `rounds`      queue      adds a round's step to the feed
    the node      feed       streams the steps, which `codedcache_user.transfers` carries out
    the node      progress   tells the scheduler `Progressed`
    the node      hear       takes the outcome, and tells the scheduler `Closed` or `Rewound`

An *attempt* lasts until something fails. `blame` then notes who was at fault, and the next attempt
is planned from the last verified block. A *stall* is a failed attempt, counted since the request
last got further. On a store of 6 servers, the third stall has the request planned as uncached, and
the tenth fails it. When it has ended, its `delivery` reports on it.
"""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.errors import CodedCacheError, UnavailableError
from codedcache.execution.inputs import Bundle
from codedcache.execution.receiving import Share, Step
from codedcache.identity import SenderId, User
from codedcache.planning.holdings import UserSet
from codedcache.plans.pieces import Excerpt
from codedcache.plans.plan import Request
from codedcache.scheduling.events import (
    Acquitted,
    Closed,
    Event,
    Opened,
    Part,
    PlanOptions,
    Progressed,
    Rewound,
    Round,
)
from codedcache.scheduling.states import State
from codedcache.web.clock import awake
from codedcache.wire.api import UserReport
from codedcache.wire.jobs import Assignment, RowObjects
from codedcache.wire.nodes import Culprits, Outcome, Progress, StreamOrder, Ticket, Verdict
from codedcache.wire.problems import Problem
from codedcache.wire.remedies import Action
from codedcache_coordinator.cluster.blame import Blame
from codedcache_coordinator.cluster.commands import KEEP_ALIVE_SECONDS
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.segment_log import SegmentLog

_STALLS_WITH_CACHE = 3
"""After this many stalls a request is planned as uncached. Its messages then have no terms of other
files, so that a fault in those cannot fail it. It gets one more try for each server after that.
"""


@dataclass(frozen=True)
class StepSource:
    """What a node needs besides a step to fetch its bytes: the job's id, and the rows' objects.

    The job is the plan for a slice of a leg, and the delivery for an excerpt.
    """

    job: str
    objects: RowObjects
    refusals: "asyncio.Future[frozenset[int] | None] | None" = None
    """Ends when the servers have answered the offer of the plan: with None if all took it, or else
    with those that did not. The set is empty if the plan was out of date. An excerpt has no offer.
    """


def whole_blocks(order: StreamOrder, size: int) -> tuple[int, int]:
    """The range that is ordered of a file, widened to whole blocks so that it can be verified.

    Bytes 70,000 to 140,000 become 65,536 to 196,608, or to the file's end if that comes first.
    """
    stop = min(blocks_in(size if order.stop is None else order.stop) * BLOCK, size)
    return min(order.start, stop) // BLOCK * BLOCK, stop


class OpenRequest:
    """One user's read of one file, from its arrival until it is verified or fails.

    It pins the row's objects, so replacing the file does not change what this reader gets. It
    turns what its user's node says into the scheduler's events, and gives them to `tell`.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        servers: Servers,
        blame: Blame,
        tell: Callable[[Event], None],
        on_read: "Callable[[OpenRequest], None]",
        slot: Slot,
        order: StreamOrder,
        checksums: bytes,
    ) -> None:
        """`checksums` are those of the blocks in `whole_blocks`.

        `on_read` is called when it ends, if it was for a reader and not for `deliver` or a fill.
        """
        self._store, self._servers = catalogue.store, servers
        self._blame, self._tell, self._on_read = blame, tell, on_read
        info, (number, self._home) = catalogue.info(slot), catalogue.place_of(slot)
        end = info.size if order.stop is None else min(order.stop, info.size)
        start, stop = whole_blocks(order, info.size)
        self.id = secrets.token_hex(16)
        self.ticket = Ticket(id=self.id, user=order.user, file=info, start=start, stop=stop)
        self.asked = max(end - order.start, 0) if order.asked is None else order.asked
        """The bytes that its reader wants. The ticket's range is widened to whole blocks."""
        self.row = catalogue.rows[number]
        self.row_sizes = catalogue.row_sizes[self.row.version]
        files = segment_log.files_of(self.row)
        self.file = next((file for file in files if file.home == self._home), None)
        """None if it is empty."""
        self.filling = order.filling
        self.company: UserSet = 0
        """The most users that could have shared any one of its rounds."""
        self._decoded, self._relied_on = 0, dict[int, int]()
        """The last round that its node has decoded, and by user the last that needs its cache."""
        self.state = State.HELD
        """As the scheduler last saw it."""
        self.reached, self.received = start, 0
        """The offset up to which its node has verified it, and the bytes fetched for that."""
        self.retries: list[str] = []
        """Why each attempt before the present one failed."""
        self.error: CodedCacheError | None = None
        self.began = self.ended = time.monotonic()
        self.alive = awake()
        """When its user's heartbeats last named it. Infinite while it waits for its wave."""
        self.done = asyncio.Event()
        self._limit = stop if order.limit is None else order.limit
        self._checksums, self._begun = checksums, order.begun
        self._opened: Opened | None = None
        self._planned = start
        """Where the steps of the present attempt have reached."""
        self._holds = ExitStack()
        self._holds.enter_context(servers.holding(self.row.objects))
        self._steps: deque[tuple[Round, Part, StepSource]] = deque()
        self._changed = asyncio.Event()
        self._attempt = self._feeds = self._stalls = self._excused = 0
        self._avoid, self._trusts_cache = frozenset[SenderId](), True
        """The senders that its next attempt does without, and whether its cache may be used."""
        self._doubted: set[SenderId] = set()
        """The neighbours that have had a part in a failure since it last made progress."""

    def whole(self, cached: bool) -> Request:
        """All that it asks for, as the planner's formulas take it."""
        ticket = self.ticket
        stop = None if ticket.stop == ticket.file.size else ticket.stop
        return Request(ticket.user, self.row.version, self._home, ticket.start, stop, cached)

    def release(self, site: str, batch: str | None, options: PlanOptions | None) -> None:
        """Give it to the scheduler, with the servers that are known to lack its row."""
        if self.done.is_set():
            return
        lacking, ticket = self._servers.missing(self.row), self.ticket
        wanted = ticket.user, self.row_sizes, self._home, ticket.start, ticket.stop, self._limit
        self.state = State.READY
        self._opened = Opened(self.id, *wanted, site, batch, options, lacking, self.filling)
        self._tell(self._opened)
        if self._attempt:
            # Its feed broke while it waited for the window.
            self._rewind(self.reached, frozenset())

    def queue(self, issued: Round, part: Part, source: StepSource) -> None:
        """Add a step to the feed, unless it was planned for an attempt that has failed since."""
        if part.attempt == self._attempt and not self.done.is_set():
            self._steps.append((issued, part, source))
            self._planned = part.stop
            self._changed.set()
            near = {sender.number for sender in issued.loads.senders if isinstance(sender, User)}
            near |= part.step.neighbours if isinstance(part.step, Excerpt) else set()
            self._relied_on.update(dict.fromkeys([self.ticket.user, *near], issued.number))
            self.company = max(self.company, issued.company, key=int.bit_count)

    def last_round_with(self, user: int) -> int:
        """The last of its rounds so far that reads a user's cache, or 0."""
        return self._relied_on.get(user, 0)

    def awaits(self, number: int) -> bool:
        """Whether its node has yet to decode a round, as far as is known."""
        return self._decoded < number and not self.done.is_set()

    async def refuse(self, error: CodedCacheError) -> None:
        """Take the scheduler's refusal. If the line is cut, a read under way waits for it."""
        outage = self._servers.outage() if isinstance(error, UnavailableError) else None
        self.state = State.HELD
        if not (outage and self._opened and await self._servers.restored(patiently=self._begun)):
            self.finish(outage or error)
        elif not self.done.is_set():
            self._avoid = frozenset()
            self._tell(replace(self._opened, limit=self._limit))
            self._tell(
                Rewound(
                    self.id, self._attempt, self._planned, frozenset(), self._trusts_cache, False
                )
            )

    async def feed(self) -> AsyncIterator[bytes]:
        """Its steps as lines of JSON, until the last step, a reported failure or a newer feed.

        A step waits until the servers have its plan. If they refuse that, the request is planned
        again from that step, and the node never knows.
        """
        self._feeds = feed = self._feeds + 1
        last: Step | None = None
        while feed == self._feeds and not self.done.is_set():
            if not self._steps:
                self._changed.clear()
                try:
                    await asyncio.wait_for(self._changed.wait(), KEEP_ALIVE_SECONDS)
                except TimeoutError:
                    yield b"\n"
                continue
            issued, part, source = self._steps[0]
            if (offer := source.refusals) and not offer.done():
                if not (await asyncio.wait([offer], timeout=KEEP_ALIVE_SECONDS))[0]:
                    yield b"\n"
            elif offer and (refused := offer.result()) is not None:
                self._rewind(part.start, refused)
            else:
                self._steps.popleft()
                yield self._line(issued, part, source, last)
                last = part.step
                if part.stop >= self.ticket.stop:
                    return

    def progress(self, progress: Progress) -> None:
        """Tell the scheduler how far the node and its reader have come."""
        self._limit = progress.limit
        self._begun |= progress.done > 0
        self._decoded = max(self._decoded, progress.done)
        self._tell(Progressed(self.id, progress.done, progress.read, progress.limit))

    def hear(self, outcome: Outcome) -> Verdict:
        """Take the outcome of an attempt. After a failure, an empty verdict means "try again"."""
        if not self.done.is_set():
            self._settle(outcome)
        return Verdict(problem=Problem.of(self.error) if self.error else None)

    def convict(self, culprits: Culprits) -> None:
        """Take the node's finding of which neighbours sent wrong bytes, and clear the others."""
        self._blame.convict(culprits)
        if culprits.users:
            self._avoid = frozenset(
                sender for sender in self._avoid if not isinstance(sender, User)
            )
            self._tell(Acquitted(self.id))

    def finish(self, error: CodedCacheError | None) -> None:
        """End it, with an error or as verified, and let go of its row. Later calls do nothing."""
        if not self.done.is_set():
            self.error, self.ended, self._checksums = error, time.monotonic(), b""
            self._steps.clear()
            self._holds.close()
            self.done.set()
            self._changed.set()
            self._tell(Closed(self.id))
            if self._opened and not (self._opened.options or self.filling):
                self._on_read(self)

    def report(self, cache_bytes: int) -> UserReport:
        ticket, done = self.ticket, self.done.is_set()
        return UserReport(
            user=ticket.user,
            file=ticket.file.name,
            size=ticket.file.size,
            sha256=ticket.file.sha256,
            cache_bytes=cache_bytes,
            received_bytes=self.received,
            verified=done and not self.error,
            error=str(self.error) if self.error else None,
            retries=self.retries,
            seconds=(self.ended if done else time.monotonic()) - self.began,
        )

    def _settle(self, outcome: Outcome) -> None:
        """Finish the request, or else note the failure and start another attempt."""
        self.received = outcome.received_bytes
        self._tell(Progressed(self.id, outcome.done, outcome.reached, self._limit))
        if self.reached < outcome.reached <= self.ticket.stop:
            # Other parts of the row may be sound where the last that failed was not.
            self.reached, self._avoid, self._stalls = outcome.reached, frozenset(), 0
            self._doubted, self._excused, self._begun = set(), 0, True
        error = outcome.problem.exception() if outcome.problem else None
        if not error or outcome.final:
            self.finish(error)
            return
        _, action, sender = self._blame.note(self.ticket.user, error)
        suspects: set[SenderId] = set(map(User, outcome.suspects))
        failed = suspects or {j for j in [sender] if isinstance(j, User)}
        self._doubted |= failed
        # Each neighbour is allowed one failure that says nothing about the servers or the cache.
        if failed and self._excused < len(self._doubted):
            self._excused += 1
        else:
            self._stalls += 1
        if action is Action.FAIL or self._stalls > self._store.servers + _STALLS_WITH_CACHE:
            self.finish(error)
            return
        self.retries.append(str(error))
        self._trusts_cache &= action is not Action.RETRY_WITHOUT_CACHE
        # Avoid a server that is at fault, unless only in another file's row. A neighbour that is
        # at fault rests, so no request need avoid it.
        if sender is not None and not failed and error.row in (None, self.row.version):
            suspects = {sender}
        # This ends the old feed. The node opens another once it has the verdict.
        self._feeds += 1
        self._rewind(self.reached, frozenset(suspects))

    def _rewind(self, start: int, avoid: frozenset[SenderId]) -> None:
        """Drop the queued steps, and have the scheduler plan a new attempt from `start`."""
        self._attempt, self._avoid = self._attempt + 1, self._avoid | avoid
        self._steps.clear()
        self._planned = start
        self._changed.set()
        cached = self._trusts_cache and self._stalls < _STALLS_WITH_CACHE
        self._tell(
            Rewound(self.id, self._attempt, start, self._avoid, cached, not self._servers.outage())
        )

    def _line(self, issued: Round, part: Part, source: StepSource, last: Step | None) -> bytes:
        """One line of the feed, given the step of the line before.

        A plan is far longer than the rest of a line, so a leg's is sent once. Slices 0, 1 and 2 of
        one leg go as a share with that leg's plan and objects, and then as the numbers 1 and 2.
        """
        step: Step | int = part.step
        objects, readers, edition, announce = source.objects, None, 0, list[Bundle]()
        if isinstance(step, Excerpt):
            edition = step.edition
        elif isinstance(step, Share):
            readers = len(issued.parts)
            if issued.opening and part is issued.parts[0]:
                announce = _bundles(issued, step)
            if isinstance(last, Share) and last.plan is step.plan and last.leg == step.leg:
                step, objects = step.slice, {}
            else:
                objects = {span.row: objects[span.row] for span in step.plan.legs[step.leg].spans}
                step = replace(step, plan=step.plan.only(step.leg))
        base, first = self.ticket.start // BLOCK, part.start // BLOCK
        checksums = self._checksums[
            (first - base) * CHECKSUM : (blocks_in(part.stop) - base) * CHECKSUM
        ]
        # Validating would walk the whole plan again, for every request in the round.
        assignment = Assignment.model_construct(
            round=issued.number,
            job=source.job,
            store=self._store,
            step=step,
            objects=objects,
            first_block=first,
            checksums=checksums,
            announce=tuple(announce),
            readers=readers,
            edition=edition,
            worth=issued.worth,
            seconds=issued.seconds,
        )
        return assignment.model_dump_json().encode() + b"\n"


def _bundles(issued: Round, share: Share) -> list[Bundle]:
    """Those that the relay fetches for a round. In a summed leg only the adder sends one."""
    adder = share.plan.legs[share.leg].adder(share.slice)
    sending = (j for j in issued.loads.senders if adder is None or isinstance(j, User))
    senders = [*([] if adder is None else [adder]), *sending]
    return [Bundle(sender, share.leg, share.slice) for sender in senders]
