"""The coordinator's REST API."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import APIRouter, FastAPI, Query, Request, Response
from prometheus_client import CollectorRegistry, Gauge

from codedcache.web.app import BINARY_BODY, OPERATOR, create_app, json_response
from codedcache.wire import api
from codedcache.wire.nodes import Heartbeat, JobId, Outcome, StreamOrder, Ticket, Verdict, Welcome
from codedcache_coordinator import dashboard
from codedcache_coordinator.deliveries import Deliveries
from codedcache_coordinator.parts import Parts
from codedcache_coordinator.placing import Placing
from codedcache_coordinator.recovery import recover
from codedcache_coordinator.repair import Repair
from codedcache_coordinator.settings import Settings
from codedcache_coordinator.status import status
from codedcache_coordinator.uploads import Uploads

__all__ = ["Settings", "build"]


def build(settings: Settings, url: str) -> FastAPI:
    parts, metrics = Parts(settings), CollectorRegistry()
    placing, deliveries = Placing(parts), Deliveries(parts, metrics)
    Gauge("codedcache_files", "Files in the catalogue.", registry=metrics).set_function(
        lambda: len(parts.catalogue.slots)
    )
    Gauge("codedcache_servers_down", "Storage servers down.", registry=metrics).set_function(
        lambda: len(parts.nodes.down())
    )

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        for loop in (parts.janitor.run, placing.run, deliveries.run):
            parts.background.keep(loop)
        yield
        await parts.close()

    def unready() -> str | None:
        down = [parts.store.names[server] for server in sorted(parts.nodes.down())]
        return (
            f"These servers are down: {', '.join(down)}."
            if len(down) > parts.store.parity
            else None
        )

    app = create_app(
        "coordinator",
        settings.operator_secret,
        running=running,
        unready=unready,
        metrics=metrics,
        uploads=["/v1/files/"],
    )
    for router in (
        _file_routes(parts),
        _placement_routes(placing),
        _delivery_routes(deliveries),
        _operating_routes(parts),
        _node_routes(parts, placing, deliveries),
    ):
        app.include_router(router, prefix="/v1")
    app.include_router(dashboard.router)
    return app


def _file_routes(parts: Parts) -> APIRouter:
    router, catalogue = APIRouter(tags=["files"]), parts.catalogue
    uploads = Uploads(catalogue, parts.nodes, parts.janitor)

    @router.get("/files")
    async def list_files() -> list[api.FileInfo]:
        return catalogue.listing()

    @router.get("/files/{name:name}")
    async def describe_file(name: str) -> api.FileInfo:
        """A file's entry. Its bytes come from a user node, at /files/NAME."""
        return catalogue.info(catalogue.find(name))

    @router.put("/files/{name:name}", dependencies=OPERATOR, openapi_extra=BINARY_BODY)
    async def put_file(name: str, request: Request, weight: api.Weight = 1) -> api.FileInfo:
        """Store or replace a file. The answer comes once it and its parity are synced."""
        size = int(request.headers.get("content-length", 0))
        return await uploads.put(name, size, weight, request.stream())

    @router.delete("/files/{name:name}", dependencies=OPERATOR, status_code=204)
    async def delete_file(name: str) -> None:
        await uploads.remove(name)

    return router


def _placement_routes(placing: Placing) -> APIRouter:
    router = APIRouter(tags=["placement"])

    @router.post("/placement", dependencies=OPERATOR)
    async def place(order: api.PlacementOrder) -> api.PlacementReport:
        """Fill the users' caches. Only what they do not hold yet is sent."""
        return await placing.place(order)

    @router.get("/placement")
    async def describe_placement() -> api.PlacementReport:
        return await placing.report()

    @router.get("/placement/users/{user}")
    async def list_segments(user: api.UserNumber) -> list[api.SegmentLog]:
        """The segment log's entries for one user."""
        return placing.segments(user)

    return router


def _delivery_routes(deliveries: Deliveries) -> APIRouter:
    router = APIRouter(tags=["deliveries"])

    @router.post("/deliveries")
    async def deliver(order: api.DeliveryOrder) -> api.DeliveryReport:
        """Serve these requests in one delivery. Each user saves its file among its downloads.

        The answer comes when the last has ended. Look at each user's `verified`.
        """
        return await deliveries.deliver(order)

    @router.get("/deliveries")
    async def list_deliveries(
        limit: Annotated[int, Query(ge=1, le=200)] = 20,
    ) -> list[api.DeliveryReport]:
        """The latest deliveries, newest first."""
        return deliveries.reports(limit)

    @router.get("/deliveries/{delivery}")
    async def describe_delivery(delivery: JobId) -> api.DeliveryReport:
        return deliveries.report(delivery)

    @router.get("/deliveries/{delivery}/messages")
    async def list_messages(delivery: JobId) -> list[api.Message]:
        """Who was sent what, in the paper's notation. Only for a small, recent delivery."""
        return await deliveries.messages(delivery)

    @router.get("/window")
    async def describe_window() -> api.Window:
        return api.Window(seconds=deliveries.window)

    @router.put("/window", dependencies=OPERATOR)
    async def set_window(window: api.Window) -> api.Window:
        """Change how long streamed requests wait for each other, until the next restart."""
        deliveries.window = window.seconds
        return window

    return router


def _operating_routes(parts: Parts) -> APIRouter:
    router, repair = APIRouter(tags=["operating"]), Repair(parts)

    @router.get("/status")
    async def describe_cluster() -> api.Status:
        await parts.janitor.informed()
        return status(parts)

    @router.post("/scrub", dependencies=OPERATOR)
    async def scrub() -> api.ScrubReport:
        """Check every block on every server."""
        return await repair.scrub()

    @router.post("/servers/{server}/heal", dependencies=OPERATOR)
    async def heal(server: str) -> api.HealReport:
        """Rebuild what is damaged or missing on a server."""
        return await repair.heal(server)

    @router.post("/recovery", dependencies=OPERATOR)
    async def recover_catalogue() -> api.RecoveryReport:
        """Rebuild the catalogue from the storage servers."""
        return await recover(parts)

    return router


def _node_routes(parts: Parts, placing: Placing, deliveries: Deliveries) -> APIRouter:
    router = APIRouter(tags=["between nodes (not public)"])

    @router.post("/nodes")
    async def heartbeat(beat: Heartbeat, request: Request) -> Welcome:
        return parts.nodes.hear(beat, operator=request.scope["operator"])

    @router.get("/fills/{job}")
    async def fill_job(job: JobId, user: api.UserNumber) -> Response:
        return json_response(placing.job(job, user))

    @router.post("/requests")
    async def enqueue(order: StreamOrder) -> Ticket:
        return await deliveries.enqueue(order)

    @router.get("/requests/{request}")
    async def ticket(request: str) -> Ticket:
        return deliveries.request(request).ticket

    @router.get("/requests/{request}/assignment")
    async def assignment(request: str) -> Response:
        """Answers once the request has been planned."""
        return json_response(await deliveries.assignment(request))

    @router.post("/requests/{request}/outcome")
    async def outcome(request: str, body: Outcome) -> Verdict:
        return deliveries.hear(request, body)

    return router
