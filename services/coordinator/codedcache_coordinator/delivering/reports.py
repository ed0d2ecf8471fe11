"""The deliveries' reports, which is where a read ends.

A finished report takes a call to each sender, some formulas and a write to the database, which is
more than a small read costs. So that of a lone read is made only when somebody asks for it. The
last 200 that have been made are in the database.
"""

import asyncio
import sqlite3
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress

from prometheus_client import CollectorRegistry, Counter, Gauge

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.web.logs import log, working_on
from codedcache.wire.api import DeliveryReport, Message
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.jobs import served, shared
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.records.database import Database

_KEPT_REPORTS = 200
_KEPT_PLANS = 20
"""How many of the latest deliveries stay in memory, so that their messages can be listed."""
_SAVING_SECONDS = 2
"""Each commit waits for the disk, so the reports of streamed requests are saved several at once."""


class Reports:
    """Waits for each delivery to end, keeps its report, and counts its requests in the metrics.

    `request_ended` is called once for each of those requests.
    """

    def __init__(
        self,
        database: Database,
        servers: Servers,
        commands: Commands,
        request_ended: Callable[[], None],
        metrics: CollectorRegistry,
    ) -> None:
        self._servers, self._commands = servers, commands
        self._ended: OrderedDict[str, Delivery] = OrderedDict()
        """Those whose reports have not been made."""
        self._making = asyncio.Lock()
        self._database, self._request_ended = database, request_ended
        self._running: dict[str, Delivery] = {}
        self._recent: OrderedDict[str, Delivery] = OrderedDict()
        self._unsaved: dict[str, DeliveryReport] = {}
        self._served = Counter(
            "codedcache_requests", "Requests ended.", ["result"], registry=metrics
        )
        self._peak = Gauge("codedcache_peak_load", "Of the last delivery.", registry=metrics)

    def begin(self, delivery: Delivery) -> None:
        self._running[delivery.id] = self._recent[delivery.id] = delivery
        if len(self._recent) > _KEPT_PLANS:
            self._recent.popitem(last=False)

    async def follow(self, delivery: Delivery) -> None:
        """Wait for a delivery that has begun."""
        try:
            requests = await delivery.ended()
        finally:
            del self._running[delivery.id]
        self._ended[delivery.id] = delivery
        if len(self._ended) > _KEPT_REPORTS:
            self._ended.popitem(last=False)
        for request in requests:
            self._served.labels("failed" if request.error else "verified").inc()
            self._request_ended()
        if not delivery.lone_read:
            await self._make()

    async def latest(self, limit: int) -> list[DeliveryReport]:
        """At most `limit` reports, the newest first, beginning with those under way."""
        # These are taken first, since one that ends while the others are made is not among them.
        running = [delivery.report() for delivery in list(reversed(self._running.values()))[:limit]]
        await self._make()
        reports = [report for report in running if report.id not in self._unsaved]
        reports += reversed(self._unsaved.values())
        stored = await self._database.query(
            "SELECT id, report FROM deliveries ORDER BY serial DESC LIMIT ?", limit
        )
        listed = {report.id for report in reports}
        older = (
            DeliveryReport.model_validate_json(text) for key, text in stored if key not in listed
        )
        return [*reports, *older][:limit]

    async def find(self, identifier: str) -> DeliveryReport:
        if identifier in self._running:
            return self._running[identifier].report()
        await self._make()
        if identifier in self._unsaved:
            return self._unsaved[identifier]
        found = await self._database.query("SELECT report FROM deliveries WHERE id = ?", identifier)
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

    async def _make(self) -> None:
        """Make the reports of the deliveries that have ended, with one call to each sender."""
        async with self._making:
            if not (ended := list(self._ended.values())):
                return
            jobs = [delivery.job for delivery in ended]
            sent, near = await asyncio.gather(
                served(self._servers, jobs), shared(self._commands, jobs)
            )
            formulas = await asyncio.to_thread(list, map(Delivery.formulas, ended, near))
            for delivery, servers, neighbours, both in zip(
                ended, sent, near, formulas, strict=True
            ):
                report = self._unsaved[delivery.id] = delivery.report(servers, *both)
                report.neighbours = neighbours
                self._ended.pop(delivery.id, None)
                self._peak.set(report.peak_load)
                working_on(delivery.id)
                log.info(
                    "Delivered at a peak load of %.3f in %.2f s.", report.peak_load, report.seconds
                )

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_SAVING_SECONDS)
            await self.save()

    async def save(self) -> None:
        """Write the finished reports. While the disk refuses them, the latest stay in memory."""
        self._unsaved = dict(list(self._unsaved.items())[-_KEPT_REPORTS:])
        reports = [(report.id, report.model_dump_json()) for report in self._unsaved.values()]

        def write(sql: sqlite3.Connection) -> None:
            sql.executemany("INSERT OR IGNORE INTO deliveries (id, report) VALUES (?, ?)", reports)
            newest = "SELECT serial FROM deliveries ORDER BY serial DESC LIMIT ?"
            sql.execute(f"DELETE FROM deliveries WHERE serial NOT IN ({newest})", (_KEPT_REPORTS,))

        with suppress(UnavailableError):
            if reports:
                await self._database.try_commit(write)
            for identifier, _ in reports:
                self._unsaved.pop(identifier, None)
