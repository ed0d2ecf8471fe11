"""Routes that only the cluster's own nodes call. They are not part of the public API."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse

from codedcache.web.app import json_response
from codedcache.wire import api
from codedcache.wire.nodes import (
    Heartbeat,
    JobId,
    Outcome,
    Progress,
    StreamOrder,
    Ticket,
    Verdict,
    Welcome,
)
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.deliveries import Deliveries
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.placing import Placing


def router(
    nodes: Nodes, placing: Placing, deliveries: Deliveries, requests: OpenRequests
) -> APIRouter:
    routes = APIRouter(tags=["between nodes (not public)"])

    @routes.post("/nodes")
    async def heartbeat(beat: Heartbeat, request: Request) -> Welcome:
        return nodes.hear(beat, operator=request.scope["operator"])

    @routes.get("/fills/{job}")
    async def fill_job(job: JobId, user: api.UserNumber) -> Response:
        return json_response(placing.job(job, user))

    @routes.post("/requests")
    async def open_request(order: StreamOrder) -> Ticket:
        return await deliveries.stream(order)

    @routes.get("/requests/{request}")
    async def ticket(request: str) -> Ticket:
        return requests.find(request).ticket

    @routes.get("/requests/{request}/steps", response_class=StreamingResponse)
    async def steps(request: str) -> StreamingResponse:
        """The request's feed: a line of JSON for each step, as the rounds are issued."""
        return StreamingResponse(requests.find(request).feed(), media_type="application/x-ndjson")

    @routes.post("/requests/{request}/progress", status_code=204)
    async def progress(request: str, body: Progress) -> None:
        requests.find(request).progress(body)

    @routes.post("/requests/{request}/outcome")
    async def outcome(request: str, body: Outcome) -> Verdict:
        return requests.find(request).hear(body)

    return routes
