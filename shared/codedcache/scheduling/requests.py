"""A request as the scheduler sees it, and the rules that decide its state and its turn."""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

from codedcache.checksums import BLOCK
from codedcache.coding.placement import Shard
from codedcache.identity import SenderId, User
from codedcache.planning.demand import Stretch
from codedcache.planning.holdings import UNCACHED, Holdings, has
from codedcache.plans.plan import Request
from codedcache.scheduling.events import Opened, Progressed, Rewound
from codedcache.scheduling.links import Flight, Links
from codedcache.scheduling.reading import SMALL_BYTES
from codedcache.scheduling.speeds import DOUBT_SECONDS
from codedcache.scheduling.states import State

if TYPE_CHECKING:
    from codedcache.scheduling.courses import Course

_MOST_FLYING = 8
"""A node fetches no more steps than this at once, however short they are."""
_STOPPED_SECONDS = 1.5
"""A node or a reader that takes nothing for this long has stopped, and is not merely busy."""
_PAUSED_BYTES = 2 << 20
"""A reader that has stopped is left this much to go on with, while its rounds start again."""
_SIZE_RATE, _MOST_SIZE_SECONDS = 24e6, 1.0
"""A read gives way to shorter ones by its time at this rate, and by a few rounds at the most."""
_AHEAD_RATE, _MOST_AHEAD_SECONDS = 2e6, 4.0
"""It also gives way for as long as its unread bytes would last a video player."""


class ScheduledRequest:
    """One open request: how far it has been planned, and how far its node and reader have come."""

    def __init__(self, opened: Opened, now: float) -> None:
        self.opened, self.id = opened, opened.id
        self.planned = self.decoded = self.read = opened.start
        self.limit, self.attempt = opened.limit, 0
        self._failed, self._failed_at = frozenset[SenderId](), now
        self.trusts_cache = self.cached = True
        self.holding = UNCACHED
        self.alone = False
        """Set once planning it together with others has failed."""
        self.held_until = self.served = self._stepped = self._read_at = now
        self.steps: deque[tuple[Flight, int]] = deque()
        """The rounds that its node has not decoded yet, each with the offset at which it ends."""
        self.course: Course | None = None
        self.stretch: tuple[object, Stretch] | None = None
        """What it needs next, remembered with all that this depends on."""
        self.due = self._due()

    @property
    def file(self) -> Shard:
        return Shard(self.opened.row.id, self.opened.home)

    def plan_by(self, holdings: Holdings, neighbours: Iterable[int]) -> None:
        """Choose the holding of its file by which it is planned from now on."""
        user = self.opened.user
        holding = holdings.best(self.file, user if self.trusts_cache else None, neighbours)
        cached = self.trusts_cache and has(holding.users, user)
        if (holding, cached) != (self.holding, self.cached):
            self.holding, self.cached, self.course = holding, cached, None

    @property
    def remaining(self) -> Request:
        o = self.opened
        return Request(o.user, o.row.id, o.home, self.planned, o.stop, self.cached)

    @property
    def small(self) -> bool:
        """Whether its reader wants too little for coding to pay. A long read's end is not small."""
        ending = self.decoded > self.opened.start and self.limit >= self.opened.stop
        return min(self.opened.stop, self.limit) - self.read <= SMALL_BYTES and not ending

    def state(self, now: float) -> State:
        if now < self.held_until:
            return State.HELD
        if self._lags(now):
            return State.LAGGING
        # A short read-ahead stops calling for rounds before `_PAUSED_BYTES` are unread.
        enough = self._unread >= _PAUSED_BYTES or not self._hungry
        stopped = enough and now - self._read_at > _STOPPED_SECONDS
        if self.planned < self.opened.stop and (self.planned >= self.limit or stopped):
            return State.PAUSED
        return State.FLOWING if self.steps else State.READY

    def rides(self, now: float) -> bool:
        """Whether it may take part in a round."""
        return self.planned < self.opened.stop and self.state(now) in (State.READY, State.FLOWING)

    def calls(self, links: Links) -> bool:
        """Whether it is reason enough for a round. If not, it may still ride with one that is.

        It has a window like a link's, in which rounds never time out. That bounds what is issued
        for a node that has hung, or on a link that is far slower than is known.
        """
        flying = [flight.seconds for flight, _ in self.steps if flight.arrived is None]
        return self._hungry and len(flying) < _MOST_FLYING and sum(flying[1:]) < links.window

    def take(self, flight: Flight, stop: int) -> None:
        self.planned, self.served = max(self.planned, stop), flight.issued
        self.steps.append((flight, self.planned))
        self.due = self._due()

    def progress(self, event: Progressed, now: float) -> list[Flight]:
        """Take its node's report, and return the rounds that the node has newly decoded."""
        done = []
        if event.read > self.read or not self._unread:
            self._read_at = now
        while self.steps and self.steps[0][0].number <= event.done:
            flight, self.decoded = self.steps.popleft()
            self._stepped = now
            done.append(flight)
        self.read, self.limit = event.read, event.limit
        self.due = self._due()
        return done

    def avoided(self, now: float) -> frozenset[SenderId]:
        lately = now - self._failed_at < DOUBT_SECONDS
        return self.opened.avoid | self._failed if lately else self.opened.avoid

    def rewind(self, event: Rewound, now: float) -> None:
        self.planned = self.decoded = event.start
        self.attempt, self.trusts_cache = event.attempt, event.cached
        self._failed, self._failed_at = event.avoid, now
        self.steps.clear()
        self.course, self.due = None, self._due()

    def hold(self, now: float) -> None:
        """Put it at the back of the queue."""
        self.served = now
        self.due = self._due()

    def acquit(self) -> None:
        self._failed = frozenset(sender for sender in self._failed if not isinstance(sender, User))

    @property
    def _unread(self) -> int:
        """What its reader could take now. A block is let out only once all of it has come."""
        return max(self.decoded // BLOCK * BLOCK - self.read, 0)

    @property
    def _hungry(self) -> bool:
        """Whether less than half of what its node reads ahead is there for the reader."""
        return 2 * self._unread < self.limit - self.read

    def _due(self) -> float:
        """Requests take turns in this order.

        It is when it was last served, put back if much of it remains or its reader has bytes in
        hand. Short reads go first, which lowers the mean wait. Both delays are bounded, so that
        every request's turn comes.
        """
        if self.opened.filling:
            return self.served + _MOST_SIZE_SECONDS + _MOST_AHEAD_SECONDS
        size = min((self.opened.stop - self.planned) / _SIZE_RATE, _MOST_SIZE_SECONDS)
        return self.served + size + min(self._unread / _AHEAD_RATE, _MOST_AHEAD_SECONDS)

    def _lags(self, now: float) -> bool:
        """Whether its node has left a round untaken.

        A `deliver` keeps a user that is behind the others, since they get no more by that than they
        were planned to. Leaving it out would raise the loads that are being counted.
        """
        if not self.steps or self.opened.options:
            return False
        oldest, _ = self.steps[0]
        if oldest.arrived is None:
            return oldest.timeout <= now
        return now - max(oldest.arrived, self._stepped) > _STOPPED_SECONDS
