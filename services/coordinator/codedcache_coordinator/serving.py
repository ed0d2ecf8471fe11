"""The half of a coordinator that serves users: their placement, their requests and their rounds.

It shares only the catalogue with the half that keeps the store, and sees the servers through
`Servers`. So the same classes run in the origin's coordinator and in `serve site`.
"""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from fastapi import APIRouter
from prometheus_client import CollectorRegistry

from codedcache.coding.grid import largest_stripe
from codedcache.coding.pda.base import MAX_SEGMENTS
from codedcache.planning.holdings import has
from codedcache.web.app import Service
from codedcache.web.background import Background
from codedcache.wire.api import NodeStatus
from codedcache.wire.nodes import Heartbeat, Welcome
from codedcache.wire.sites import Policy
from codedcache_coordinator.caching.choosing import Chooser
from codedcache_coordinator.caching.dispatch import Dispatcher
from codedcache_coordinator.caching.fills import Fills
from codedcache_coordinator.caching.pins import Pins
from codedcache_coordinator.caching.placing import Placing
from codedcache_coordinator.caching.renewing import Renewing
from codedcache_coordinator.caching.sites import Sites
from codedcache_coordinator.caching.usage import Usage
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.blame import Blame
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.roster import Roster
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
from codedcache_coordinator.records.read_counts import SavedCounts
from codedcache_coordinator.records.readers import Readers
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.routes import between_nodes, deliveries

_SAVING_SECONDS = 0.5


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
        self._nodes, self._servers, self._database = nodes, servers, database
        self.segment_log = log = SegmentLog(database, catalogue)
        self._commands, self._neighbours = Commands(nodes), Neighbours(log, nodes)
        self._roster = Roster(database, log, nodes)
        commands, neighbours = self._commands, self._neighbours
        self.requests = OpenRequests(patience, nodes)
        conditions = ConditionsWatch(
            policy, catalogue, log, nodes, servers, neighbours, self.requests
        )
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
            new_request=partial(
                OpenRequest, catalogue, log, servers, blame, self._rounds.tell, self._note_read
            ),
            new_delivery=partial(Delivery, log, nodes, commands, servers, activities),
        )
        self.counts, self.pins = SavedCounts(database), Pins(database, catalogue)
        self.readers = Readers(database, catalogue)
        self.usage = Usage(catalogue, self.counts, self.pins)
        known = policy, catalogue, log, self.counts, self.pins
        self.sites = sites = Sites(*known, nodes, neighbours, self.spools)
        self._rounds.on_line = sites.note_line
        chooser = Chooser(policy, log, self.pins, sites)
        cleared = partial(self._rounds.cleared, patience)
        self._dispatcher = Dispatcher(
            log, sites, chooser, neighbours, commands, servers, blame, cleared
        )
        running = self._dispatcher, nodes, servers, activities, background
        self._fills = fills = Fills(policy, log, sites, chooser, *running)
        self.placing = Placing(
            patience, catalogue, log, nodes, sites, fills, servers, lambda: self.deliveries.window
        )
        self.renewing = Renewing(policy, catalogue, log, nodes, self.placing)

    @property
    def loops(self) -> list[Callable[[], Coroutine[Any, Any, object]]]:
        reading = self._rounds.run, self.requests.run, self.reports.run
        return [self._fills.run, self._keep_saving, *reading]

    async def save(self) -> None:
        """Write what is only in memory, unless the disk hangs. Call this before stopping."""
        self.counts.save_soon()
        await self.segment_log.drain()
        await self.reports.save()

    def routers(
        self, app: Service, vet: Callable[[Heartbeat], None], busy: Callable[[], bool]
    ) -> list[APIRouter]:
        """Its routes under /v1. `vet` sees each heartbeat first, and may refuse it."""

        async def hear(beat: Heartbeat, operator: bool) -> Welcome:
            vet(beat)
            welcome = await self._nodes.hear(beat, operator=operator)
            welcome.stripe_bytes, welcome.busy = self._stripe_bytes(), busy()
            welcome.cut_off, welcome.readers = bool(self._servers.outage()), self.readers.edition
            return welcome

        between_nodes.add_request_routes(app, self.deliveries, self.requests)
        reading = self.requests, self._rounds
        return [
            deliveries.router(self.deliveries, self.reports, self._traffic),
            between_nodes.router(hear, self._roster, self._commands, self._dispatcher, *reading),
        ]

    def users(self) -> list[NodeStatus]:
        """Every user that has joined, for `status`."""
        held, doubted = self.segment_log.contents.held, self.segment_log.doubted
        notes = self._neighbours.problem, self._fills.problem, self.sites.shortfall
        return [
            describe(self._nodes, str(user), "user", stored, (note(user) for note in notes))
            for user in self._nodes.users()
            for stored in [0 if has(doubted, user) else held[user]]
        ]

    def _note_read(self, request: OpenRequest) -> None:
        if request.file:
            size = request.reached - request.ticket.start
            self.sites.note_read(request.ticket.user, request.file, size, request.company)
            self._fills.wake()

    async def _keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVING_SECONDS)
            if not self._database.pool.problem():
                self.counts.save_soon()
                self.segment_log.save_soon()

    def _stripe_bytes(self) -> int:
        """The largest stripe that this placement has, or that any site's can have."""
        store = self._nodes.store
        own = (pattern.grid(store).stripe_bytes for pattern in self.segment_log.contents.patterns)
        return max(largest_stripe(MAX_SEGMENTS * store.planes), *own, 0)
