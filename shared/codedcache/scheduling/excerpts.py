"""The next excerpt for a request that goes alone: one that the site has, or else a new one."""

from collections.abc import Collection, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from codedcache.coding.placement import Layer, Placement
from codedcache.coding.store import Store, layout_of
from codedcache.identity import User
from codedcache.limits import UNLIMITED
from codedcache.planning.demand import Stretch, file_offset, stretches
from codedcache.planning.holdings import user_set
from codedcache.planning.planner import unreachable
from codedcache.planning.work import Work
from codedcache.plans.pieces import Excerpt, Side, ended_shards, piece_loads, side_segments
from codedcache.plans.plan import Loads, Network
from codedcache.plans.quotas import Quota, deal
from codedcache.plans.senders import Neighbour, hold_all
from codedcache.scheduling.cuts import Senders, Uplink, choose_cuts
from codedcache.scheduling.events import Place
from codedcache.scheduling.links import LINE, Link, Links
from codedcache.scheduling.quotas import choose_quotas
from codedcache.scheduling.reading import LEAST_AHEAD
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.scheduling.site import Site
from codedcache.scheduling.speeds import CLEARLY_SLOWER
from codedcache.shelf import Worth


class Choice(NamedTuple):
    """An excerpt as its reader decodes it, and as the site will have it afterwards."""

    step: Excerpt
    kept: Excerpt
    place: Place
    loads: Loads
    """What must be sent for it, which is nothing if the site has it all."""

    @property
    def work(self) -> Work:
        """What its reader has to do. If nothing is sent, it fetches about the whole excerpt."""
        size = self.place.stop - self.place.start
        return Work(self.loads.received or size, size)


@dataclass(frozen=True)
class Excerpting:
    """The choice of one request's next excerpt and of its senders, at one moment."""

    store: Store
    network: Network
    site: Site
    request: ScheduledRequest
    stretch: Stretch
    """What the request needs next."""
    helped_below: float
    """A home that is at least this fast sends by itself; see `Gains.helped_below`."""

    @property
    def links(self) -> Links:
        return self.site.links

    def at_site(self) -> tuple[Place, Excerpt] | None:
        """The site's excerpt for the next bytes, if completing it costs less than a new one."""
        request, best = self.request, None
        lacking = side_segments(self.stretch.pattern, False) / self.stretch.pattern.segments
        for place, excerpt in self.site.covering(request.file, request.planned):
            missing = 0.0
            if not self._senders_hold(excerpt):
                continue
            if not self.suffices(excerpt):
                if not (self._reached or (self.neighbours and self._placed(excerpt))):
                    continue
                missing = (place.stop - place.start) * excerpt.pattern.array.share
            saving = lacking * (min(place.stop, self._wanted) - request.planned) - missing
            if saving > 0 and (best is None or saving > best[0]):
                best = saving, place, excerpt
        return best[1:] if best else None

    def suffices(self, excerpt: Excerpt) -> bool:
        """Whether the reader can decode an excerpt from the pieces that the site has of it."""
        return self._senders_hold(excerpt) and (excerpt.held is not None or self._caches(excerpt))

    def choose(self, busy: Collection[Link]) -> Choice:
        """The next excerpt. `busy` servers, which others wait for, are not asked to help."""
        place, kept = self.at_site() or (None, self._new(busy))
        sent = []
        if place is None:
            offsets = (
                file_offset(self.store, kept.pattern, kept.span, kept.home, column)
                for column in (kept.first, kept.last)
            )
            place = Place(self.request.file, *offsets)
            kept = replace(kept, lacking=self._side(kept, False, busy))
            sent = kept.side(self.store, False)
        if kept.held is None and not self._caches(kept):
            kept = replace(kept, held=self._side(kept, True, busy))
            sent += kept.side(self.store, True)
        step = replace(kept, held=None) if self._caches(kept) else kept
        return Choice(step, kept, place, piece_loads(self.store, kept.span, sent))

    def can_avoid(self, awaited: Set[Link], busy: Collection[Link]) -> bool:
        """Whether `choose` might leave these links alone. Asking this takes far less time."""
        if self.neighbours.keys() - awaited or self.at_site():
            return True
        if not self._reached:
            return not self.neighbours
        if LINE in awaited or self._home not in (None, *awaited):
            return LINE not in awaited
        free, own = self._servers(busy) - awaited, self.stretch.span.sizes[self.request.opened.home]
        ended = {j for j, size in enumerate(self.stretch.span.sizes) if size < own}
        return bool(free) and len(free | ended) >= self.store.data_servers

    def _servers(self, busy: Collection[Link]) -> set[int]:
        """The servers that may be asked.

        Reading around the home multiplies the bytes. For a popular file it would also multiply the
        room at the relay and every later reader's work. So that is done only for a slow home, and
        only then does a busy server help.
        """
        live, home, speed = set(self.network.live(self.store)), self._home, self.links.speed
        if home is None:
            return live if self._reached else set()
        if self.network.favour == "traffic" or (self.links.limit(home) or 0) >= self.helped_below:
            return {home}
        spare = set() if self.site.popular(self.request.file) else live.difference(busy)
        quick = speed(home) / CLEARLY_SLOWER
        return {home} | spare | {j for j in live if speed(j) > quick}

    @cached_property
    def neighbours(self) -> dict[User, Neighbour]:
        """Those that may be asked."""
        user, placed = self.request.opened.user, self.stretch.pattern.t > 0
        return {User(n.user): n for n in self.network.neighbours if placed and n.user != user}

    @property
    def worth(self) -> Worth:
        """What it is worth to the site to keep the excerpt."""
        if hold_all(self.stretch.pattern, (n.user for n in self.network.neighbours)):
            return Worth.SPARE
        return Worth.POPULAR if self.site.popular(self.request.file) else Worth.USUAL

    @property
    def _reached(self) -> bool:
        return self.network.reaches(self.store, self.request.opened.home)

    @property
    def _spares_servers(self) -> bool:
        """Whether the servers are to send only what no neighbour holds."""
        unlimited = all(n.speed >= UNLIMITED for n in self.neighbours.values())
        first = unlimited or self.network.favour == "traffic" or not self._reached
        return first and bool(self.neighbours)

    @property
    def _home(self) -> int | None:
        home = layout_of(self.store).home(self.request.opened.home)
        return None if home in self.network.down else home

    @property
    def _wanted(self) -> int:
        return min(self.request.opened.stop, self.request.limit)

    def _caches(self, excerpt: Excerpt) -> bool:
        """Whether the reader has the excerpt's held side."""
        same = excerpt.pattern.profile_of(self.request.opened.user) == excerpt.profile
        return self._placed(excerpt) and same and self.request.cached

    def _placed(self, excerpt: Excerpt) -> bool:
        """Whether it is cut as the file is cached now. The site may have one from before."""
        return Layer(excerpt.pattern, (excerpt.span,)) in self.request.holding.layers

    def _senders_hold(self, excerpt: Excerpt) -> bool:
        """Whether its neighbours could send their pieces again, should the relay have lost any."""
        users = user_set(excerpt.neighbours)
        return not users or (self._placed(excerpt) and self.request.holding.users & users == users)

    def _new(self, busy: Collection[Link]) -> Excerpt:
        """An excerpt with no cuts yet: around the reader's cache, or of the bare bytes."""
        request, store, own = self.request, self.store, self.stretch
        stop = min(
            self._wanted,
            self.site.next_start(request.file, request.planned) or self._wanted,
            file_offset(store, own.pattern, own.span, request.opened.home, own.last),
        )
        bare = replace(request.remaining, stop=stop, cached=False)
        raw = next(stretches(store, request.opened.row, Placement(), bare, ()))
        grid = own.pattern.grid(store)
        columns = grid.columns(-(-stop // store.file_shards) - own.span.start)
        own = own._replace(last=min(own.last, grid.edge_after(columns)))
        # A cell of every segment can be far more than a small read wants.
        around = side_segments(own.pattern, False) * own.columns
        chosen = own if around <= raw.columns or self._spares_servers else raw
        profile = chosen.pattern.profile_of(request.opened.user)
        where = chosen.pattern, chosen.span, request.opened.home, profile, chosen.first
        held = None if chosen.pattern.t else Side()
        return Excerpt(*where, self._last(chosen, busy), Side(), held, self.site.edition)

    def _last(self, stretch: Stretch, busy: Collection[Link]) -> int:
        """Where a round's worth of a stretch ends. What is left of its stripe is divided evenly."""
        servers, grid = self._senders(busy, set()), stretch.pattern.grid(self.store)
        speed = servers.as_one(self.store).speed + sum(map(self.links.speed, self.neighbours))
        seconds = self.links.round_seconds(len(servers.uplinks) + len(self.neighbours))
        end = min(stretch.last, (stretch.first // grid.width + 1) * grid.width)
        size = grid.offset(end - stretch.first) * self.store.file_shards
        rounds = max(round(size / max(speed * seconds, LEAST_AHEAD)), 1)
        return min(grid.edge_after(stretch.first + -(-(end - stretch.first) // rounds)), end)

    def _side(self, excerpt: Excerpt, held: bool, busy: Collection[Link]) -> Side:
        store = self.store
        silent = ended_shards(store, excerpt.pattern, excerpt.span, excerpt.first)
        senders = self._senders(busy, silent)
        which = excerpt.pattern, excerpt.profile, held
        quotas: tuple[Quota, ...] = ()
        if self.neighbours and self._placed(excerpt):
            size = (excerpt.last - excerpt.first) * store.planes * store.file_shards
            near = {n.user: self._uplink(sender) for sender, n in self.neighbours.items()}
            servers = None if self._spares_servers else senders.as_one(store)
            quotas = choose_quotas(*which, size, near, servers)
        left = len(deal(*which, quotas)[-1])
        if left and not self._reached:
            raise unreachable(store, self.network)
        cuts = choose_cuts(store, senders, excerpt.first, excerpt.last, left * store.planes)
        return Side(cuts, quotas)

    def _senders(self, busy: Collection[Link], silent: set[int]) -> Senders:
        able = self._servers(busy)
        uplinks = {server: self._uplink(server) for server in able}
        return Senders(
            self._home, able - silent - {self._home}, silent, uplinks, self._uplink(LINE)
        )

    def _uplink(self, link: Link) -> Uplink:
        return Uplink(self.links.backlog(link), self.links.speed(link))
