"""Routes for the files that the operator wants at every site."""

from collections.abc import Callable

from fastapi import APIRouter

from codedcache.wire import api
from codedcache_coordinator.caching.pins import Pins


def reading_router(statuses: Callable[[], list[api.PinStatus]]) -> APIRouter:
    """The route that a site has too."""
    routes = APIRouter(tags=["placement"])

    @routes.get("/pins")
    async def list_pins() -> list[api.PinStatus]:
        """The pins, each with how much of it has arrived."""
        return statuses()

    return routes


def router(pins: Pins, statuses: Callable[[], list[api.PinStatus]]) -> APIRouter:
    routes = reading_router(statuses)

    @routes.put("/pins/{name:name}")
    async def pin(name: str) -> api.PinStatus:
        """Have every site fetch a file, or a folder with all that is or will be in it, and keep it.

        A name that ends with a slash is a folder's, which need not exist yet.
        """
        pinned = await pins.add(name)
        return next(status for status in statuses() if status.name == pinned)

    @routes.delete("/pins/{name:name}", status_code=204)
    async def unpin(name: str) -> None:
        """Remove a pin. Its files then stay cached for as long as they are read."""
        await pins.remove(name)

    return routes
