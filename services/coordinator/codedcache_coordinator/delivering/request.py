"""One user's request for one file, from its arrival to its verdict."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.coding.plan import Request
from codedcache.errors import CacheError, CodedCacheError
from codedcache.planning.receiving import Share
from codedcache.scheduling.events import Closed, Event, Opened, Part, Progressed, Rewound, Terms
from codedcache.scheduling.states import State
from codedcache.wire.api import UserReport
from codedcache.wire.jobs import Assignment, RowObjects
from codedcache.wire.nodes import Outcome, Progress, StreamOrder, Ticket, Verdict
from codedcache.wire.problems import Problem
from codedcache_coordinator.delivering.blame import Blame
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.storing.janitor import Janitor

_STALLS_WITH_CACHE = 3
"""After this many attempts without progress, a request no longer shares other rows' fate."""
_KEEP_ALIVE_SECONDS = 2


@dataclass(frozen=True)
class Source:
    """Where a step's bytes are to be fetched: a plan on the servers, or a delivery's pieces."""

    job: str
    objects: RowObjects
    refusals: "asyncio.Future[frozenset[int] | None] | None" = None
    """None once the servers have the plan. Otherwise it has failed, by the fault of these."""


class Issued(NamedTuple):
    """A step that waits in a request's feed."""

    round: int
    part: Part
    source: Source
    announce: tuple[int, ...]
    popular: bool


class OpenRequest:
    """One user's read of one file, from its arrival until it is verified or fails.

    It pins the row's objects, so replacing the file does not change what this reader gets. It
    turns what its user's node says into the scheduler's events, and gives them to `tell`.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        janitor: Janitor,
        blame: Blame,
        tell: Callable[[Event], None],
        slot: Slot,
        order: StreamOrder,
    ) -> None:
        self._store, self._janitor, self._blame, self._tell = catalogue.store, janitor, blame, tell
        info, self._home = catalogue.info(slot), slot.position
        end = info.size if order.stop is None else min(order.stop, info.size)
        stop = min(blocks_in(end) * BLOCK, info.size)
        start = min(order.start, stop) // BLOCK * BLOCK
        self.id = secrets.token_hex(16)
        self.ticket = Ticket(id=self.id, user=order.user, file=info, start=start, stop=stop)
        self.asked = max(end - order.start, 0) if order.asked is None else order.asked
        """The bytes that its reader wants. The ticket's range is widened to whole blocks."""
        self.row = catalogue.rows[slot.number]
        self.shape = catalogue.shapes[self.row.version]
        self.state = State.HELD
        """As the scheduler last saw it."""
        self.reached, self.received = start, 0
        self.retries: list[str] = []
        self.error: CodedCacheError | None = None
        self.began = self.ended = self.alive = time.monotonic()
        self.done = asyncio.Event()
        self._limit = stop if order.limit is None else order.limit
        self._checksums = catalogue.checksums(slot, start, stop)
        self._holds = ExitStack()
        self._holds.enter_context(janitor.holding(self.row.objects))
        self._steps: deque[Issued] = deque()
        self._changed = asyncio.Event()
        self._attempt = self._feeds = self._stalls = 0
        self._avoid, self._trusts_cache = frozenset[int](), True

    def whole(self, cached: bool) -> Request:
        """All that it asks for, as the planner's formulas take it."""
        ticket = self.ticket
        stop = None if ticket.stop == ticket.file.size else ticket.stop
        return Request(ticket.user, self.row.version, self._home, ticket.start, stop, cached)

    def release(self, site: str, batch: str | None, terms: Terms | None) -> None:
        """Give it to the scheduler."""
        if self.done.is_set():
            return
        missing, ticket = self._janitor.missing, self.ticket
        lacking = frozenset(j for j, o in enumerate(self.row.objects) if o and o.id in missing[j])
        wanted = ticket.user, self.shape, self._home, ticket.start, ticket.stop, self._limit
        self.state = State.READY
        self._tell(Opened(self.id, *wanted, site, batch, terms, lacking))
        if self._attempt:
            # Its feed broke while it waited for the window.
            self._rewind(self.reached, frozenset())

    def queue(self, issued: Issued) -> None:
        """A round that was planned before the scheduler heard of a failure is left out."""
        if issued.part.attempt == self._attempt and not self.done.is_set():
            self._steps.append(issued)
            self._changed.set()

    async def feed(self) -> AsyncIterator[bytes]:
        """Its steps as lines of JSON, until the last or until the attempt has failed."""
        self._feeds = feed = self._feeds + 1
        while feed == self._feeds and not self.done.is_set():
            if not self._steps:
                self._changed.clear()
                try:
                    await asyncio.wait_for(self._changed.wait(), _KEEP_ALIVE_SECONDS)
                except TimeoutError:
                    yield b"\n"
                continue
            issued = self._steps[0]
            if (offer := issued.source.refusals) and not offer.done():
                if not (await asyncio.wait([offer], timeout=_KEEP_ALIVE_SECONDS))[0]:
                    yield b"\n"
            elif offer and (refused := offer.result()) is not None:
                self._rewind(issued.part.start, refused)
            else:
                yield self._line(self._steps.popleft())
                if issued.part.stop >= self.ticket.stop:
                    return

    def progress(self, progress: Progress) -> None:
        self._limit = progress.limit
        self._tell(Progressed(self.id, progress.done, progress.read, progress.limit))

    def hear(self, outcome: Outcome) -> Verdict:
        """Take the outcome of an attempt. Unless the request is then done, it goes on."""
        if not self.done.is_set():
            self._settle(outcome)
        return Verdict(problem=Problem.of(self.error) if self.error else None)

    def finish(self, error: CodedCacheError | None) -> None:
        if not self.done.is_set():
            self.error, self.ended, self._checksums = error, time.monotonic(), b""
            self._steps.clear()
            self._holds.close()
            self.done.set()
            self._changed.set()
            self._tell(Closed(self.id))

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
        self.received = outcome.received_bytes
        self._tell(Progressed(self.id, outcome.done, outcome.reached, self._limit))
        if self.reached < outcome.reached <= self.ticket.stop:
            # Other parts of the row may be sound where the last that failed was not.
            self.reached, self._avoid, self._stalls = outcome.reached, frozenset(), 0
        error = outcome.problem.exception() if outcome.problem else None
        self._stalls += 1
        hopeless = self._stalls > self._store.servers + _STALLS_WITH_CACHE
        # The user has already waited for the relay for as long as its patience lasts.
        if not error or outcome.final or hopeless or error.node == "relay":
            self.finish(error)
            return
        self.retries.append(str(error))
        self._trusts_cache &= not isinstance(error, CacheError)
        server = self._blame.note(self.ticket.user, error)
        ours = server is not None and error.row in (None, self.row.version)
        self._feeds += 1
        self._rewind(self.reached, frozenset([server or 0] if ours else []))

    def _rewind(self, start: int, avoid: frozenset[int]) -> None:
        self._attempt, self._avoid = self._attempt + 1, self._avoid | avoid
        self._steps.clear()
        self._changed.set()
        cached = self._trusts_cache and self._stalls < _STALLS_WITH_CACHE
        self._tell(Rewound(self.id, self._attempt, start, self._avoid, cached))

    def _line(self, issued: Issued) -> bytes:
        part, step, objects = issued.part, issued.part.step, issued.source.objects
        if isinstance(step, Share):
            objects = {span.row: objects[span.row] for span in step.plan.legs[step.leg].spans}
            step = Share(step.plan.only(step.leg), step.leg, step.slice, step.want)
        base, first = self.ticket.start // BLOCK, part.start // BLOCK
        checksums = self._checksums[
            (first - base) * CHECKSUM : (blocks_in(part.stop) - base) * CHECKSUM
        ]
        assignment = Assignment.model_construct(
            round=issued.round,
            job=issued.source.job,
            store=self._store,
            step=step,
            objects=objects,
            first_block=first,
            checksums=checksums,
            announce=issued.announce,
            popular=issued.popular,
        )
        return assignment.model_dump_json().encode() + b"\n"
