"""Turning requests into deliveries, and keeping their reports."""

import asyncio
import time
from collections import OrderedDict
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge

from codedcache.coding.plan import Network
from codedcache.errors import (
    CodedCacheError,
    ConflictError,
    NotFoundError,
    TooLargeError,
    UnavailableError,
)
from codedcache.limits import MAX_OPEN_REQUESTS
from codedcache.planning.network import parse_network
from codedcache.planning.planner import check_delivery
from codedcache.web.app import Background
from codedcache.web.logs import log
from codedcache.wire.api import DeliveryOrder, DeliveryReport, Message
from codedcache.wire.jobs import Assignment
from codedcache.wire.nodes import Outcome, StreamOrder, Ticket, Verdict
from codedcache.wire.problems import Problem
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.requests import OpenRequest
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.settings import Settings
from codedcache_coordinator.storing.janitor import Janitor

_KEPT_REPORTS = 200
_KEPT_PLANS = 20
_WATCH_SECONDS = 0.25


class Deliveries:
    """Every open request, the window that gathers them into deliveries, and the reports."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        janitor: Janitor,
        activities: Activities,
        background: Background,
        metrics: CollectorRegistry,
    ) -> None:
        self._database, self._catalogue, self._store = database, catalogue, catalogue.store
        self._segment_log, self._nodes, self._background = segment_log, nodes, background
        self._new_request = partial(OpenRequest, catalogue, segment_log, janitor)
        self._new_delivery = partial(
            Delivery, catalogue, segment_log, nodes, activities, background
        )
        self.window, self._patience = settings.window, settings.patience
        self._requests: dict[str, OpenRequest] = {}
        self._delivery_of: dict[str, Delivery] = {}
        self._running: dict[str, Delivery] = {}
        self._recent: OrderedDict[str, Delivery] = OrderedDict()
        self._waiting: list[OpenRequest] = []
        self._timer: asyncio.TimerHandle | None = None
        self._served = Counter(
            "codedcache_requests", "Requests ended.", ["result"], registry=metrics
        )
        self._peak = Gauge("codedcache_peak_load", "Of the last delivery.", registry=metrics)

    async def deliver(self, order: DeliveryOrder) -> DeliveryReport:
        """Have each user save its file, and report when the last has ended."""
        network = parse_network(self._store, order.down, order.links, order.site_link)
        check_delivery(self._store, self._segment_log.placement, order.scheme, network)
        await self._admit([asked.user for asked in order.requests])
        slots = [self._catalogue.find(asked.file, or_slot=True) for asked in order.requests]
        requests = [
            self._open(self._new_request(asked.user, slot))
            for asked, slot in zip(order.requests, slots, strict=True)
        ]
        for request in requests:
            user = request.ticket.user
            if problem := self._nodes.problem(str(user)):
                request.finish(UnavailableError(f"User {user} is down. {problem}"))
            else:
                self._background.start(self._call_user(request))
        return await self._run(self._begin(requests, order.scheme, network))

    async def enqueue(self, order: StreamOrder) -> Ticket:
        """Let a request wait for the window to close, or for every user to have asked."""
        await self._admit([order.user])
        slot = self._catalogue.find(order.file)
        if order.sha256 not in (None, self._catalogue.info(slot).sha256):
            raise ConflictError(f"{order.file!r} has just been replaced; ask again.")
        request = self._open(self._new_request(order.user, slot, order.start, order.stop))
        self._waiting.append(request)
        asking = {waiting.ticket.user for waiting in self._waiting}
        if all(user in asking or not self._nodes.up(str(user)) for user in self._nodes.users()):
            self._close_window()
        elif not self._timer:
            self._timer = asyncio.get_running_loop().call_later(self.window, self._close_window)
        return request.ticket

    def request(self, identifier: str) -> OpenRequest:
        if identifier not in self._requests:
            raise NotFoundError("The coordinator does not know this request; ask again.")
        return self._requests[identifier]

    async def assignment(self, identifier: str) -> Assignment:
        request = self.request(identifier)
        await request.planned.wait()
        if request.assignment is None:
            raise request.error or ConflictError("The request has already ended.")
        return request.assignment

    def hear(self, identifier: str, outcome: Outcome) -> Verdict:
        request = self.request(identifier)
        if not request.done.is_set() and (request.assignment or outcome.final):
            request.hear(outcome)
            if not request.done.is_set():
                self._delivery_of[identifier].retry(request)
        return Verdict(problem=Problem.of(request.error) if request.error else None)

    def reports(self, limit: int) -> list[DeliveryReport]:
        """The newest first."""
        stored = self._database.query(
            "SELECT report FROM deliveries ORDER BY serial DESC LIMIT ?", limit
        )
        running = [delivery.report() for delivery in reversed(self._running.values())]
        return (running + [DeliveryReport.model_validate_json(row[0]) for row in stored])[:limit]

    def report(self, identifier: str) -> DeliveryReport:
        if identifier in self._running:
            return self._running[identifier].report()
        found = self._database.query("SELECT report FROM deliveries WHERE id = ?", identifier)
        if not found:
            raise NotFoundError(
                f"There is no delivery {identifier} among the last {_KEPT_REPORTS}."
            )
        return DeliveryReport.model_validate_json(found[0][0])

    async def messages(self, identifier: str) -> list[Message]:
        if identifier not in self._recent:
            raise NotFoundError(
                f"Only the plans of the last {_KEPT_PLANS} deliveries since the start are kept."
            )
        return await asyncio.to_thread(self._recent[identifier].messages)

    async def run(self) -> None:
        """Fail each request that its user has stopped mentioning in its heartbeats."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            now = time.monotonic()
            for identifier, request in list(self._requests.items()):
                node = self._nodes.known.get(str(request.ticket.user))
                if node and identifier in node.heartbeat.progress:
                    request.alive = max(request.alive, node.seen)
                if now - request.alive <= self._patience:
                    continue
                request.finish(UnavailableError(f"User {request.ticket.user} stopped answering."))
                del self._requests[identifier]
                self._delivery_of.pop(identifier, None)

    async def _admit(self, users: list[int]) -> None:
        nodes = self._nodes
        await nodes.expect([*nodes.names, *map(str, users)])
        for user in users:
            if str(user) not in nodes.known:
                raise NotFoundError(
                    f"User {user} has not joined; `codedcache status` lists the users."
                )
        if len(self._requests) + len(users) > MAX_OPEN_REQUESTS:
            self._requests = {k: r for k, r in self._requests.items() if not r.done.is_set()}
            self._delivery_of = {k: d for k, d in self._delivery_of.items() if k in self._requests}
        if len(self._requests) + len(users) > MAX_OPEN_REQUESTS:
            raise TooLargeError(f"At most {MAX_OPEN_REQUESTS:,} requests may be open; ask later.")

    def _open(self, request: OpenRequest) -> OpenRequest:
        self._requests[request.ticket.id] = request
        return request

    def _close_window(self) -> None:
        if self._timer:
            self._timer.cancel()
        waiting, self._waiting, self._timer = self._waiting, [], None
        self._background.start(self._run(self._begin(waiting, "auto", Network())))

    def _begin(self, requests: list[OpenRequest], scheme: str, network: Network) -> Delivery:
        delivery = self._new_delivery(requests, scheme, network)
        self._delivery_of.update({request.ticket.id: delivery for request in requests})
        self._running[delivery.id] = self._recent[delivery.id] = delivery
        if len(self._recent) > _KEPT_PLANS:
            self._recent.popitem(last=False)
        return delivery

    async def _run(self, delivery: Delivery) -> DeliveryReport:
        try:
            report = await delivery.run()
        finally:
            del self._running[delivery.id]
        self._peak.set(report.peak_load)
        for user in report.users.values():
            self._served.labels("verified" if user.verified else "failed").inc()
        try:
            with self._database.transaction() as sql:
                insert = "INSERT INTO deliveries (id, report) VALUES (?, ?)"
                serial = sql.execute(insert, (report.id, report.model_dump_json())).lastrowid or 0
                sql.execute("DELETE FROM deliveries WHERE serial <= ?", (serial - _KEPT_REPORTS,))
        except CodedCacheError as error:
            log.warning("The report was not kept: %s", error)
        return report

    async def _call_user(self, request: OpenRequest) -> None:
        user = request.ticket.user
        path = f"/users/{user}/requests/{request.ticket.id}"
        try:
            await self._nodes.call(str(user), "POST", path, long=True)
        except CodedCacheError as error:
            request.finish(error)
