"""A user node's routes.

The coordinator only names a piece of work, and the node then asks the coordinator what it is. So
the users' token, which is all that a user node holds, cannot make it change anything.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, BinaryIO

from fastapi import FastAPI
from fastapi import Path as PathParameter
from fastapi.responses import FileResponse
from prometheus_client import CollectorRegistry, Counter

from codedcache.disk import naming_full_disk, replacing
from codedcache.errors import ConflictError, NotFoundError
from codedcache.names import check_name
from codedcache.web.app import BINARY, create_app
from codedcache.web.logs import working_on
from codedcache.wire.nodes import CacheState, JobId, Ticket
from codedcache_user.filling import fill
from codedcache_user.library import library_routes
from codedcache_user.receiving import Reception, Verified
from codedcache_user.site import Settings, Site

__all__ = ["Settings", "build"]


def build(settings: Settings, url: str) -> FastAPI:
    site, metrics = Site(settings, url), CollectorRegistry()
    saved = Counter("codedcache_saved_bytes", "Files saved to downloads.", registry=metrics)
    filling: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
    app = create_app(
        f"user {settings.name}",
        site.token,
        running=site.member.running,
        unready=site.member.unready,
        metrics=metrics,
    )
    app.include_router(library_routes(site))

    @app.post("/v1/users/{user}/fills/{job}", tags=["work"])
    async def fill_cache(user: int, job: JobId) -> CacheState:
        """Fill the cache as the coordinator's job says, and answer when that is done."""
        working_on(job)
        async with filling[site.user(user)]:
            return CacheState(cache_bytes=await fill(site, user, job))

    @app.post("/v1/users/{user}/requests/{request}", tags=["work"], status_code=204)
    async def download(
        user: int, request: Annotated[str, PathParameter(pattern="^[0-9a-f]{32}$")]
    ) -> None:
        """Save the file of one of the coordinator's requests, and answer when that is done."""
        ticket = Ticket.model_validate_json(await site.ask("GET", f"/requests/{request}"))
        if ticket.user != site.user(user) or request in site.progress:
            raise ConflictError(f"Request {request} is not waiting for user {user}.")
        with ExitStack() as stack:
            file, last = stack.enter_context(_saving(site, ticket)), time.monotonic()

            async def save(verified: Verified) -> None:
                nonlocal last
                with naming_full_disk(f"user {user}"):
                    size = sum(map(file.write, verified.chunks))
                saved.inc(size)
                now = time.monotonic()
                site.served, site.waited, last = site.served + size, site.waited + now - last, now

            await Reception(site, ticket).run(save, stack.close)

    @app.get("/v1/users/{user}/downloads/{name:name}", tags=["work"], response_class=FileResponse)
    async def downloaded(user: int, name: str) -> FileResponse:
        """A file that a delivery saved here."""
        path = _download_path(site, site.user(user), name)
        if not path.is_file():
            raise NotFoundError(f"User {user} has not downloaded {name!r}; deliver it first.")
        return FileResponse(path, media_type=BINARY)

    return app


def _download_path(site: Site, user: int, name: str) -> Path:
    return site.folders[user] / "downloads" / check_name(name)


@contextmanager
def _saving(site: Site, ticket: Ticket) -> Iterator[BinaryIO]:
    path = _download_path(site, ticket.user, ticket.file.name)
    staging = site.caches[ticket.user].staging
    try:
        with (
            naming_full_disk(f"user {ticket.user}"),
            replacing(path, staging=staging, sync=False) as file,
        ):
            yield file
    except (FileExistsError, IsADirectoryError, NotADirectoryError):
        raise ConflictError(
            f"An older download of user {ticket.user} is in the way of {path}; remove it."
        ) from None
