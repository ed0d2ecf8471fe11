"""The loop that gives each user the next job on its cache.

A user has one job at a time, and no job waits for another user's. After a failure it pauses, and
then goes on where it stopped.
"""

import asyncio
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from codedcache.errors import CodedCacheError
from codedcache.planning.holdings import has
from codedcache.web.background import Background
from codedcache.web.logs import log, working_on
from codedcache.wire.api import Activity
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.sites import Policy
from codedcache_coordinator.backoff import Backoff
from codedcache_coordinator.caching.backlog import Backlog
from codedcache_coordinator.caching.batches import Batch
from codedcache_coordinator.caching.choosing import Chooser
from codedcache_coordinator.caching.dispatch import Dispatcher
from codedcache_coordinator.caching.sites import Site, Sites
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.jobs import Job
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.segment_log import SegmentLog

_LOOK_SECONDS = 0.25
"""How often it looks at the users, if nothing wakes it."""
_LOOKING_SHARE = 0.2
"""The most of the coordinator's time that goes into looking."""
_LONGEST_PAUSE = 60
"""The most seconds between two tries for a user whose jobs fail."""


class Fills:
    """Keeps the caches filled. It looks at the users whenever a read or a job has ended."""

    def __init__(
        self,
        policy: Policy,
        segment_log: SegmentLog,
        sites: Sites,
        chooser: Chooser,
        dispatcher: Dispatcher,
        nodes: Nodes,
        servers: Servers,
        activities: Activities,
        background: Background,
    ) -> None:
        self._policy, self._log, self._sites, self._chooser = policy, segment_log, sites, chooser
        self._dispatcher, self._nodes, self._servers = dispatcher, nodes, servers
        self._activities, self._background = activities, background
        self._backoff, self._news = Backoff(_LONGEST_PAUSE), asyncio.Event()
        self._shown: set[Backlog] = set()
        self._troubled: set[str] = set()
        """The user nodes whose last heartbeat reported trouble."""
        nodes.on_join.append(self._joined)
        nodes.on_beat.append(self._hear)

    def problem(self, user: int) -> str | None:
        error = self._chooser.backlog(user).error
        return f"User {user} could not refill its cache: {error}" if error else None

    def wake(self) -> None:
        self._news.set()

    def count_under(self, job: Job) -> None:
        """Have the servers count all fills from now on as this job's."""
        self._dispatcher.counted = job

    def hurry(self, user: int) -> Backlog:
        """Have a user check its cache and follow the placement now, whatever the hour."""
        backlog = self._chooser.backlog(user)
        backlog.unchecked, backlog.error, backlog.urgent = True, None, self._nodes.up(str(user))
        self._backoff.forget(user)
        self._log.look_again(user)
        self.wake()
        return backlog

    async def run(self) -> None:
        with self._activities.showing(self._progress):
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_SECONDS):
                        await self._news.wait()
                self._news.clear()
                began = time.monotonic()
                self._look()
                await asyncio.sleep((time.monotonic() - began) * (1 / _LOOKING_SHARE - 1))

    def _look(self) -> None:
        self._chooser.look()
        for site in self._sites.known.values():
            if site.offered:
                self.wake()
            for user in site.caches.budgets:
                backlog = self._chooser.backlog(user)
                if not backlog.dues:
                    site.convoy.excuse(user)
                if (
                    not backlog.working
                    and self._backoff.ready(user)
                    and (work := self._next(site, backlog))
                ):
                    backlog.working = True
                    self._background.start(self._work(backlog, work))

    def _progress(self) -> Activity | None:
        """How far the users have come whose fills are going on, with those that went with them."""
        users = (user for site in self._sites.known.values() for user in site.caches.budgets)
        backlogs, quiet = list(map(self._chooser.backlog, users)), self._policy.quiet
        going = [
            b for b in backlogs if b.working or (b.dues and not b.error and (quiet or b.urgent))
        ]
        if not (going or any(site.offered for site in self._sites.known.values())):
            self._shown.clear()
            return None
        self._shown.update(going)
        done = sum(min(b.fetched.total(), b.total) if b.dues else b.total for b in self._shown)
        return Activity(kind="placement", done=done, total=sum(b.total for b in self._shown))

    def _next(self, site: Site, backlog: Backlog) -> Coroutine[Any, Any, None] | None:
        user = backlog.user
        # A cache that the log knows nothing of is left alone, in case the log is to be recovered.
        concerned = self._log.contents.taken[user] or backlog.course or backlog.litter
        if backlog.strays or (concerned and (backlog.unchecked or has(self._log.doubted, user))):
            return self._dispatcher.check(site, backlog)
        if backlog.dues:
            batch = Batch(self._chooser, self._servers, site, backlog, quiet=self._policy.quiet)
            if batch.steps:
                return self._dispatcher.fetch(site, backlog, batch.steps)
            backlog.error = batch.obstacle or backlog.error
        elif not backlog.litter:
            backlog.error = None
        return self._dispatcher.fetch(site, backlog, []) if backlog.litter else None

    async def _work(self, backlog: Backlog, work: Coroutine[Any, Any, None]) -> None:
        working_on(self._dispatcher.counted.id)
        try:
            await work
            if not backlog.error:
                self._backoff.forget(backlog.user)
        except BaseException as error:
            self._backoff.fail(backlog.user)
            backlog.error = (
                error if isinstance(error, CodedCacheError) else CodedCacheError(repr(error))
            )
            if not isinstance(error, CodedCacheError):
                raise
            log.warning("%s", self.problem(backlog.user))
        finally:
            backlog.working = False
            self.wake()

    def _joined(self, name: str) -> None:
        self._backoff.clear()
        self.wake()
        if (beat := self._nodes.known[name].heartbeat).role == "user":
            user = int(name)
            self._chooser.backlog(user).unchecked = True
            # A node that caches nothing names no cluster.
            if not beat.cluster and self._log.contents.held[user]:
                self._log.doubt(user)

    def _hear(self, heartbeat: Heartbeat) -> None:
        """A user whose disk is well again is tried at once."""
        if heartbeat.role == "user" and heartbeat.trouble:
            self._troubled.add(heartbeat.name)
        elif heartbeat.role == "user" and heartbeat.name in self._troubled:
            self._troubled.remove(heartbeat.name)
            self._backoff.clear()
