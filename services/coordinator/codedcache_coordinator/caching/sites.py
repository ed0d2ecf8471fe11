"""Each site's users, how much each may cache, and what they have read."""

import time
from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean

from codedcache.learning.convoy import Convoy
from codedcache.learning.entries import File
from codedcache.learning.site import SiteCaches
from codedcache.planning.holdings import UserSet, user_set
from codedcache.plans.senders import Neighbour
from codedcache.shelf import DEFAULT_CAPACITY, POPULAR_SHARE
from codedcache.units import format_size
from codedcache.web.clock import awake
from codedcache.wire.api import PinStatus
from codedcache.wire.nodes import users_named
from codedcache.wire.records import RowVersion
from codedcache.wire.sites import Policy
from codedcache_coordinator.caching.pins import Pins
from codedcache_coordinator.caching.weights import weights_by_place
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.spools import Spools
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.read_counts import SavedCounts
from codedcache_coordinator.records.segment_log import SegmentLog

_LULL_SECONDS = 1
"""A line counts as wanted by readers for this long after a round has been sent over it."""
_SURE_SHARE = 0.9
"""How much of the spool's room a convoy counts on."""


@dataclass(eq=False)
class Site:
    """The users that have one relay, and their caches."""

    name: str
    caches: SiteCaches
    convoy: Convoy = field(default_factory=Convoy)
    boot: str = ""
    spool: int = DEFAULT_CAPACITY
    """The boot of its relay, and the bytes that this can keep."""
    neighbours: tuple[Neighbour, ...] = ()
    """Those that share, and are not resting."""
    offered: dict[str, bool] = field(default_factory=dict)
    """The files to consider next, by key, each with whether the operator has asked for it."""
    deferred: dict[str, bool] = field(default_factory=dict)
    """Those that are to be considered again in the quiet hours."""
    settled: object = None
    """The pins, weights and users for which the operator's files were last offered."""
    busy_until: float = 0

    def offer(self, key: str, *, on_word: bool) -> None:
        self.offered[key] = self.offered.get(key, False) or on_word


class Sites:
    """The sites whose users have joined this coordinator. `look` brings them up to date."""

    def __init__(
        self,
        policy: Policy,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        counts: SavedCounts,
        pins: Pins,
        nodes: Nodes,
        neighbours: Neighbours,
        spools: Spools,
    ) -> None:
        self._policy, self._catalogue, self._log = policy, catalogue, segment_log
        self._counts, self._pins = counts, pins
        self._nodes, self._neighbours, self._spools = nodes, neighbours, spools
        self.known: dict[str, Site] = {}
        self._weights: dict[str, float] = {}
        """Each file's weight over the mean, unless they are all the same."""
        self._weighed_by, self._weighings, self._reweigh = segment_log.placed, 0, True
        catalogue.on_change.append(self._row_changed)
        catalogue.on_retitle.append(self._retitled)

    @property
    def learning(self) -> bool:
        """Whether reads change the caches. A placement by t or by an array is kept as it is."""
        order = self._log.placed.order if self._log.placed else None
        return self._policy.learn and not (order and (order.t is not None or order.array))

    def count(self, file: File) -> float:
        """How often a file has lately been read, at all these sites."""
        return self._counts.count(file.name)

    def of(self, user: int) -> Site:
        return self._site(self._nodes.known[str(user)].heartbeat.relay)

    def look(self) -> None:
        budgets: dict[str, dict[int, int]] = defaultdict(dict)
        for user in self._nodes.users():
            if self._nodes.up(str(user)):
                budgets[self.of(user).name][user] = self.budget(user)
        near, resting, relays = (
            self._neighbours.by_site(),
            self._neighbours.resting(),
            self._nodes.sites(),
        )
        for name, site in self.known.items():
            sharers = user_set(neighbour.user for neighbour in near.get(name, ()))
            site.caches.observe(budgets[name], sharers, self._pins.titles)
            site.neighbours = tuple(n for n in near.get(name, ()) if n.user not in resting)
            relay = relays.get(name)
            site.spool = relay.spool if relay else DEFAULT_CAPACITY
            if relay and relay.boot != site.boot:
                site.boot = relay.boot
                site.convoy.clear()
            # What readers have fetched may be popular, and is then kept in preference to a fill.
            taken = min(self._spools.size(name), POPULAR_SHARE * site.spool)
            site.convoy.window = int(_SURE_SHARE * (site.spool - taken))
            self._offer_wanted(site)

    def limit(self, user: int) -> int:
        """What a user's owner lets it cache, or else what the operator's placement gives it.

        With neither, it keeps what it has, in case `--cache` has only been forgotten.
        """
        beat = self._nodes.known[str(user)].heartbeat
        if beat.cache is not None:
            return beat.cache // len(users_named(beat.name))
        return self._log.placed.budget if self._log.placed else self._log.contents.used[user]

    def budget(self, user: int) -> int:
        """Its limit, or less if its disk is short. Nothing is given up for that, though."""
        beat, limit = self._nodes.known[str(user)].heartbeat, self.limit(user)
        room = limit if beat.room is None else beat.room // len(users_named(beat.name))
        return min(limit, max(room, self._log.contents.used[user]))

    def shortfall(self, user: int) -> str | None:
        """What `status` says of a user that caches less than it was meant to."""
        budget, limit, placed = self.budget(user), self.limit(user), self._log.placed
        if budget < limit:
            sizes = f"{format_size(budget)} of the {format_size(limit)}"
            return f"Its disk has room for only {sizes} that it is to cache."
        if placed and limit < placed.budget:
            sizes = f"{format_size(limit)} of the placement's {format_size(placed.budget)}"
            return f"Its --cache allows only {sizes}."
        return None

    def at_site(self, site: Site, file: File) -> float:
        """About how many of a file's bytes the site's spool has."""
        return min(self._spools.bytes_of(site.name, file.shard), site.spool, file.size)

    def note_read(self, user: int, file: File, size: int, company: UserSet) -> None:
        """Count `size` bytes that a reader has been given."""
        # It may have been renamed since the read began.
        file = self._log.contents.files.get(file.key, file)
        if size and file.name in self._catalogue.slots:
            site = self.of(user)
            site.caches.note_read(file, size, company)
            if self.learning:
                site.offer(file.key, on_word=False)

    def note_line(self, user: int, size: int) -> None:
        """Note bytes that are about to cross the line for a reader."""
        site = self.of(user)
        site.convoy.note_bytes(size)
        site.busy_until = time.monotonic() + _LULL_SECONDS

    def pin_statuses(self) -> list[PinStatus]:
        sites = [site.caches for site in self.known.values() if site.caches.budgets]
        statuses = []
        for pin, names in self._pins.files.items():
            files = set(filter(None, map(self._log.file, names)))
            there = [f for f in files if sites and all(site.has_arrived(f) for site in sites)]
            size, arrived = sum(f.size for f in files), sum(f.size for f in there)
            fits = all(site.could_hold(files) for site in sites) or arrived == size
            statuses.append(
                PinStatus(name=pin, files=len(names), size=size, arrived_bytes=arrived, fits=fits)
            )
        return statuses

    def _site(self, name: str) -> Site:
        if name not in self.known:
            self.known[name] = Site(name, SiteCaches(self._log.contents, self._counts.sites[name]))
        return self.known[name]

    def _offer_wanted(self, site: Site) -> None:
        """Start the counts from the weights, and offer what the operator has asked for."""
        weights, caches = self._relative_weights(), site.caches
        # A budget that follows the disk's free room changes all the time.
        room = {user: budget.bit_length() for user, budget in caches.budgets.items()}
        if site.settled == (
            settled := (self._pins.edition, self._weighings, room, site.neighbours != ())
        ):
            return
        site.settled = settled
        for name, weight in weights.items():
            if weight and name in self._catalogue.slots and name not in caches.counts.scores:
                caches.set_count(name, weight)
        # A placement has taken the weights into account itself.
        heavy = [n for n, w in weights.items() if w > 1] * (self.learning and not self._log.placed)
        for name in (*sorted(self._pins.titles), *sorted(heavy, key=lambda name: -weights[name])):
            if file := self._log.file(name):
                site.offer(file.key, on_word=True)

    def _relative_weights(self) -> dict[str, float]:
        catalogue, placed = self._catalogue, self._log.placed
        # In the middle of a run of uploads, the mean says little.
        still = awake() - catalogue.changed >= self._policy.settle
        if (self._reweigh and still) or self._weighed_by is not placed:
            self._reweigh = False
            given = placed.order.weights if placed else {}
            by_place = weights_by_place(catalogue, given)
            weights = {catalogue.title(place): weight for place, weight in by_place.items()}
            mean = fmean(weights.values()) if len(set(weights.values())) > 1 else 0
            self._weights = {name: weight / mean for name, weight in weights.items() if mean}
            self._weighed_by, self._weighings = placed, self._weighings + 1
        return self._weights

    def _retitled(self, title: str, place: Slot) -> None:
        """A content's counts follow it to its new name."""
        if name := self._catalogue.title(place):
            self._counts.copy(title, name)
        self._reweigh |= bool(self._weights)

    def _row_changed(self, old: RowVersion | None, new: RowVersion | None) -> None:
        before, after = (dict(enumerate(row.files)) if row else {} for row in (old, new))
        slots = self._catalogue.slots
        self._counts.forget(
            file.name for file in before.values() if file and file.name not in slots
        )
        for at, file in after.items():
            was = before.get(at)
            same = was and file and (was.name == file.name or was.sha256 == file.sha256)
            if file and file.weight != (was.weight if was and same else 1):
                # A file's count starts anew from a new weight.
                self._counts.forget([file.name])
                self._weights.pop(file.name, None)
                self._reweigh = True
