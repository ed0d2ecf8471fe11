"""The cluster's state as the scheduler needs it: what is placed, who is up, and how fast."""

import time

from codedcache.coding.plan import Network
from codedcache.planning.network import DEFAULT_SPEED, given_speeds, parse_links
from codedcache.scheduling.events import Conditions, Spool
from codedcache.scheduling.speeds import Reading, speeds_from
from codedcache.units import parse_speed
from codedcache.web.logs import log
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.traffic import SpeedSource
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.settings import Settings

_NOTICED = 0.05
"""A speed must change by this share before it is planned with, since that means new plans."""


class ConditionsWatch:
    """Follows the heartbeats: the relays' readings of the links, and which relay each user has."""

    def __init__(
        self, settings: Settings, catalogue: Catalogue, segment_log: SegmentLog, nodes: Nodes
    ) -> None:
        self._catalogue, self._segment_log, self._nodes = catalogue, segment_log, nodes
        self._given = given_speeds(catalogue.store, parse_links(settings.link))
        self._site_link = parse_speed(settings.site_link) if settings.site_link else None
        self._favour, self._patience = settings.favour, settings.patience
        self._relays: dict[str, tuple[Spool, float]] = {}
        """By URL, with when each was last heard."""
        self._readings: dict[str, tuple[float, Reading]] = {}
        """By server, the newest reading of any relay, with when it was taken."""
        self._measured: list[float] | None = None
        nodes.on_beat.append(self._hear)

    def now(self) -> Conditions:
        """A copy, for the scheduler's thread."""
        speeds = [speed for speed, _ in self.speeds().values()]
        known = tuple(speed or DEFAULT_SPEED for speed in speeds) if any(speeds) else ()
        network = Network(tuple(sorted(self._nodes.down())), known, self._site_link, self._favour)
        filled = {user for user, held in self._segment_log.holdings.items() if held is not None}
        placement, rows = self._segment_log.placement, self._catalogue.shapes
        return Conditions(placement, rows, filled, network, self._spools())

    def speeds(self) -> dict[str, tuple[float | None, SpeedSource]]:
        speeds: dict[str, tuple[float | None, SpeedSource]] = {}
        for server, name in enumerate(self._nodes.names):
            measured = self._measured[server] if self._measured else None
            source: SpeedSource = "measured" if name in self._readings else "assumed"
            speeds[name] = (
                (given, "given") if (given := self._given[server]) else (measured, source)
            )
        return speeds

    def _spools(self) -> dict[str, Spool]:
        """By site. Users may all call a lone relay by another name than the relay's own."""
        spools = {url: spool for url, (spool, _) in self._relays.items()}
        sites = {node.heartbeat.relay for node in self._nodes.known.values()}
        if len(spools) == 1 and sites.isdisjoint(spools):
            return dict.fromkeys(sites, *spools.values())
        return spools

    def _hear(self, heartbeat: Heartbeat) -> None:
        now = time.monotonic()
        if heartbeat.role != "relay":
            return
        self._relays[heartbeat.url] = Spool(heartbeat.spool, heartbeat.boot), now
        self._relays = {url: r for url, r in self._relays.items() if now - r[1] < self._patience}
        for name, values in heartbeat.links.items():
            reading = Reading._make([*sorted(values[:3]), values[3]])
            if name in self._nodes.names and now - reading.age > self._readings.get(name, (0,))[0]:
                self._readings[name] = now - reading.age, reading
        if not heartbeat.links:
            return
        found = (self._readings.get(name) for name in self._nodes.names)
        fresh = speeds_from([entry and entry[1]._replace(age=now - entry[0]) for entry in found])
        pairs = zip(fresh or (), self._measured or (), strict=False)
        if not self._measured or any(abs(new / old - 1) > _NOTICED for new, old in pairs):
            if len(set(fresh or ())) > 1 or len(set(self._measured or ())) > 1:
                log.info("The links carry %s bytes a second.", [round(s) for s in fresh or ()])
            self._measured = fresh
