"""Deciding what each user is to fetch, and what it gives up for that."""

import time

from codedcache.learning.entries import Entry, File, Origin
from codedcache.learning.orders import due, ordered, retire
from codedcache.learning.site import Move
from codedcache.planning.holdings import each_user, has
from codedcache.wire.records import Content, RowVersion
from codedcache.wire.sites import Policy
from codedcache_coordinator.caching.backlog import FROM_SITE, Backlog, Course, Due
from codedcache_coordinator.caching.heritage import Heritage
from codedcache_coordinator.caching.pins import Pins
from codedcache_coordinator.caching.sites import Site, Sites
from codedcache_coordinator.records.segment_log import Mark, SegmentLog

_NOTICED = 1.05
"""A budget must grow by this factor before its user looks for more of the placement."""
_MOST_OFFERS = 256
"""So many are considered at one look, so that a large pin does not hold up the coordinator."""


class Chooser:
    """Keeps each user's backlog in step with the placement, and with its site's offers."""

    def __init__(self, policy: Policy, segment_log: SegmentLog, pins: Pins, sites: Sites) -> None:
        self._policy, self._log, self._pins, self._sites = policy, segment_log, pins, sites
        self._contents = segment_log.contents
        self.backlogs: dict[int, Backlog] = {}
        self._unlearnt: object = None
        segment_log.on_succession.append(self._succeeded)
        segment_log.on_void.append(self._void)
        self._contents.on_change.append(self._changed)

    def backlog(self, user: int) -> Backlog:
        if user not in self.backlogs:
            self.backlogs[user] = Backlog(user)
        return self.backlogs[user]

    def look(self) -> None:
        self._sites.look()
        orders = self._pins.edition, self._log.placed
        if orders != self._unlearnt and not self._sites.learning:
            self._unlearnt = orders
            self._unlearn()
        for site in self._sites.known.values():
            for user in site.caches.budgets:
                self._follow_placement(site, self.backlog(user))
            self._consider_offers(site)
            for user, budget in site.caches.budgets.items():
                self._trim_heritage(self.backlogs[user], budget)

    def begin(self, site: Site, backlog: Backlog, due: Due) -> bool:
        """Reserve the room for an entry that has not been begun, or else strike it off."""
        entry, user, contents = due.entry, backlog.user, self._contents
        if entry in contents.taken[user]:
            file = entry.file
            late = file and self._sites.at_site(site, file) < due.pays_from
            if not (file and late) or site.caches.is_shared(file):
                return True
        elif (course := backlog.course) and self._make_room(site, backlog, course, entry):
            contents.take(user, entry)
            self._trim_heritage(backlog, site.caches.budgets[user])
            return True
        self.abandon(backlog, entry)
        return False

    def complete(self, backlog: Backlog, due: Due) -> None:
        self._contents.hold(backlog.user, due.entry)
        backlog.remove(due.entry)
        if due.entry.file:
            backlog.disinherit(due.entry.file.key)
        for entry in due.replaced:
            self.give_up(backlog, entry)

    def abandon(self, backlog: Backlog, entry: Entry) -> None:
        backlog.strike(entry)
        self.give_up(backlog, entry)

    def give_up(self, backlog: Backlog, entry: Entry) -> None:
        """Stop counting on an entry at once. Its units are deleted with the user's next job."""
        if entry in self._contents.taken[backlog.user]:
            backlog.litter.append((entry, self._log.rows_of(entry), entry.layers))
            self._contents.release(backlog.user, entry)

    def _make_room(self, site: Site, backlog: Backlog, course: Course, entry: Entry) -> bool:
        contents, user = self._contents, backlog.user
        same = [other for other in contents.of(entry.file) if other in contents.taken[user]]
        if entry.file and any(e.origin == Origin.LEARNT and e not in course.spare for e in same):
            return False
        for other in same:
            if (
                other in course.spare
                and contents.used[user] + entry.size > site.caches.budgets[user]
            ):
                self.give_up(backlog, other)
        while contents.used[user] + entry.size > site.caches.budgets[user]:
            if not course.spare:
                return False
            self.give_up(backlog, course.spare.popitem()[0])
        return True

    def _follow_placement(self, site: Site, backlog: Backlog) -> None:
        user, log = backlog.user, self._log
        budget, mark, course = site.caches.budgets[user], log.marks.get(user), backlog.course
        if course and course.placed is log.placed:
            self._end_course(site, backlog, course)
            return
        through = mark.through if mark and budget <= _NOTICED * mark.budget else -1
        if (
            course
            or self._contents.used[user] > budget
            or (log.placed and through < log.placed.newest)
        ):
            self._start_course(site, backlog, through)

    def _start_course(self, site: Site, backlog: Backlog, through: int) -> None:
        user, log, contents = backlog.user, self._log, self._contents
        first = user not in log.marks
        offered = (entry for entry in ordered(contents) if entry.id > through)
        fetch, keep = due(contents, site.caches, user, offered, first=first)
        wanted = set(fetch)
        for entry in list(backlog.dues):
            if entry not in wanted and (first or entry.origin != Origin.LEARNT):
                self.abandon(backlog, entry)
        for entry in fetch:
            if entry not in backlog.dues:
                backlog.add(Due(entry, entry.file.home if entry.file else 0))
        held = {e for e in contents.taken[user] if has(e.holders, user)}.difference(keep)
        spare = dict.fromkeys(sorted(held, key=lambda e: site.caches.rank(e, None), reverse=True))
        budget = log.marks[user].budget if through >= 0 else site.caches.budgets[user]
        mark = Mark(log.placed.newest if log.placed else -1, budget)
        size = sum(entry.size for entry in fetch)
        backlog.course = Course(log.placed, mark, spare, size, time.monotonic())
        if through < 0:
            log.look_again(user)

    def _end_course(self, site: Site, backlog: Backlog, course: Course) -> None:
        user = backlog.user
        fetching = any(entry.origin == Origin.ORDERED for entry in backlog.dues)
        if fetching or backlog.unchecked or backlog.strays or has(self._log.doubted, user):
            return
        while course.spare:
            self.give_up(backlog, course.spare.popitem()[0])
        if not (backlog.litter or backlog.working):
            self._log.mark(user, course.mark)
            backlog.course, backlog.urgent, site.settled = None, False, None
            backlog.rate = course.size / (time.monotonic() - course.began) or backlog.rate

    def _consider_offers(self, site: Site) -> None:
        quiet = self._policy.quiet
        if quiet and site.deferred:
            site.offered, site.deferred = site.deferred | site.offered, {}
        for key in list(site.offered)[:_MOST_OFFERS]:
            on_word = site.offered.pop(key)
            if not (file := self._contents.files.get(key)):
                continue
            offer = site.caches.offer(file, on_word=on_word)
            at_site = self._sites.at_site(site, file)
            for user in site.caches.budgets:
                backlog = self.backlogs[user]
                if not on_word and backlog.lags(site.spool):
                    continue
                heritage = backlog.heritage.get(key)
                near = max(at_site, heritage.unchanged if heritage else 0)
                if not (move := site.caches.move(user, offer, near)):
                    continue
                if move.cost and not quiet:
                    site.deferred[key] = site.deferred.get(key, False) or on_word
                else:
                    self._make(backlog, move, at_site, on_word=on_word)

    def _make(self, backlog: Backlog, move: Move, at_site: float, *, on_word: bool) -> None:
        contents, file = self._contents, move.file
        entry = contents.find(file, move.portions) or contents.add(
            file, move.portions, Origin.LEARNT
        )
        if entry in backlog.dues or entry in contents.taken[backlog.user]:
            return
        if entry.origin == Origin.OBSOLETE:
            entry.origin = Origin.LEARNT
            contents.announce(entry)
        for dropped in move.dropped:
            self.give_up(backlog, dropped)
        contents.take(backlog.user, entry)
        home = FROM_SITE if 2 * move.cost < min(entry.size, file.size) else file.home
        pays_from = 0 if on_word else at_site - (move.gain - move.cost)
        if (heritage := backlog.heritage_for(entry)) and heritage.unchanged > at_site:
            home, pays_from = file.home, 0
        backlog.add(Due(entry, home, move.replaced, pays_from), first=on_word)

    def _unlearn(self) -> None:
        """Where reads are not learnt from, only pinned files are cached besides the placement."""
        entries, pinned = self._contents.entries.values(), self._pins.titles
        learnt = [
            e for e in entries if e.origin == Origin.LEARNT and e.file and e.file.name not in pinned
        ]
        for user in {k for entry in learnt for k in each_user(entry.holders)}:
            self._log.look_again(user)
        retire(self._contents, learnt)

    def _changed(self, entry: Entry) -> None:
        for backlog in self.backlogs.values() if entry.id not in self._contents.entries else ():
            backlog.strike(entry)

    def _trim_heritage(self, backlog: Backlog, budget: int) -> None:
        """Give up what has no room. That of a file which is being fetched may exceed the budget."""
        if not backlog.heritage:
            return
        contents, user = self._contents, backlog.user
        room = budget - contents.used[user]
        for key, heritage in reversed(list(backlog.heritage.items())):
            if not any(entry in contents.taken[user] for entry in contents.of(contents.files[key])):
                if heritage.entry.size > room:
                    backlog.disinherit(key)
                else:
                    room -= heritage.entry.size

    def _succeeded(
        self, old: File, row: RowVersion, new: File | None, content: Content | None
    ) -> None:
        """Have users keep what they hold of a replaced file, if its new version has any of that."""
        entries = self._contents.of(old)
        for user, backlog in self.backlogs.items():
            own = [(entry, row) for entry in entries if has(entry.holders, user)]
            if older := backlog.heritage.pop(old.key, None):
                own.append((older.entry, older.row))
                backlog.strays = True
            for heritage in (Heritage.of(*held, content) for held in own) if content else ():
                if new and heritage:
                    backlog.heritage[new.key] = heritage
                    if heritage.entry.origin == Origin.LEARNT and self._sites.learning:
                        self._sites.of(user).offer(new.key, on_word=False)
                    break

    def _void(self, entry: Entry) -> None:
        for backlog in self.backlogs.values():
            # Its row is gone, and with it the names of its units. A check deletes them.
            backlog.strays |= has(entry.holders | entry.coming, backlog.user)
