"""Routes that show the cluster's health and restore it."""

from collections.abc import Awaitable, Callable

from fastapi import APIRouter

from codedcache.wire import api
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.repair import Repair


def router(
    janitor: Janitor,
    repair: Repair,
    status: Callable[[], api.Status],
    recover: Callable[[], Awaitable[api.RecoveryReport]],
) -> APIRouter:
    routes = APIRouter(tags=["operating"])

    @routes.get("/status")
    async def describe_cluster() -> api.Status:
        """The store's health, every node's state, and the work that is under way."""
        await janitor.informed()
        return status()

    @routes.post("/scrub")
    async def scrub() -> api.ScrubReport:
        """Check every block on every server."""
        return await repair.scrub()

    @routes.post("/servers/{server}/heal")
    async def heal(server: str) -> api.HealReport:
        """Rebuild what is damaged or missing on a server."""
        return await repair.heal(server)

    @routes.post("/recovery")
    async def recover_catalogue() -> api.RecoveryReport:
        """Rebuild the catalogue from the storage servers."""
        return await recover()

    return routes
