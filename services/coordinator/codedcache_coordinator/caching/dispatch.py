"""Sending a user one job on its cache, and noting in the segment log how that ended.

A user that meets a server's fault tries again without that shard or that server. Each retry does
without one more, so the tries come to an end.
"""

import secrets
import time
from collections.abc import Awaitable, Callable

from codedcache.errors import CodedCacheError, DamageError, NotFoundError
from codedcache.learning.entries import Entry
from codedcache.planning.holdings import has
from codedcache.wire.jobs import FillJob, Page
from codedcache_coordinator.caching.backlog import FROM_SITE, Backlog
from codedcache_coordinator.caching.batches import Step
from codedcache_coordinator.caching.choosing import Chooser
from codedcache_coordinator.caching.fill_jobs import Draft
from codedcache_coordinator.caching.sites import Site, Sites
from codedcache_coordinator.cluster.blame import Blame
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.jobs import Job, new_id
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.segment_log import SegmentLog

_PAGE_ENTRIES = 2000
"""The most entries in one job of a check, so that no job grows with the cache."""
_YIELDED = 9
"""While readers want a site's line, its fills rest this many times as long as they use it."""


class Dispatcher:
    """The jobs that are under way.

    `cleared` waits until no read counts on what a user has given up, so that it may be deleted.
    """

    def __init__(
        self,
        segment_log: SegmentLog,
        sites: Sites,
        chooser: Chooser,
        neighbours: Neighbours,
        commands: Commands,
        servers: Servers,
        blame: Blame,
        cleared: Callable[[int], Awaitable[None]],
    ) -> None:
        self._log, self._sites, self._chooser = segment_log, sites, chooser
        self._neighbours, self._commands, self._servers = neighbours, commands, servers
        self._cleared, self._blame = cleared, blame
        self.counted = Job(servers)
        """What the servers count the fills under."""
        self._edition = secrets.randbits(32)
        """That of all pieces. It changes after damage, which may leave wrong ones in a spool."""
        self._jobs: dict[tuple[str, int], FillJob] = {}

    def job(self, identifier: str, user: int) -> FillJob:
        """What a user is to do, which its node asks for when it is told to fill."""
        if (identifier, user) not in self._jobs:
            raise NotFoundError(f"No fill {identifier} is under way for user {user}.")
        return self._jobs[identifier, user]

    async def check(self, site: Site, backlog: Backlog) -> None:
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
        if distrusted:
            backlog.heritage.clear()
        drafts, check = self._pages(backlog, distrusted), new_id()
        findings: list[tuple[Entry, bool]] = []
        backlog.litter = []
        backlog.unchecked = backlog.strays = False
        try:
            for number, draft in enumerate(drafts):
                job = draft.job(self.counted.id)
                job.page, job.thorough = Page(check, number, draft is drafts[-1]), bool(distrusted)
                findings += draft.findings(await self._run(user, job))
        except CodedCacheError:
            backlog.strays = True
            if distrusted:
                self._neighbours.distrusted.setdefault(user, set()).update(distrusted)
            raise
        for entry, found in findings:
            if found and entry in backlog.dues:
                backlog.total -= entry.size
                self._chooser.complete(backlog, backlog.dues[entry])
            elif not found and has(entry.holders, user):
                contents.release(user, entry)
                self._log.look_again(user)
                backlog.course = site.settled = None
        if doubts == self._log.doubts[user]:
            self._log.doubted &= ~(1 << user)

    async def fetch(self, site: Site, backlog: Backlog, steps: list[Step]) -> None:
        """Have a user delete what it has given up, and take these steps."""
        user, servers, contents = backlog.user, self._servers, self._log.contents
        draft, litter, backlog.litter = Draft(self._log), backlog.litter, []
        for given_up in litter:
            draft.drop(*given_up)
        # Two entries of a file may have a unit in common.
        same = dict.fromkeys(other for entry, *_ in litter for other in contents.of(entry.file))
        draft.keep(e for e in same if e in contents.taken[user] or e in backlog.dues)
        steps = [step for step in steps if step.stripe.due.entry in backlog.dues]
        draft.fetch(steps)
        job = draft.job(self.counted.id)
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
        backlog.error = None
        if not backlog.dues:
            backlog.avoided.clear()

    def _pages(self, backlog: Backlog, distrusted: set[int]) -> list[Draft]:
        """All that a user is to keep in a check, but for the rows in which it is distrusted."""
        log, drafts = self._log, []
        own = dict.fromkeys([*log.contents.taken[backlog.user], *backlog.dues])
        entries = [e for e in own if distrusted.isdisjoint(r.version for r in log.rows_of(e))]
        heritage = list(backlog.heritage.values())
        for first in range(0, max(len(entries), len(heritage), 1), _PAGE_ENTRIES):
            drafts.append(draft := Draft(log))
            draft.keep(entries[first : first + _PAGE_ENTRIES])
            draft.spare(heritage[first : first + _PAGE_ENTRIES])
        return drafts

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

    def _filling_at(self, site: Site) -> int:
        return max(sum(bool(self._chooser.backlog(user).dues) for user in site.caches.budgets), 1)

    async def _run(self, user: int, job: FillJob) -> str:
        key = new_id(), user
        self._jobs[key] = job
        try:
            return (await self._commands.run("fill", user, [key[0]])).present
        finally:
            del self._jobs[key]
