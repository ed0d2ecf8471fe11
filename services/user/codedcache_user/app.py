"""A user node's routes.

The coordinator only names a piece of work, and the node then asks the coordinator what it is. So
the users' token, which is all that a user node holds, cannot make it change anything.
"""

import asyncio
import os
import time
from collections import defaultdict
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

from fastapi import FastAPI, Request
from fastapi import Path as PathParameter
from fastapi.responses import FileResponse
from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import ConflictError, NotFoundError, UnavailableError
from codedcache.names import url_path
from codedcache.web.app import BETWEEN_NODES, BINARY, create_app
from codedcache.web.logs import working_on
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import CacheState, JobId, Ticket
from codedcache_user.filling import fill
from codedcache_user.library import RULES, library_routes
from codedcache_user.node import Settings, UserNode
from codedcache_user.receiving import Reception, Verified
from codedcache_user.sharing import add_sharing_routes

__all__ = ["Settings", "build"]


def build(settings: Settings, url: str) -> FastAPI:
    metrics = CollectorRegistry()
    node = UserNode(settings, url, metrics)
    saved = Counter("codedcache_saved_bytes", "Files saved to downloads.", registry=metrics)
    filling: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
    app = create_app(
        f"user {settings.name}",
        node.token,
        running=partial(node.member.running, node.budget.run, node.keep_looking),
        unready=node.member.unready,
        metrics=metrics,
        rules=RULES,
        boot=node.member.boot,
    )
    add_sharing_routes(app, node)
    app.include_router(library_routes(node))

    @app.post("/v1/users/{user}/fills/{job}", tags=[BETWEEN_NODES])
    async def fill_cache(user: int, job: JobId) -> CacheState:
        """Fill the cache as the coordinator's job says, and answer when that is done."""
        working_on(job)
        async with filling[node.user(user)]:
            return CacheState(cache_bytes=await fill(node, user, job))

    @app.post("/v1/users/{user}/requests/{request}", tags=[BETWEEN_NODES], status_code=204)
    async def download(
        user: int, request: Annotated[str, PathParameter(pattern="^[0-9a-f]{32}$")]
    ) -> None:
        """Save the file of one of the coordinator's requests, and answer when that is done."""
        ticket = Ticket.model_validate_json(await node.ask("GET", f"/requests/{request}"))
        if ticket.user != node.user(user) or request in node.progress:
            raise ConflictError(f"Request {request} is not waiting for user {user}.")
        async with AsyncExitStack() as stack:
            append = await stack.enter_async_context(node.downloads.saving(ticket))
            last = time.monotonic()

            async def save(verified: Verified) -> None:
                nonlocal last
                await append(verified.chunks)
                saved.inc(size := sum(map(len, verified.chunks)))
                now = time.monotonic()
                node.served, node.waited, last = node.served + size, node.waited + now - last, now

            await Reception(node, ticket).run(save, stack.aclose)

    @app.get("/v1/users/{user}/downloads/{name:name}", tags=["files"], response_class=FileResponse)
    async def downloaded(user: int, name: str, request: Request) -> FileResponse:
        """A file that a delivery saved here."""
        path = node.downloads.path(node.user(user), name)
        reading = node.member.disk.reading
        if not (facts := await reading.run(partial(_facts, path))):
            # It was saved under its name in the catalogue, which may be in another Unicode form.
            with suppress(NotFoundError, UnavailableError):
                reply = await node.ask("GET", f"/files/{url_path(name)}")
                path = node.downloads.path(user, FileInfo.model_validate_json(reply).name)
                facts = await reading.run(partial(_facts, path))
        if not facts:
            raise NotFoundError(
                f"User {user} has no download {name!r}, or has dropped it for room; deliver it."
            )
        return _undated(FileResponse(path, media_type=BINARY, stat_result=facts), request)

    return app


def _facts(path: Path) -> os.stat_result | None:
    with suppress(FileNotFoundError):
        return path.stat() if path.is_file() else None
    return None


def _undated(response: FileResponse, request: Request) -> FileResponse:
    """Leave a download only its entity tag, since two versions may be saved within one second."""
    del response.headers["Last-Modified"]
    same = request.headers.get("if-range") in (None, response.headers["ETag"])
    dropped = (b"if-range",) if same else (b"if-range", b"range")
    request.scope["headers"] = [field for field in request.headers.raw if field[0] not in dropped]
    return response
