"""The half of a coordinator that serves users: their placement, their requests and their rounds.

It shares only the catalogue with the half that keeps the store, and sees the servers through
`Servers`. So the same classes run in the origin's coordinator and in `serve site`.
"""

from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from fastapi import APIRouter
from prometheus_client import CollectorRegistry

from codedcache.coding.grid import largest_stripe
from codedcache.coding.pda.base import MAX_SEGMENTS
from codedcache.web.app import Service
from codedcache.web.background import Background
from codedcache.wire.api import NodeStatus
from codedcache.wire.nodes import Heartbeat, Welcome
from codedcache.wire.sites import Policy
from codedcache_coordinator.caching.fills import Fills
from codedcache_coordinator.caching.placing import Placing
from codedcache_coordinator.caching.renewing import Renewing
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.blame import Blame
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.cluster.status import describe
from codedcache_coordinator.delivering.conditions import ConditionsWatch
from codedcache_coordinator.delivering.deliveries import Deliveries
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.ledger import Ledger
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.reports import Reports
from codedcache_coordinator.delivering.request import OpenRequest
from codedcache_coordinator.delivering.rounds import Rounds
from codedcache_coordinator.delivering.spools import Spools
from codedcache_coordinator.delivering.traffic import TrafficWatch
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.routes import between_nodes, deliveries


class Serving:
    """The serving half put together: each part is constructed here, and handed what it uses."""

    def __init__(
        self,
        policy: Policy,
        window: float,
        patience: float,
        database: Database,
        catalogue: Catalogue,
        nodes: Nodes,
        servers: Servers,
        activities: Activities,
        background: Background,
        metrics: CollectorRegistry,
    ) -> None:
        self._nodes, self._servers = nodes, servers
        self.segment_log = log = SegmentLog(database)
        self._commands, self._neighbours = Commands(nodes), Neighbours(log, nodes)
        commands, neighbours = self._commands, self._neighbours
        self._fills = Fills(catalogue, log, nodes, neighbours, commands, servers, activities)
        conditions = ConditionsWatch(policy, catalogue, log, nodes, servers, neighbours)
        self.requests = OpenRequests(patience, nodes)
        self._rounds = Rounds(catalogue, servers, self.requests, conditions.now, background)
        self.spools = Spools(nodes, self._rounds.tell)
        self._rounds.on_kept = self.spools.issued
        self.ledger = Ledger(catalogue.store.names, metrics)
        self.reports = Reports(database, servers, commands, self.ledger.ended, metrics)
        self._traffic = TrafficWatch(nodes, self.requests, conditions, self.ledger, metrics)
        blame = Blame(log, neighbours, servers)
        self.deliveries = Deliveries(
            window,
            catalogue,
            log,
            nodes,
            commands,
            servers,
            self.requests,
            self.reports,
            background,
            new_request=partial(OpenRequest, catalogue, servers, blame, self._rounds.tell),
            new_delivery=partial(Delivery, log, nodes, commands, servers, activities),
        )
        self.placing = Placing(
            catalogue, log, nodes, neighbours, self._fills, servers, lambda: self.deliveries.window
        )
        self.renewing = Renewing(policy, catalogue, log, nodes, self.placing, self.requests.flowing)

    @property
    def loops(self) -> list[Callable[[], Coroutine[Any, Any, object]]]:
        return [self.placing.run, self._rounds.run, self.requests.run, self.reports.run]

    def routers(
        self, app: Service, vet: Callable[[Heartbeat], None], busy: Callable[[], bool]
    ) -> list[APIRouter]:
        """Its routes under /v1. `vet` sees each heartbeat first, and may refuse it."""

        async def hear(beat: Heartbeat, operator: bool) -> Welcome:
            vet(beat)
            welcome = await self._nodes.hear(beat, operator=operator)
            welcome.stripe_bytes, welcome.busy = self._stripe_bytes(), busy()
            welcome.cut_off = bool(self._servers.outage())
            return welcome

        between_nodes.add_progress_route(app, self.requests)
        reading = self.deliveries, self.requests, self._rounds
        return [
            deliveries.router(self.deliveries, self.reports, self._traffic),
            between_nodes.router(hear, self._commands, self._fills, *reading),
        ]

    def users(self) -> list[NodeStatus]:
        """Every user that has joined, for `status`."""
        holdings, setbacks = self.segment_log.holdings, self.placing.problems
        return [
            describe(self._nodes, str(user), "user", holdings.get(user) or 0, notes)
            for user in self._nodes.users()
            for notes in [(self._neighbours.problem(user), setbacks.get(str(user)))]
        ]

    def _stripe_bytes(self) -> int:
        """The largest stripe that this placement has, or that any site's can have."""
        store, layers = self._nodes.store, self.segment_log.placement.layers
        own = (layer.pattern.grid(store).stripe_bytes for layer in layers)
        return max(largest_stripe(MAX_SEGMENTS * store.planes), *own, 0)
