"""The next excerpt for a request that goes alone: one that the site has, or else a new one."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from codedcache.coding.pieces import Cut, Excerpt, ended_shards, side_segments
from codedcache.coding.placement import Placement
from codedcache.coding.plan import Network
from codedcache.coding.store import Store
from codedcache.planning.demand import Stretch, file_offset, stretches
from codedcache.scheduling.cuts import Senders, Uplink, choose_cuts
from codedcache.scheduling.links import Link, Links
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.scheduling.site import Place, Site

_ROUND_SECONDS, _FIRST_ROUND_SECONDS = 0.55, 0.24
"""The longest that an excerpt may take from one server alone; and on links that have rested."""
_LEAST_BYTES = 256 << 10
_SLOW_HOME = 0.7


class Choice(NamedTuple):
    """An excerpt as its reader decodes it, and as the site will have it afterwards."""

    step: Excerpt
    kept: Excerpt
    place: Place
    loads: tuple[float, ...]
    """What the servers must send for it, which is nothing if the site has it all."""


@dataclass(frozen=True)
class Excerpting:
    """Plans excerpts for one request, at one moment."""

    store: Store
    network: Network
    links: Links
    site: Site
    request: ScheduledRequest
    stretch: Stretch
    """What the request needs next."""
    now: float

    def at_site(self) -> tuple[Place, Excerpt] | None:
        """The site's excerpt for the next bytes, if completing it costs less than a new one."""
        request, best = self.request, None
        lacking = side_segments(self.stretch.pattern, False) / self.stretch.pattern.segments
        for place, excerpt in self.site.covering(request.file, request.planned):
            missing = 0.0
            if excerpt.held is None and not self._caches(excerpt):
                missing = (place.stop - place.start) * excerpt.pattern.t / excerpt.pattern.profiles
            saving = lacking * (min(place.stop, self._wanted) - request.planned) - missing
            if saving > 0 and (best is None or saving > best[0]):
                best = saving, place, excerpt
        return best[1:] if best else None

    def choose(self, busy: Collection[Link]) -> Choice:
        """`busy` are the servers that other requests wait for, which are not asked to help."""
        place, kept = self.at_site() or (None, self._new())
        sent = []
        if place is None:
            offsets = (
                file_offset(self.store, kept.pattern, kept.span, kept.home, column)
                for column in (kept.first, kept.last)
            )
            place = Place(self.request.file, *offsets)
            kept = replace(kept, lacking=self._cuts(kept, False, busy))
            sent = kept.side(self.store, False)
        elif kept.held is None and not self._caches(kept):
            kept = replace(kept, held=self._cuts(kept, True, busy))
            sent = kept.side(self.store, True)
        loads = [0.0] * self.store.servers
        for piece in sent:
            loads[piece.server] += piece.size
        step = replace(kept, held=None) if self._caches(kept) else kept
        return Choice(step, kept, place, tuple(loads))

    def senders(self, busy: Collection[Link]) -> set[int]:
        """The servers that may be asked.

        Reading around the home multiplies the bytes. For a popular file it would also multiply the
        room at the relay and every later reader's work. So that is done only for a slow home, and
        only then does a busy server help.
        """
        live, home, speed = set(self.network.live(self.store)), self._home, self.links.speed
        if home is None:
            return live
        if self.network.favour == "traffic":
            return {home}
        spare = set() if self.site.popular(self.request.file) else live.difference(busy)
        return {home} | spare | {j for j in live if speed(home) < _SLOW_HOME * speed(j)}

    @property
    def _home(self) -> int | None:
        home = self.request.opened.home
        return None if self.store.layout == "striped" or home in self.network.down else home

    @property
    def _wanted(self) -> int:
        return min(self.request.opened.stop, self.request.limit)

    def _caches(self, excerpt: Excerpt) -> bool:
        """Whether the reader has the excerpt's held side."""
        own, pattern = self.stretch, excerpt.pattern
        profile = pattern.profile_of(self.request.opened.user)
        return (own.pattern, own.span, profile) == (pattern, excerpt.span, excerpt.profile)

    def _new(self) -> Excerpt:
        """An excerpt with no cuts yet: around the reader's cache, or of the bare bytes."""
        request, store = self.request, self.store
        speed = max(self.links.speed(server) for server in self.network.live(store))
        speed = min(speed, self.links.speed(request.opened.site))
        seconds = _ROUND_SECONDS if self.links.proven else _FIRST_ROUND_SECONDS
        ends = [self._wanted, request.planned + max(int(speed * seconds), _LEAST_BYTES)]
        ends.append(self.site.next_start(request.file, request.planned) or self._wanted)
        own = self.stretch
        ends.append(file_offset(store, own.pattern, own.span, request.opened.home, own.last))
        bare = replace(request.remaining, stop=min(ends), cached=False)
        raw = next(stretches(store, request.opened.row, Placement(), bare, ()))
        grid = own.pattern.grid(store)
        stop = -(-min(ends) // store.file_shards) - own.span.start
        last = min(own.last, grid.edge_after(grid.columns(stop)))
        # A cell of every segment can be far more than a small read wants.
        around = side_segments(own.pattern, False) * (last - own.first)
        chosen = own._replace(last=last) if around <= raw.last - raw.first else raw
        grid = chosen.pattern.grid(store)
        last = min(chosen.last, (chosen.first // grid.width + 1) * grid.width)
        profile = chosen.pattern.profile_of(request.opened.user)
        where = chosen.pattern, chosen.span, request.opened.home, profile, chosen.first, last
        return Excerpt(*where, (), None if chosen.pattern.t else (), request.attempt)

    def _cuts(self, excerpt: Excerpt, held: bool, busy: Collection[Link]) -> tuple[Cut, ...]:
        store, able = self.store, self.senders(busy)
        silent = ended_shards(store, excerpt.pattern, excerpt.span, excerpt.first)
        uplinks = {server: self._uplink(server) for server in able}
        site = self._uplink(self.request.opened.site)
        senders = Senders(self._home, able - silent - {self._home}, silent, uplinks, site)
        column_bytes = side_segments(excerpt.pattern, held) * store.planes
        return choose_cuts(store, senders, excerpt.first, excerpt.last, column_bytes)

    def _uplink(self, link: Link) -> Uplink:
        return Uplink(self.links.backlog(link, self.now), self.links.speed(link))
