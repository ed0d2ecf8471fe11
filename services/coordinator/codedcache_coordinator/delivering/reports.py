"""The deliveries' reports: of those under way, and the last 200 in the database."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge

from codedcache.errors import CodedCacheError, NotFoundError
from codedcache.web.logs import log
from codedcache.wire.api import DeliveryReport, Message
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.records.database import Database

_KEPT_REPORTS = 200
_KEPT_PLANS = 20
_SAVING_SECONDS = 2
"""Each commit waits for the disk, so the reports of streamed requests are saved several at once."""


class Reports:
    """Follows each delivery to its end. `request_ended` is called for each of its requests."""

    def __init__(
        self, database: Database, request_ended: Callable[[], None], metrics: CollectorRegistry
    ) -> None:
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

    async def follow(self, delivery: Delivery) -> DeliveryReport:
        """Wait for a delivery that has begun, and keep its report."""
        try:
            report = self._unsaved[delivery.id] = await delivery.run()
        finally:
            del self._running[delivery.id]
        self._peak.set(report.peak_load)
        for user in report.users.values():
            self._served.labels("verified" if user.verified else "failed").inc()
            self._request_ended()
        return report

    def latest(self, limit: int) -> list[DeliveryReport]:
        """The newest first."""
        running = list(reversed(self._running.values()))[:limit]
        reports = [*(delivery.report() for delivery in running), *reversed(self._unsaved.values())]
        stored = self._database.query(
            "SELECT report FROM deliveries ORDER BY serial DESC LIMIT ?", limit
        )
        return (reports + [DeliveryReport.model_validate_json(row[0]) for row in stored])[:limit]

    def find(self, identifier: str) -> DeliveryReport:
        if identifier in self._running:
            return self._running[identifier].report()
        if identifier in self._unsaved:
            return self._unsaved[identifier]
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
        while True:
            await asyncio.sleep(_SAVING_SECONDS)
            self.save()

    def save(self) -> None:
        reports, self._unsaved = list(self._unsaved.values())[-_KEPT_REPORTS:], {}
        if not reports:
            return
        try:
            with self._database.transaction() as sql:
                for report in reports:
                    insert = "INSERT INTO deliveries (id, report) VALUES (?, ?)"
                    serial = sql.execute(insert, (report.id, report.model_dump_json())).lastrowid
                oldest = (serial or 0) - _KEPT_REPORTS
                sql.execute("DELETE FROM deliveries WHERE serial <= ?", (oldest,))
        except CodedCacheError as error:
            log.warning("The report was not kept: %s", error)
