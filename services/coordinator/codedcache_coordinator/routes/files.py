"""Routes that list, store and delete files."""

from collections.abc import AsyncIterable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from codedcache.web.app import BETWEEN_NODES, BINARY_BODY
from codedcache.web.conditions import check_change, is_unchanged, validators
from codedcache.wire import api
from codedcache.wire.nodes import FolderListing
from codedcache_coordinator.caching.usage import Usage
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.storing.uploads import Uploads

Measured = AbstractAsyncContextManager[tuple[int, AsyncIterable[bytes]]]


def reading_router(catalogue: Catalogue, usage: Usage) -> APIRouter:
    """The routes that a site has too."""
    routes = APIRouter()

    @routes.get("/files", tags=["files"])
    async def list_files(
        prefix: str = "", most_read: Annotated[int | None, Query(ge=1)] = None
    ) -> list[api.FileInfo]:
        """The files whose names begin with `prefix`; or so many of those as are read the most."""
        names = usage.most_read(prefix, most_read) if most_read else catalogue.names(prefix)
        return [usage.added(catalogue.info(catalogue.slots[name])) for name in names]

    @routes.get("/folder", tags=[BETWEEN_NODES])
    async def list_folder(prefix: str = "") -> FolderListing:
        """The files and folders directly under `prefix`, which is empty or ends with a slash."""
        return catalogue.folder(prefix)

    @routes.get("/files/{name:name}", tags=["files"], response_model=api.FileInfo)
    async def describe_file(name: str, request: Request) -> Response:
        """A file's entry. Its bytes come from a user node, at /files/NAME."""
        info = catalogue.info(catalogue.find(name))
        if is_unchanged(request.headers, info):
            return Response(status_code=304, headers=validators(info))
        return _entry(usage.added(info))

    return routes


def router(
    catalogue: Catalogue,
    usage: Usage,
    uploads: Uploads,
    measured: Callable[[AsyncIterable[bytes]], Measured],
) -> APIRouter:
    routes = reading_router(catalogue, usage)
    change: dict[str, Any] = {"tags": ["files"], "response_model": api.FileInfo}

    @routes.put("/files/{name:name}", openapi_extra=BINARY_BODY, **change)
    async def put_file(
        name: str,
        request: Request,
        weight: api.Weight | None = None,
        modified: api.Time | None = None,
    ) -> Response:
        """Store or replace a file. The answer comes once it and its parity are synced.

        The preconditions of RFC 9110 are judged against the file that is there.
        """
        check = partial(check_change, request.headers)
        body: Measured = nullcontext(
            (int(request.headers.get("content-length", 0)), request.stream())
        )
        if "transfer-encoding" in request.headers:
            # A name that cannot be stored is refused before the whole body has been saved.
            uploads.vet(name, check)
            body = measured(request.stream())
        async with body as (size, chunks):
            given = api.FileChange(weight=weight, modified=modified)
            return _entry(await uploads.put(name, size, given, chunks, check))

    @routes.patch("/files/{name:name}", **change)
    async def amend_file(name: str, given: api.FileChange, request: Request) -> Response:
        """Change a file's weight or modification time. The caches stay valid."""
        return _entry(await uploads.amend(name, given, partial(check_change, request.headers)))

    @routes.delete("/files/{name:name}", tags=["files"], status_code=204)
    async def delete_file(name: str, request: Request) -> None:
        """Delete a file. Requests for it that are open go on, and any further one fails."""
        await uploads.remove(name, partial(check_change, request.headers))

    return routes


def _entry(info: api.FileInfo) -> Response:
    # The validators are those of the file's content, so a cache must not keep the entry by them.
    headers = validators(info) | {"Cache-Control": "no-store"}
    return Response(info.model_dump_json(), headers=headers, media_type="application/json")
