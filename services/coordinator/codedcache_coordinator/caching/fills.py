"""Giving each user the next job on its cache, and noting in the segment log how that ended.

A user has one job at a time, and no job waits for another user's. One that meets a server's fault
tries again without that shard or that server. Each retry does without one more, so the tries come
to an end. After any other failure it pauses, and then goes on where it stopped.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from codedcache.errors import CodedCacheError, DamageError, NotFoundError
from codedcache.planning.holdings import has
from codedcache.web.background import Background
from codedcache.web.logs import log, working_on
from codedcache.wire.api import Activity
from codedcache.wire.jobs import FillJob
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.sites import Policy
from codedcache_coordinator.backoff import Backoff
from codedcache_coordinator.caching.backlog import FROM_SITE, Backlog
from codedcache_coordinator.caching.batches import Batch, Step
from codedcache_coordinator.caching.choosing import Chooser
from codedcache_coordinator.caching.fill_jobs import Draft
from codedcache_coordinator.caching.sites import Site, Sites
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.blame import Blame
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.jobs import Job, new_id
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.segment_log import SegmentLog

_LOOK_SECONDS = 0.25
"""How often it looks at the users, if nothing wakes it."""
_LOOKING_SHARE = 0.2
"""The most of the coordinator's time that goes into looking."""
_LONGEST_PAUSE = 60
"""The most seconds between two tries for a user whose jobs fail."""
_YIELDED = 9
"""While readers want a site's line, its fills rest this many times as long as they use it."""


class Fills:
    """The loop that keeps the caches filled.

    `cleared` waits until no read counts on what a user has given up, so that it may be deleted.
    """

    def __init__(
        self,
        policy: Policy,
        segment_log: SegmentLog,
        sites: Sites,
        chooser: Chooser,
        nodes: Nodes,
        neighbours: Neighbours,
        commands: Commands,
        servers: Servers,
        activities: Activities,
        background: Background,
        cleared: Callable[[int], Awaitable[None]],
    ) -> None:
        self._policy, self._log, self._sites, self._chooser = policy, segment_log, sites, chooser
        self._nodes, self._neighbours, self._commands = nodes, neighbours, commands
        self._servers, self._activities, self._background = servers, activities, background
        self._cleared, self._blame = cleared, Blame(segment_log, neighbours, servers)
        self.counted = Job(servers)
        """What the servers count the fills under."""
        self._edition = secrets.randbits(32)
        """That of all pieces. It changes after damage, which may leave wrong ones in a spool."""
        self._jobs: dict[tuple[str, int], FillJob] = {}
        self._backoff, self._news = Backoff(_LONGEST_PAUSE), asyncio.Event()
        self._shown: set[Backlog] = set()
        self._troubled: set[str] = set()
        """The user nodes whose last heartbeat reported trouble."""
        nodes.on_join.append(self._joined)
        nodes.on_beat.append(self._hear)

    def job(self, identifier: str, user: int) -> FillJob:
        """What a user is to do, which its node asks for when it is told to fill."""
        if (identifier, user) not in self._jobs:
            raise NotFoundError(f"No fill {identifier} is under way for user {user}.")
        return self._jobs[identifier, user]

    def problem(self, user: int) -> str | None:
        error = self._chooser.backlog(user).error
        return f"User {user} could not refill its cache: {error}" if error else None

    def wake(self) -> None:
        self._news.set()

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
            return self._check(site, backlog)
        if backlog.dues:
            batch = Batch(self._chooser, self._servers, site, backlog, quiet=self._policy.quiet)
            if batch.steps:
                return self._fetch(site, backlog, batch.steps)
            backlog.error = batch.obstacle or backlog.error
        return self._fetch(site, backlog, []) if backlog.litter else None

    async def _work(self, backlog: Backlog, work: Coroutine[Any, Any, None]) -> None:
        working_on(self.counted.id)
        try:
            await work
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

    async def _check(self, site: Site, backlog: Backlog) -> None:
        """Learn what a user's disk has of its entries, and have it delete all else."""
        user, contents = backlog.user, self._log.contents
        # It may give up more while this waits.
        litter = -1
        while litter != len(backlog.litter) and (backlog.strays or backlog.litter):
            litter = len(backlog.litter)
            await self._cleared(user)
        doubts, distrusted = self._log.doubts[user], self._neighbours.distrusted.pop(user, set())
        for entry in list(contents.taken[user]) if distrusted else ():
            if any(row.version in distrusted for row in self._log.rows_of(entry)):
                self._chooser.abandon(backlog, entry)
                backlog.course = None
        draft = Draft(self._log)
        entries = dict.fromkeys([*contents.taken[user], *backlog.dues])
        draft.keep(e for e in entries if not distrusted & {r.version for r in self._log.rows_of(e)})
        job = draft.job(self.counted.id, check=True)
        job.thorough, backlog.litter = bool(distrusted), []
        backlog.unchecked = backlog.strays = False
        try:
            present = await self._run(user, job)
        except CodedCacheError:
            backlog.strays = True
            if distrusted:
                self._neighbours.distrusted.setdefault(user, set()).update(distrusted)
            raise
        for entry, found in draft.findings(present):
            if found and entry in backlog.dues:
                backlog.total -= entry.size
                self._chooser.complete(backlog, backlog.dues[entry])
            elif not found and has(entry.holders, user):
                contents.release(user, entry)
                self._log.look_again(user)
                backlog.course = site.settled = None
        if doubts == self._log.doubts[user]:
            self._log.doubted &= ~(1 << user)
        if not backlog.dues and (backlog.course or not self._log.placed):
            self._succeeded(backlog)

    async def _fetch(self, site: Site, backlog: Backlog, steps: list[Step]) -> None:
        user, servers, contents = backlog.user, self._servers, self._log.contents
        draft, litter, backlog.litter = Draft(self._log), backlog.litter, []
        for given_up in litter:
            draft.drop(*given_up)
        # Two entries of a file may have a unit in common.
        same = dict.fromkeys(other for entry, *_ in litter for other in contents.of(entry.file))
        draft.keep(e for e in same if e in contents.taken[user] or e in backlog.dues)
        steps = [step for step in steps if step.stripe.due.entry in backlog.dues]
        draft.fetch(steps)
        job = draft.job(self.counted.id, check=False)
        away = servers.down() | backlog.avoided[None]
        self.counted.involve(set(range(servers.store.servers)) - away)
        lost = {
            v: servers.lacking(r, away) | backlog.avoided.get(v, set())
            for v, r in draft.rows.items()
        }
        job.lost = {version: tuple(own) for version, own in lost.items() if own}
        job.edition, job.users = self._edition, self._filling_at(site)
        with servers.holding(stored for row in draft.rows.values() for stored in row.objects):
            if litter:
                await self._cleared(user)
            began = time.monotonic()
            try:
                await self._run(user, job)
            except CodedCacheError as error:
                backlog.litter += litter
                if not self._retries(site, backlog, steps, error, lost.get(error.row or 0, away)):
                    raise
                return
        self._note_steps(site, backlog, steps, time.monotonic() - began)
        self._succeeded(backlog)

    def _note_steps(self, site: Site, backlog: Backlog, steps: list[Step], seconds: float) -> None:
        for step in steps:
            stripe, due = step.stripe, step.stripe.due
            site.convoy.took(backlog.user, step.piece)
            backlog.fetched[due.home] += stripe.cached
            if backlog.dues.get(due.entry) is not due:
                continue
            if stripe.after:
                due.reached = stripe.after
            else:
                self._chooser.complete(backlog, due)
        backlog.note_job(sum(max(step.stripe.cached, step.line) for step in steps), seconds)
        if any(step.line for step in steps):
            backlog.resting_until = time.monotonic() + _YIELDED * seconds * self._filling_at(site)

    def _retries(
        self,
        site: Site,
        backlog: Backlog,
        steps: list[Step],
        error: CodedCacheError,
        lost: set[int],
    ) -> bool:
        """Note a job's failure, and return whether another try at once could do better."""
        user = backlog.user
        if isinstance(error, DamageError):
            self._edition += 1
            for other in self._sites.known.values():
                other.convoy.clear()
        reads = [step.stripe.due.entry for step in steps if step.stripe.due.home == FROM_SITE]
        for entry in reads:
            # Its request has had its own retries. The file is offered again when it is next read.
            self._chooser.abandon(backlog, entry)
            site.settled = None
        if error.node != str(user) and not reads:
            server = self._blame.note(user, error).sender
            if isinstance(server, int) and server not in lost:
                backlog.avoided[error.row].add(server)
                return True
        backlog.avoided.clear()
        site.convoy.behind |= 1 << user
        for entry in {step.stripe.due.entry for step in steps} & backlog.dues.keys():
            if any(row.version == error.row for row in self._log.rows_of(entry)):
                backlog.put_last(entry)
        return False

    def _succeeded(self, backlog: Backlog) -> None:
        backlog.error = None
        self._backoff.forget(backlog.user)
        if not backlog.dues:
            backlog.avoided.clear()

    def _filling_at(self, site: Site) -> int:
        return max(sum(bool(self._chooser.backlog(user).dues) for user in site.caches.budgets), 1)

    async def _run(self, user: int, job: FillJob) -> str:
        key = new_id(), user
        self._jobs[key] = job
        try:
            return (await self._commands.run("fill", user, [key[0]])).present
        finally:
            del self._jobs[key]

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
