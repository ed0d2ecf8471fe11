"""The application that every service starts from: tokens, errors, health and metrics."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from importlib.metadata import version
from typing import Any, TypeVar

from fastapi import Depends, FastAPI, Request, Response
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

from codedcache.errors import (
    CodedCacheError,
    DamageError,
    NotFoundError,
    UnavailableError,
    UsageError,
)
from codedcache.web.gate import Gate, operator_only, problem_response
from codedcache.web.logs import log
from codedcache.wire.problems import Problem, invalid

VERSION = version("codedcache")
OPERATOR = [Depends(operator_only)]
"""The dependencies of a route that the users' token may not call."""
BINARY = "application/octet-stream"
BINARY_BODY = {
    "requestBody": {"content": {BINARY: {"schema": {"type": "string", "format": "binary"}}}}
}
_RESTART_SECONDS = 1
Result = TypeVar("Result")
Model = TypeVar("Model", bound=BaseModel)


class _AnyName(PathConvertor):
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
    uploads: Collection[str] = (),
) -> FastAPI:
    """`running` is entered while the service serves. `unready` says why it cannot work yet."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        async with running():
            yield

    app = _Service(
        title=f"codedcache {title}",
        version=VERSION,
        lifespan=lifespan,
        redoc_url=None,
        responses={"4XX": {"model": Problem}, "5XX": {"model": Problem}},
    )
    ProcessCollector(registry=metrics)
    counter = Counter("codedcache_responses", "HTTP responses.", ["status"], registry=metrics)
    app.add_middleware(Gate, token=token, uploads=uploads, counter=counter)
    for kind in (CodedCacheError, RequestValidationError, HTTPException, ClientDisconnect):
        app.add_exception_handler(kind, _explain)

    @app.get("/health/live", tags=["health"])
    async def live() -> dict[str, bool]:
        """Answers as long as the process does."""
        return {"live": True}

    @app.get("/health/ready", tags=["health"])
    async def ready() -> dict[str, bool]:
        """Answers 503, with the reason, until the node can do its work."""
        if reason := unready():
            raise UnavailableError(reason)
        return {"ready": True}

    @app.get("/metrics", tags=["health"], response_class=Response)
    async def prometheus() -> Response:
        """Counters in Prometheus's text format."""
        return Response(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)

    return app


class _Service(FastAPI):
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
        kind = NotFoundError if error.status_code == 404 else UsageError
        response = problem_response(kind(f"{error.detail}; /docs lists the routes."))
        response.status_code = error.status_code
        response.headers.update(error.headers or {})
        return response
    if not isinstance(error, CodedCacheError):
        error = UsageError("The connection closed before the body was complete.")
    ours = error.status >= 500 or isinstance(error, DamageError)
    if ours and not request.scope["path"].startswith("/health/"):
        log.warning("%s", error)
    return problem_response(error)


async def read_body(request: Request, model: type[Model]) -> Model:
    """Parse a large body straight from its JSON, which FastAPI's own way does not do."""
    try:
        return model.model_validate_json(await request.body())
    except ValidationError as error:
        raise invalid(error.errors()) from None


def json_response(body: BaseModel) -> Response:
    return Response(body.model_dump_json(), media_type="application/json")


class Background:
    """Tasks that outlive the request that starts them, and end with the service."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[object]] = set()

    def start(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        return task

    def keep(self, loop: Callable[[], Coroutine[Any, Any, object]]) -> None:
        """Run a loop that the node cannot do without, and start it again whenever it fails."""

        async def forever() -> None:
            while True:
                await asyncio.wait([self.start(loop())])
                await asyncio.sleep(_RESTART_SECONDS)

        self.start(forever())

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _ended(self, task: asyncio.Task[object]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.warning("%s", error, exc_info=None if isinstance(error, CodedCacheError) else error)
