"""The cluster's state as the scheduler needs it: what is placed, who is up, and how fast.

`rounds` asks for it, and hands it to the scheduler with each call.
"""

from collections.abc import Iterable

from codedcache.identity import User
from codedcache.planning.holdings import user_set
from codedcache.planning.network import DEFAULT_SPEED, given_speeds, parse_links
from codedcache.plans.plan import Network
from codedcache.scheduling.events import Conditions, SiteLinks
from codedcache.scheduling.processors import USUAL_COMPILING, Node, Processor
from codedcache.units import parse_speed
from codedcache.web.logs import log
from codedcache.wire.nodes import Heartbeat, Speeds, users_named
from codedcache.wire.sites import Policy
from codedcache.wire.traffic import SpeedSource
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog

_NOTICED = 0.05
"""A speed must change by this share before it is planned with, since that means new plans."""
_DEAREST_BYTE, _DEAREST_COMPILING = 1e-7, 1e-4
"""Timeouts grow with the costs, so one node's false report must not make them endless."""


class ConditionsWatch:
    """Puts the scheduler's `Conditions` together, and keeps the links' speeds for them.

    A speed that the operator has given is used in place of what a relay measures. What a relay
    measures steers only its own site.
    """

    def __init__(
        self,
        policy: Policy,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        servers: Servers,
        neighbours: Neighbours,
        requests: OpenRequests,
    ) -> None:
        self._neighbours, self._servers, self._requests = neighbours, servers, requests
        self._catalogue, self._segment_log, self._nodes = catalogue, segment_log, nodes
        self._given = given_speeds(catalogue.store, parse_links(policy.link))
        self._site_link = parse_speed(policy.site_link) if policy.site_link else None
        self._favour = policy.favour
        self._measured: dict[str, Speeds] = {}
        """By each relay's boot, the speeds to plan with. The one that changed last comes last."""
        self._unreadable: set[int] = set()
        """The users whose disks hang."""
        self._processors: dict[Node, Processor] = {}
        """Changed in place, since a copy for each heartbeat would take time for every user."""
        nodes.on_beat.append(self._hear)

    def now(self) -> Conditions:
        """The conditions as they are, for the scheduler's thread."""
        known = tuple(speed or DEFAULT_SPEED for speed in self._given) if any(self._given) else ()
        network = Network(tuple(sorted(self._servers.down())), known, self._site_link, self._favour)
        log, rows = self._segment_log, self._catalogue.row_sizes
        files = {request.file for request in self._requests if request.file}
        holdings = log.contents.holdings(files, ~(log.doubted | user_set(self._unreadable)))
        relays = self._nodes.sites()
        spools = {site: beat.spool for site, beat in relays.items()}
        links = {
            site: self._links(measured)._replace(round_trip=beat.round_trip)
            for site, beat in relays.items()
            if (measured := self._measured.get(beat.boot))
        }
        for site, beat in relays.items():
            self._note_costs([site], beat)
        near = self._neighbours.by_site(), self._neighbours.resting()
        return Conditions(holdings, rows, network, links, spools, *near, self._processors)

    def speeds(self) -> dict[str, tuple[float | None, SpeedSource]]:
        """By server, its uplink in bytes a second if that is known, and how it is known."""
        latest = next(reversed(self._measured.values()), None)
        speeds = self._links(latest).speeds if latest else self._given
        measured = latest.uplinks if latest else {}
        return {
            name: (speed, "given" if given else "measured" if name in measured else "assumed")
            for name, speed, given in zip(self._nodes.names, speeds, self._given, strict=True)
        }

    def _links(self, measured: Speeds) -> SiteLinks:
        named = zip(self._nodes.names, self._given, strict=True)
        speeds = tuple(given or measured.uplinks.get(name, measured.usual) for name, given in named)
        if self._site_link or not measured.line:
            return SiteLinks(speeds, self._site_link)
        return SiteLinks(speeds, measured.line.speed, probing=not measured.line.found)

    def _note_costs(self, nodes: Iterable[Node], heartbeat: Heartbeat) -> None:
        if costs := heartbeat.costs:
            compiling = min(costs.compiling or USUAL_COMPILING, _DEAREST_COMPILING)
            measured = costs.machine, costs.cores, min(costs.byte, _DEAREST_BYTE), compiling
            self._processors.update(dict.fromkeys(nodes, Processor(heartbeat.boot, *measured)))

    def _hear(self, heartbeat: Heartbeat) -> None:
        if heartbeat.role == "user":
            own = set(users_named(heartbeat.name))
            self._unreadable = (
                self._unreadable - own if heartbeat.readable else self._unreadable | own
            )
            self._note_costs(map(User, own), heartbeat)
        elif heartbeat.role == "storage" and heartbeat.name in self._nodes.names:
            self._note_costs([self._nodes.names.index(heartbeat.name)], heartbeat)
        if not (fresh := heartbeat.speeds):
            return
        last = self._measured.get(heartbeat.boot)
        if not last or _differ(self._links(fresh), self._links(last)):
            if (fresh.line and fresh.line.found) != (last and last.line and last.line.found):
                log.info("The links carry %s bytes a second.", self._links(fresh))
            boots = {self._nodes.known[name].heartbeat.boot for name in self._nodes.relays}
            boots.discard(heartbeat.boot)
            self._measured = {boot: s for boot, s in self._measured.items() if boot in boots}
            self._measured[heartbeat.boot] = fresh
        elif fresh.uplinks.keys() - last.uplinks.keys():
            uplinks = dict.fromkeys(fresh.uplinks, last.usual) | last.uplinks
            self._measured[heartbeat.boot] = last._replace(uplinks=uplinks)


def _differ(one: SiteLinks, other: SiteLinks) -> bool:
    pairs = zip((*one.speeds, one.line or 1), (*other.speeds, other.line or 1), strict=True)
    return one.probing != other.probing or any(abs(a / b - 1) > _NOTICED for a, b in pairs)
