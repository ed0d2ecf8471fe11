"""One user's request for one file, from its arrival to its verdict."""

import asyncio
import secrets
import time
from contextlib import ExitStack

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.coding.plan import Request
from codedcache.errors import CacheError, CodedCacheError, DamageError
from codedcache.wire.api import UserReport
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import Outcome, Ticket
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.storing.janitor import Janitor

_STALLS_WITH_CACHE = 3
"""After this many attempts without progress, a request no longer shares other rows' fate."""


class OpenRequest:
    """One user's read of one file, from its arrival until it is verified or fails.

    It pins the row's objects, so replacing the file does not change what this reader gets.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        janitor: Janitor,
        user: int,
        slot: Slot,
        start: int = 0,
        stop: int | None = None,
    ) -> None:
        self._catalogue, self._segment_log, self._janitor = catalogue, segment_log, janitor
        self._store, self._position = catalogue.store, slot.position
        info = self._catalogue.info(slot)
        stop = info.size if stop is None else min(blocks_in(stop) * BLOCK, info.size)
        start = min(start, stop) // BLOCK * BLOCK
        self.ticket = Ticket(id=secrets.token_hex(16), user=user, file=info, start=start, stop=stop)
        self.row = self._catalogue.rows[slot.number]
        self.shape = self._catalogue.shapes[self.row.version]
        self._checksums = self._catalogue.checksums(slot, start, stop)
        self._holds = ExitStack()
        self._holds.enter_context(self._janitor.holding(self.row.objects))
        self.avoid = self._lacking()
        """Servers that cannot give this request its row."""
        self.reached, self.received = start, 0
        self.retries: list[str] = []
        self.error: CodedCacheError | None = None
        self.began = self.ended = self.alive = time.monotonic()
        self.done = asyncio.Event()
        self.assignment: Assignment | None = None
        self.planned = asyncio.Event()
        self._cache_failed, self._stalls = False, 0

    @property
    def remaining(self) -> Request:
        """What is still to be delivered, for the planner."""
        ticket = self.ticket
        cached = (
            self._segment_log.holds(ticket.user)
            and not self._cache_failed
            and self._stalls < _STALLS_WITH_CACHE
        )
        stop = None if ticket.stop == ticket.file.size else ticket.stop
        return Request(ticket.user, self.row.version, self._position, self.reached, stop, cached)

    @property
    def remaining_checksums(self) -> bytes:
        return self._checksums[(self.reached - self.ticket.start) // BLOCK * CHECKSUM :]

    def assign(self, assignment: Assignment) -> None:
        self.assignment = assignment
        self.planned.set()

    def hear(self, outcome: Outcome) -> None:
        """Take the outcome of an attempt. Unless the request is then done, it needs another."""
        self.received = outcome.received_bytes
        self.assignment = None
        self.planned.clear()
        if self.reached < outcome.reached <= self.ticket.stop:
            # Other parts of the row may be sound where this one was not.
            self.reached, self.avoid, self._stalls = outcome.reached, self._lacking(), 0
        error = outcome.problem.exception() if outcome.problem else None
        self._stalls += 1
        if not error or outcome.final or self._stalls > self._store.servers + _STALLS_WITH_CACHE:
            self.finish(error)
            return
        self.retries.append(str(error))
        self._learn(error)

    def finish(self, error: CodedCacheError | None) -> None:
        if not self.done.is_set():
            self.error, self.ended, self.assignment = error, time.monotonic(), None
            self._checksums = b""
            self._holds.close()
            self.done.set()
            self.planned.set()

    def report(self) -> UserReport:
        ticket, done = self.ticket, self.done.is_set()
        return UserReport(
            user=ticket.user,
            file=ticket.file.name,
            size=ticket.file.size,
            sha256=ticket.file.sha256,
            cache_bytes=self._segment_log.holdings.get(ticket.user) or 0,
            received_bytes=self.received,
            verified=done and not self.error,
            error=str(self.error) if self.error else None,
            retries=self.retries,
            seconds=(self.ended if done else time.monotonic()) - self.began,
        )

    def _learn(self, error: CodedCacheError) -> None:
        if isinstance(error, CacheError):
            self._cache_failed = True
            if self._segment_log.holds(self.ticket.user):
                self._segment_log.note(self.ticket.user, None)
        elif error.node in self._store.names:
            server = self._store.index(str(error.node))
            row = self._catalogue.versions.get(error.row or 0)
            if isinstance(error, DamageError) and row and (stored := row.objects[server]):
                self._janitor.damaged[server].add(stored.id)
            if error.row in (None, self.row.version):
                self.avoid |= {server}
        elif error.node == "relay":
            # The user has already waited for it for as long as its patience lasts.
            self.retries.pop()
            self.finish(error)

    def _lacking(self) -> frozenset[int]:
        missing = self._janitor.missing
        objects = enumerate(self.row.objects)
        return frozenset(j for j, stored in objects if stored and stored.id in missing[j])
