"""The users that share their caches: which of them can be asked, and how fast they send."""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from codedcache.errors import CodedCacheError, DamageError
from codedcache.limits import UNLIMITED
from codedcache.planning.holdings import has
from codedcache.plans.senders import Neighbour
from codedcache.scheduling.speeds import DOUBT_SECONDS, Reading
from codedcache.web.logs import log
from codedcache.wire.nodes import Heartbeat, users_named
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.segment_log import SegmentLog

_FIRST_REST, _LONGEST_REST = 30, 3600
"""In seconds."""
_QUICK_ENOUGH = 12.5e6
"""From 100 Mbit/s on, a reading may be the processors' limit, and is not held against a link."""
_NOTICED = 0.2
"""A measured speed must change by this share before it is planned with."""


class _Fault(NamedTuple):
    """A neighbour's last failure: why, in which process, and the end and length of its rest."""

    reason: str
    boot: str
    until: float
    rest: float


class Neighbours:
    """The users that offer to share, with their speeds and their faults.

    A neighbour that fails *rests*: it is asked only for what nobody else can send. The rest lasts
    30 s, and doubles with each fault that follows within an hour. A restart ends it.
    """

    def __init__(self, segment_log: SegmentLog, nodes: Nodes) -> None:
        self._segment_log, self._nodes = segment_log, nodes
        self._offers: dict[int, float] = {}
        """Each sharing user's part of its node's rate."""
        self._slowed: dict[int, tuple[float, float]] = {}
        """For those that send more slowly than they offer: that speed, and when it was measured."""
        self._faults: dict[int, _Fault] = {}
        self.distrusted: dict[int, set[int]] = {}
        """By user, row versions of which its cache may be wrong although it passes its checks."""
        nodes.on_beat.append(self._hear)

    def by_site(self) -> dict[str, tuple[Neighbour, ...]]:
        """By site, those that are up, have sound caches, and have a relay to reach them."""
        sites, relayed = defaultdict(list), self._nodes.sites() if self._offers else {}
        for user in sorted(self._offers):
            beat = self._nodes.known[str(user)].heartbeat
            able = beat.readable and self._nodes.up(str(user))
            able = able and not (beat.stopping or self._doubted(user))
            if able and beat.relay in relayed and self._nodes.known[str(user)].reached:
                sites[beat.relay].append(Neighbour(user, self._speed(user)))
        return {site: tuple(neighbours) for site, neighbours in sites.items()}

    def resting(self) -> set[int]:
        now = time.monotonic()
        return {user for user, fault in self._faults.items() if now < fault.until}

    def problem(self, user: int) -> str | None:
        """Why a user that shares is not being asked to."""
        if user in self._faults and (left := self._faults[user].until - time.monotonic()) > 0:
            filling = "refills its cache, and " * self._doubted(user)
            reason = self._faults[user].reason
            return f"{reason} It {filling}rests from sharing for {left:.0f} s more."
        node = self._nodes.known[str(user)]
        if (user in self._offers or node.tls_fault) and not node.reached:
            return node.unreached
        site = node.heartbeat.relay
        if user in self._offers and site not in self._nodes.sites():
            return f"It cannot share, since no codedcache relay has joined as {site}."
        return None

    def blame(self, user: int, error: CodedCacheError, rows: Iterable[int] = ()) -> None:
        """Note a neighbour's fault.

        Damage has the user refill its cache, and fetch anew what it has of `rows`.
        """
        if user not in self._offers:
            return
        now, last = time.monotonic(), self._faults.get(user)
        if not last or last.until <= now:
            log.warning("User %d rests from sharing: %s", user, error)
            again = last and now - last.until < _LONGEST_REST
            rest = min(2 * last.rest, _LONGEST_REST) if last and again else _FIRST_REST
            boot = self._nodes.known[str(user)].heartbeat.boot
            self._faults[user] = _Fault(str(error), boot, now + rest, rest)
        if isinstance(error, DamageError):
            self.distrusted.setdefault(user, set()).update(rows, [error.row] if error.row else ())
            self._segment_log.doubt(user)

    def _doubted(self, user: int) -> bool:
        return has(self._segment_log.doubted, user)

    def _speed(self, user: int) -> float:
        """What a user offers, or less if it has lately been measured to be slower."""
        speed, measured = self._slowed.get(user, (UNLIMITED, 0))
        lately = time.monotonic() - measured < DOUBT_SECONDS
        return min(speed, self._offers[user]) if lately else self._offers[user]

    def _hear(self, beat: Heartbeat) -> None:
        if beat.role == "user":
            users = users_named(beat.name)
            for user in users:
                self._offers.pop(user, None)
                if beat.offer:
                    self._offers[user] = beat.offer / (len(users) if beat.offer < UNLIMITED else 1)
                if user in self._faults and self._faults[user].boot != beat.boot:
                    del self._faults[user]
        for user in beat.links.keys() & self._offers.keys():
            self._measure(user, Reading.of(beat.links[user]))

    def _measure(self, user: int, reading: Reading) -> None:
        if not reading.slower_than(min(self._offers[user], _QUICK_ENOUGH)):
            self._slowed.pop(user, None)
            return
        speed = self._speed(user)
        if abs(reading.typical / speed - 1) > _NOTICED:
            speed = reading.typical
        self._slowed[user] = speed, time.monotonic() - reading.age
