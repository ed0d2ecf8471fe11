"""The application that every service starts from: tokens, errors, health and metrics."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from importlib.metadata import version
from typing import Any, TypeVar

import anyio
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    ProcessCollector,
    generate_latest,
)
from pydantic import BaseModel, ValidationError
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import compile_path
from starlette.types import Receive, Scope, Send

from codedcache.errors import (
    CodedCacheError,
    DamageError,
    NotFoundError,
    UnavailableError,
    UsageError,
)
from codedcache.web.clock import keep_time
from codedcache.web.fronts import Door, Endpoint
from codedcache.web.gate import CUT_SHORT, Gate, error_response, problem_response
from codedcache.web.logs import log
from codedcache.web.paths import redirect
from codedcache.web.rules import Rule
from codedcache.web.supervisor import keep_notifying
from codedcache.web.viewer import add_viewer
from codedcache.wire.nodes import BOOT, STOPPING
from codedcache.wire.problems import Problem, invalid
from codedcache.wire.versions import PROTOCOL, Party

VERSION = version("codedcache")
BETWEEN_NODES = "between nodes (not public)"
"""The tag of the routes that only the cluster's own nodes call."""
BINARY = "application/octet-stream"
BINARY_BODY = {
    "requestBody": {"content": {BINARY: {"schema": {"type": "string", "format": "binary"}}}}
}
Model = TypeVar("Model", bound=BaseModel)


class _AnyName(PathConvertor):
    """A part of a route's path that matches any file's name."""

    regex = "(?s:.+)"


# Starlette's own `path` stops at a line break, which a file's name may hold.
register_url_convertor("name", _AnyName())


def create_app(
    title: str,
    token: str,
    *,
    running: Callable[[], AbstractAsyncContextManager[object]],
    unready: Callable[[], str | None],
    metrics: CollectorRegistry,
    rules: Sequence[Rule] = (),
    boot: str = "",
    door: Door | None = None,
    hand_over: Callable[[], Awaitable[None]] | None = None,
) -> "Service":
    """A service with tokens, errors, health and metrics, to which a node adds its routes.

    `running` is entered while the service serves. `unready` says why it cannot work yet. `boot`
    tells this process from any other that has had its name or its address. `rules` say who may send
    what to its routes, and a `door` lets in readers. `hand_over` is what the node does about its
    own work when it is told to stop.
    """

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        # Starlette streams through anyio, which loads its backend on first use. By then the
        # process may have no descriptor left to read it with.
        await anyio.sleep(0)
        clock = asyncio.create_task(keep_time())
        async with running():
            notifier = asyncio.create_task(keep_notifying(problem))
            yield
            notifier.cancel()
        clock.cancel()

    def problem() -> str | None:
        return STOPPING if app.gate.callers.stopping else unready()

    app = Service(
        title=f"codedcache {title}",
        version=VERSION,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        # Starlette's own redirect has a whole URL, which is wrong behind a proxy.
        redirect_slashes=False,
        servers=[{"url": "."}],
        responses={"4XX": {"model": Problem}, "5XX": {"model": Problem}},
    )
    app.hand_over = hand_over
    add_viewer(app)
    ProcessCollector(registry=metrics)
    counter = Counter("codedcache_responses", "HTTP responses.", ["status"], registry=metrics)
    own = Party(title if " " in title else f"the {title}", PROTOCOL, VERSION)
    app.gate = Gate(app.dispatch, own, token, rules, counter, door)
    for kind in (CodedCacheError, RequestValidationError, HTTPException, ClientDisconnect):
        app.add_exception_handler(kind, _explain)

    @app.get("/health/live", tags=["health"])
    async def live(response: Response) -> dict[str, bool]:
        """Answers as long as the process does."""
        response.headers[BOOT] = boot
        return {"live": True}

    @app.get("/health/ready", tags=["health"])
    async def ready() -> dict[str, bool]:
        """Answers 503, with the reason, until the node can do its work."""
        if reason := problem():
            raise UnavailableError(reason)
        return {"ready": True}

    @app.get("/metrics", tags=["health"], response_class=Response)
    async def prometheus() -> Response:
        """Counters in Prometheus's text format."""
        return Response(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)

    return app


class Service(FastAPI):
    """A FastAPI application behind the gate, with a short way to the routes that every step calls.

    FastAPI's routing, middleware and parsing take longer than the whole work of such a *bare*
    route. So its endpoint gets the request straight from the gate, and checks it itself.
    """

    gate: Gate
    hand_over: Callable[[], Awaitable[None]] | None

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._bare: list[tuple[str, re.Pattern[str], Endpoint]] = []

    def add_bare_route(
        self, method: str, path: str, endpoint: Endpoint, forms: Mapping[str, str]
    ) -> None:
        """A route between nodes. `forms` has a pattern for each of the path's parts, for /docs."""
        self._bare.append((method, compile_path(path)[0], endpoint))
        parameters = [
            {"name": n, "in": "path", "required": True, "schema": {"type": "string", "pattern": p}}
            for n, p in forms.items()
            if f"{{{n}}}" in path
        ]
        described: dict[str, Any] = {"openapi_extra": {"parameters": parameters}}
        described |= {"methods": [method], "tags": [BETWEEN_NODES], "response_class": Response}
        self.router.add_api_route(path, endpoint, **described)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.gate(scope, receive, send)

    async def drain(self) -> None:
        """Take no new work, and return when that in hand has been finished or handed over."""
        self.gate.callers.stopping = True
        if self.hand_over:
            await self.hand_over()
        await self.gate.callers.clients_done()

    async def dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        front = scope.get("front")
        if not (endpoint := front.answer if front else self._bare_endpoint(scope)):
            await super().__call__(scope, receive, send)
            return
        request = Request(scope, receive)
        try:
            response = await endpoint(request)
        except (CodedCacheError, ClientDisconnect) as error:
            response = await _explain(request, error)
        await response(scope, receive, send)

    def _bare_endpoint(self, scope: Scope) -> Endpoint | None:
        for method, pattern, endpoint in self._bare:
            if method == scope.get("method") and (match := pattern.fullmatch(scope["path"])):
                scope["path_params"] = match.groupdict()
                return endpoint
        return None

    def openapi(self) -> dict[str, Any]:
        schema = super().openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}]
        for path in ("/health/live", "/health/ready"):
            schema["paths"][path]["get"]["security"] = []
        return schema


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = invalid(error.errors())
    elif isinstance(error, HTTPException):
        path = request.scope["raw_path"].decode("latin-1").split("/")
        if error.status_code == 404 and not path[-1] and any(path[-2:]):
            return redirect(request.scope, f"../{path[-2]}")
        kind = NotFoundError if error.status_code == 404 else UsageError
        response = problem_response(kind(f"{error.detail}; /docs lists the routes."))
        response.status_code = error.status_code
        response.headers.update(error.headers or {})
        return response
    if not isinstance(error, CodedCacheError):
        error = UsageError(CUT_SHORT)
    ours = error.status >= 500 or isinstance(error, DamageError)
    if ours and not request.scope["path"].startswith("/health/"):
        log.warning("%s", error)
    return error_response(request.scope, error)


async def read_body(request: Request, model: type[Model]) -> Model:
    """Parse a large body straight from its JSON, which FastAPI's own way does not do."""
    try:
        return model.model_validate_json(await request.body())
    except ValidationError as error:
        raise invalid(error.errors()) from None


def json_response(body: BaseModel) -> Response:
    return Response(body.model_dump_json(), media_type="application/json")
