"""Choosing the next stripes that a user fetches, and the way for each.

Say that four users each cache another quarter of a file. Alone, each is sent its quarter. With half
each, that would send the file twice, so they go together: the file crosses the line once, and each
takes its half from the relay. A user that comes later takes from the relay what is still there, and
is sent just its own share of the rest.
"""

import time
from collections.abc import Hashable, Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from codedcache.coding.placement import Layer
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError
from codedcache.planning.holdings import UserSet, has, user_set
from codedcache.plans.senders import Neighbour, hold_profile
from codedcache.wire.jobs import Way
from codedcache_coordinator.caching.backlog import FROM_SITE, JOB_SECONDS, Backlog, Due
from codedcache_coordinator.caching.choosing import Chooser
from codedcache_coordinator.caching.heritage import Heritage
from codedcache_coordinator.caching.sites import Site
from codedcache_coordinator.cluster.servers import Servers

_MOST_STEPS = 512
_BUSY_JOB = 8
"""While readers want the line, a job puts this many times less on it."""
_SLOWEST_LENDER = 1e6 / 8 * 0.9
"""A neighbour that shares less than about 1 Mbit/s would hold up a fill."""


class Stripe(NamedTuple):
    """One stripe of one layer of an entry."""

    due: Due
    layer: Layer
    at: tuple[int, int]
    """As in `Due.reached`."""
    after: tuple[int, int] | None
    """The same for the next, unless this is the entry's last."""
    size: int
    """Its bytes in the files, of which the user caches its pattern's share."""

    @property
    def cached(self) -> int:
        return int(self.size * self.layer.pattern.array.share)


class Step(NamedTuple):
    """A stripe, and how it is fetched."""

    stripe: Stripe
    way: Way
    piece: Hashable = None
    """What the site's convoy knows it by."""
    line: int = 0
    """About how many bytes it puts on the line."""
    waiting: UserSet = 0
    """The others that want the same piece."""
    lenders: tuple[Neighbour, ...] = ()
    source: tuple[Heritage, Layer] | None = None
    """To inherit, where the stripe lies."""


class Batch:
    """The steps of one user's next job. Each entry's room is reserved with its first."""

    def __init__(
        self, chooser: Chooser, servers: Servers, site: Site, backlog: Backlog, *, quiet: bool
    ) -> None:
        self._chooser, self._servers, self._site, self._backlog = chooser, servers, site, backlog
        self._store, self._now = servers.store, time.monotonic()
        self._down = set(range(self._store.servers)) if servers.outage() else servers.down()
        busy = self._now < site.busy_until
        self._allowed = (quiet or backlog.urgent) and not (
            busy and self._now < backlog.resting_until
        )
        """Whether it may put anything on the line."""
        self._most_line = min(
            site.convoy.window // 2, backlog.job_bytes // (_BUSY_JOB if busy else 1)
        )
        self.steps: list[Step] = []
        self.obstacle: CodedCacheError | None = None
        """Set if a queue cannot go on, because too many servers are down."""
        self._gather()

    def _gather(self) -> None:
        """Take from the home that has sent the least, so that users keep to the same order."""
        backlog, size, line = self._backlog, 0, 0
        queues = {home: self._stripes(home) for home in backlog.queues}
        fetched = backlog.fetched.copy()
        while queues and size < backlog.job_bytes and len(self.steps) < _MOST_STEPS:
            home = FROM_SITE if FROM_SITE in queues else min(queues, key=lambda j: (fetched[j], j))
            stripe = next(queues[home], None)
            if not (stripe and (step := self._step(stripe)) and self._reachable(step)):
                del queues[home]
                continue
            if step.line and (
                not self._allowed
                or self._must_wait(step)
                or (line and line + step.line > self._most_line)
            ):
                break
            if not self._begin(stripe):
                continue
            if step.line:
                waiting = step.waiting | 1 << backlog.user
                self._site.convoy.add(step.piece, step.line, waiting, self._now)
            self.steps.append(step)
            size, line = size + max(stripe.cached, step.line), line + step.line
            fetched[home] += stripe.cached

    def _begin(self, stripe: Stripe) -> bool:
        return stripe.at != (0, 0) or self._chooser.begin(self._site, self._backlog, stripe.due)

    def _stripes(self, home: int) -> Iterator[Stripe]:
        backlog = self._backlog
        for due in list(islice(backlog.queues[home].values(), _MOST_STEPS)):
            stripes = stripes_of(self._store, due)
            yield from takewhile(lambda stripe: stripe.due.entry in backlog.dues, stripes)

    def _step(self, stripe: Stripe) -> Step:
        entry, pattern, user = stripe.due.entry, stripe.layer.pattern, self._backlog.user
        if stripe.due.home == FROM_SITE:
            return Step(stripe, "read")
        heritage, file = self._backlog.heritage_for(entry), entry.file
        if (
            heritage
            and file
            and (old := heritage.source(self._store, file, stripe.layer, stripe.at[1]))
        ):
            return Step(stripe, "inherit", source=(heritage, old))
        convoy, profile = self._site.convoy, pattern.profile_of(user)
        together, alone = (entry.id, stripe.at, None), (entry.id, stripe.at, profile)
        near = (n for n in self._site.neighbours if n.speed >= _SLOWEST_LENDER)
        lenders = tuple(n for n in near if has(entry.holders, n.user))
        if lenders and hold_profile(pattern, profile, dict(lenders)):
            return Step(stripe, "borrow", lenders=lenders)
        if convoy.has(together, self._now):
            return Step(stripe, "together", together)
        if convoy.has(alone, self._now):
            return Step(stripe, "alone", alone)
        others = self._companions(stripe)
        profiles = {profile, *map(pattern.profile_of, others)}
        if len(profiles) * pattern.array.held > pattern.segments:
            return Step(stripe, "together", together, stripe.size, user_set(others))
        if lenders:
            return Step(stripe, "borrow", (*alone, user), stripe.cached, lenders=lenders)
        same = user_set(other for other in others if pattern.profile_of(other) == profile)
        return Step(stripe, "alone", alone, max(stripe.cached, 1), same)

    def _companions(self, stripe: Stripe) -> list[int]:
        """The others that have yet to fetch a stripe, and are as far behind as this user or not."""
        behind, user = self._site.convoy.behind, self._backlog.user
        return [
            other
            for other in self._site.caches.budgets
            if other != user and has(behind, other) == has(behind, user)
            if (due := self._chooser.backlog(other).dues.get(stripe.due.entry))
            if due.reached <= stripe.at and due.home != FROM_SITE
        ]

    def _reachable(self, step: Step) -> bool:
        """With more servers down than there is parity, a file can come only from its home."""
        if (
            len(self._down) <= self._store.parity
            or step.way in ("read", "inherit")
            or (step.lenders and not step.line)
        ):
            return True
        homes = homes_of(self._store, step.stripe.layer)
        if homes.isdisjoint(self._down):
            return True
        try:
            self._servers.require(homes, "Placement")
        except CodedCacheError as error:
            self.obstacle = error
        self.obstacle = self._servers.outage() or self.obstacle
        return False

    def _must_wait(self, step: Step) -> bool:
        """Whether to wait for users who have yet to take what this would push out of the spool.

        A user waits for about as long as it works, so that it goes at half its speed at the worst.
        Those that it would have to wait longer for are left behind.
        """
        backlog, convoy = self._backlog, self._site.convoy
        others = user_set(self._site.caches.budgets) & ~(1 << backlog.user)
        since, backlog.waiting_since = backlog.waiting_since, None
        backlog.waited += 0 if since is None else self._now - since
        if not (awaited := convoy.awaited(step.line) & others):
            return False
        if self.steps:
            return True
        if backlog.waited <= backlog.worked + 2 * JOB_SECONDS:
            backlog.waiting_since = self._now
            return True
        convoy.behind, backlog.waited, backlog.worked = convoy.behind | awaited, 0, 0
        return False


def stripes_of(store: Store, due: Due) -> Iterator[Stripe]:
    """Those of an entry that a user has yet to fetch."""
    layers = due.entry.layers
    for index, layer in list(enumerate(layers))[due.reached[0] :]:
        sizes = [size for _, size in _shards(store, layer)]
        each = layer.pattern.grid(store).stripe_bytes
        count = -(-max(sizes) // each)
        for stripe in range(due.reached[1] * (index == due.reached[0]), count):
            after = (index, stripe + 1) if stripe + 1 < count else (index + 1, 0)
            size = sum(min(max(own - stripe * each, 0), each) for own in sizes)
            yield Stripe(
                due, layer, (index, stripe), after if after[0] < len(layers) else None, size
            )


def homes_of(store: Store, layer: Layer) -> set[int]:
    """The data servers of whose shards a layer caches anything."""
    return {home for home, size in _shards(store, layer) if size and layer.pattern.t}


def _shards(store: Store, layer: Layer) -> Iterator[tuple[int, int]]:
    """The server of each shard that a layer caches, and its bytes in the layer."""
    for span in layer.spans:
        for home, size in enumerate(span.sizes):
            if layer.caches(span.row, home // store.file_shards):
                yield home, size
