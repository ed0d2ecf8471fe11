"""Routes that order deliveries and report on them."""

from typing import Annotated

from fastapi import APIRouter, Query

from codedcache.wire import api
from codedcache.wire.nodes import JobId
from codedcache.wire.traffic import LONGEST_PERIOD, TrafficReport
from codedcache_coordinator.delivering.deliveries import Deliveries
from codedcache_coordinator.delivering.reports import Reports
from codedcache_coordinator.delivering.traffic import TrafficWatch


def router(deliveries: Deliveries, reports: Reports, traffic: TrafficWatch) -> APIRouter:
    routes = APIRouter(tags=["deliveries"])

    @routes.post("/deliveries")
    async def deliver(order: api.DeliveryOrder) -> api.DeliveryReport:
        """Serve these requests in one delivery. Each user saves its file among its downloads.

        The answer comes when the last has ended. Look at each user's `verified`.
        """
        return await deliveries.deliver(order)

    @routes.get("/deliveries")
    async def list_deliveries(
        limit: Annotated[int, Query(ge=1, le=200)] = 20,
    ) -> list[api.DeliveryReport]:
        """The latest deliveries, newest first."""
        return await reports.latest(limit)

    @routes.get("/deliveries/{delivery}")
    async def describe_delivery(delivery: JobId) -> api.DeliveryReport:
        """The report of a delivery that is under way, or among the last 200."""
        return await reports.find(delivery)

    @routes.get("/deliveries/{delivery}/messages")
    async def list_messages(delivery: JobId) -> list[api.Message]:
        """Who was sent what, in the paper's notation. Only for a small, recent delivery."""
        return await reports.messages(delivery)

    @routes.get("/traffic")
    async def describe_traffic(
        seconds: Annotated[float, Query(ge=1, le=LONGEST_PERIOD)] = 600,
    ) -> TrafficReport:
        """The open requests, each link's rate, and what the last `seconds` have saved."""
        return traffic.report(seconds)

    @routes.get("/window")
    async def describe_window() -> api.Window:
        """How long streamed requests wait for each other."""
        return api.Window(seconds=deliveries.window)

    @routes.put("/window")
    async def set_window(window: api.Window) -> api.Window:
        """Change how long streamed requests wait for each other, until the next restart."""
        deliveries.window = window.seconds
        return window

    return routes
