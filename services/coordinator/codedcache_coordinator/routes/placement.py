"""Routes that fill the users' caches and say what they hold."""

from typing import Protocol

from fastapi import APIRouter

from codedcache.wire import api
from codedcache_coordinator.caching.placing import Placing


class Placer(Protocol):
    """What places: one half of a coordinator, or that and all the sites."""

    async def place(self, order: api.PlacementOrder) -> api.PlacementReport: ...

    async def report(self) -> api.PlacementReport: ...


def router(placing: Placing, placer: Placer) -> APIRouter:
    routes = APIRouter(tags=["placement"])

    @routes.post("/placement")
    async def place(order: api.PlacementOrder) -> api.PlacementReport:
        """Fill the users' caches. Only what they do not hold yet is sent.

        Every site does the same for its own users. The answer waits for those that are connected.
        """
        return await placer.place(order)

    @routes.get("/placement")
    async def describe_placement() -> api.PlacementReport:
        """The present placement, and which users hold it."""
        return await placer.report()

    @routes.get("/placement/users/{user}")
    async def list_segments(user: api.UserNumber) -> list[api.SegmentLog]:
        """The segment log's entries for one user."""
        return placing.segments(user)

    return routes
