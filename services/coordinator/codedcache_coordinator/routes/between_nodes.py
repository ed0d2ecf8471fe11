"""Routes that only the cluster's own nodes call. They are not part of the public API.

Those under /requests carry a read, which the docstring of `delivering` follows.
"""

from collections.abc import AsyncIterator, Awaitable, Callable

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from codedcache.web.app import BETWEEN_NODES, Service, json_response, read_body
from codedcache.web.paths import UNBUFFERED
from codedcache.web.serving import mark_endless
from codedcache.wire import api
from codedcache.wire.nodes import (
    Culprits,
    Enrolment,
    Heartbeat,
    JobId,
    Outcome,
    Progress,
    Result,
    StreamOrder,
    Welcome,
)
from codedcache_coordinator.caching.dispatch import Dispatcher
from codedcache_coordinator.cluster.admission import AnyHeartbeat
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.roster import Roster
from codedcache_coordinator.delivering.deliveries import Deliveries
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.rounds import Rounds


class Feed(StreamingResponse):
    """Lines of JSON, for as long as both ends run."""

    def __init__(self, lines: AsyncIterator[bytes]) -> None:
        super().__init__(lines, headers=UNBUFFERED, media_type="application/x-ndjson")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        mark_endless(scope)
        await super().__call__(scope, receive, send)


def add_request_routes(app: Service, deliveries: Deliveries, requests: OpenRequests) -> None:
    """These are called for every request, or for each of its steps, and skip FastAPI's handling."""

    async def open_request(request: Request) -> Response:
        """Take a StreamOrder for a range of a file, and answer with the request's Ticket."""
        return json_response(await deliveries.stream(await read_body(request, StreamOrder)))

    async def ticket(request: Request) -> Response:
        """The Ticket of a request that a delivery has opened for a user."""
        found = requests.find(request.path_params["request"]).ticket
        delivery = requests.deliveries.get(found.id)
        return json_response(found.model_copy(update={"delivery": delivery.id if delivery else ""}))

    async def steps(request: Request) -> Response:
        """The request's feed: a line of JSON for each step, as the rounds are issued."""
        return Feed(requests.find(request.path_params["request"]).feed())

    async def outcome(request: Request) -> Response:
        """Take the Outcome of an attempt, and answer with the Verdict on whether to try again."""
        body = await read_body(request, Outcome)
        return json_response(requests.find(request.path_params["request"]).hear(body))

    async def progress(request: Request) -> Response:
        """Take a Progress, which a user's node sends after each step."""
        body = await read_body(request, Progress)
        requests.find(request.path_params["request"]).progress(body)
        return Response(status_code=204)

    for method, path, endpoint in (
        ("POST", "/{request}/progress", progress),
        ("POST", "", open_request),
        ("GET", "/{request}", ticket),
        ("GET", "/{request}/steps", steps),
        ("POST", "/{request}/outcome", outcome),
    ):
        app.add_bare_route(method, f"/v1/requests{path}", endpoint, {"request": "^.+$"})


def router(
    hear: Callable[[Heartbeat, bool], Awaitable[Welcome]],
    roster: Roster,
    commands: Commands,
    fills: Dispatcher,
    requests: OpenRequests,
    rounds: Rounds,
) -> APIRouter:
    routes = APIRouter(tags=[BETWEEN_NODES])

    @routes.post("/nodes")
    async def heartbeat(beat: AnyHeartbeat, request: Request) -> Welcome:
        """Join the cluster, or stay in it."""
        return await hear(beat, request.scope["operator"])

    @routes.post("/enrolments")
    async def enrol(enrolment: Enrolment) -> int:
        """Get the number of a user that has only a name."""
        return await roster.enrol(enrolment.label)

    @routes.get("/commands/{boot}", response_class=StreamingResponse)
    async def command_feed(boot: str, user: api.UserNumber) -> StreamingResponse:
        """A user node's feed: a line of JSON for each piece of work that it is to do."""
        return Feed(commands.feed(str(user), boot))

    @routes.post("/commands/{boot}/{command}", status_code=204)
    async def command_result(boot: str, command: JobId, result: Result) -> None:
        """Say how a piece of work has ended."""
        commands.hear(boot, command, result)

    @routes.get("/fills/{job}")
    async def fill_job(job: JobId, user: api.UserNumber) -> Response:
        """What a user that has been told to fill its cache is to fetch."""
        return json_response(fills.job(job, user))

    @routes.get("/plans/{job}")
    async def shared_plan(job: JobId) -> Response:
        """A plan, for a neighbour that has been asked for one of its bundles."""
        return json_response(rounds.shared_plan(job))

    @routes.post("/requests/{request}/culprits", status_code=204)
    async def culprits(request: str, body: Culprits) -> None:
        """Name the neighbours that turn out to have sent wrong bytes."""
        requests.find(request).convict(body)

    return routes
