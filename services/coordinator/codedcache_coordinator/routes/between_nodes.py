"""Routes that only the cluster's own nodes call. They are not part of the public API."""

from fastapi import APIRouter, Request, Response

from codedcache.web.app import json_response
from codedcache.wire import api
from codedcache.wire.nodes import Heartbeat, JobId, Outcome, StreamOrder, Ticket, Verdict, Welcome
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.deliveries import Deliveries
from codedcache_coordinator.placing import Placing


def router(nodes: Nodes, placing: Placing, deliveries: Deliveries) -> APIRouter:
    routes = APIRouter(tags=["between nodes (not public)"])

    @routes.post("/nodes")
    async def heartbeat(beat: Heartbeat, request: Request) -> Welcome:
        return nodes.hear(beat, operator=request.scope["operator"])

    @routes.get("/fills/{job}")
    async def fill_job(job: JobId, user: api.UserNumber) -> Response:
        return json_response(placing.job(job, user))

    @routes.post("/requests")
    async def enqueue(order: StreamOrder) -> Ticket:
        return await deliveries.enqueue(order)

    @routes.get("/requests/{request}")
    async def ticket(request: str) -> Ticket:
        return deliveries.request(request).ticket

    @routes.get("/requests/{request}/assignment")
    async def assignment(request: str) -> Response:
        """Answers once the request has been planned."""
        return json_response(await deliveries.assignment(request))

    @routes.post("/requests/{request}/outcome")
    async def outcome(request: str, body: Outcome) -> Verdict:
        return deliveries.hear(request, body)

    return routes
