"""Routes that fill the users' caches and say what they hold."""

from fastapi import APIRouter

from codedcache.wire import api
from codedcache_coordinator.caching.placing import Placing


def router(placing: Placing) -> APIRouter:
    routes = APIRouter(tags=["placement"])

    @routes.post("/placement")
    async def place(order: api.PlacementOrder) -> api.PlacementReport:
        """Fill the users' caches. Only what they do not hold yet is sent."""
        return await placing.place(order)

    @routes.get("/placement")
    async def describe_placement() -> api.PlacementReport:
        """The present placement, and which users hold it."""
        return await placing.report()

    @routes.get("/placement/users/{user}")
    async def list_segments(user: api.UserNumber) -> list[api.SegmentLog]:
        """The segment log's entries for one user."""
        return placing.segments(user)

    return routes
