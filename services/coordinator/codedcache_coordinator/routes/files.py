"""Routes that list, store, rename and delete files."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial
from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import TypeAdapter, ValidationError

from codedcache.errors import UsageError
from codedcache.limits import PAGE_ENTRIES
from codedcache.web.app import BETWEEN_NODES, BINARY_BODY, json_response
from codedcache.web.conditions import check_change, is_unchanged, validators
from codedcache.wire import api
from codedcache.wire.groups import Group, Inquiry, Member, Stored, Switch
from codedcache.wire.nodes import FileEntry, FolderListing, KeyListing
from codedcache.wire.problems import Problem, invalid
from codedcache_coordinator.caching.usage import Usage
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.storing.uploads import Uploads

Measured = AbstractAsyncContextManager[tuple[int, AsyncIterable[bytes]]]
_ENTRIES = TypeAdapter(list[api.FileInfo])
_Page = Annotated[int, Query(ge=1, le=PAGE_ENTRIES)]


def reading_router(catalogue: Catalogue, usage: Usage) -> APIRouter:
    """The routes that a site has too."""
    routes = APIRouter()

    def entries(names: list[str]) -> bytes:
        infos = [usage.added(catalogue.info(catalogue.slots[name])) for name in names]
        return _ENTRIES.dump_json(infos)

    async def all_pages(prefix: str, after: str) -> AsyncIterator[bytes]:
        opening = b"["
        while names := catalogue.index.starting(prefix, after, PAGE_ENTRIES):
            yield opening + entries(names)[1:-1]
            opening, after = b",", names[-1]
            await asyncio.sleep(0)
        yield b"]" if opening == b"," else b"[]"

    @routes.get("/files", tags=["files"], response_model=list[api.FileInfo])
    async def list_files(
        prefix: str = "",
        most_read: Annotated[int | None, Query(ge=1)] = None,
        after: str = "",
        limit: Annotated[int | None, Query(ge=1, le=PAGE_ENTRIES)] = None,
    ) -> Response:
        """The files whose names begin with `prefix`; or so many of those as are read the most.

        With `limit` the answer is one page, and the next begins `after` its last name.
        """
        if most_read:
            names = usage.most_read(prefix, most_read)
        else:
            names = catalogue.index.starting(prefix, after, limit or PAGE_ENTRIES)
        if most_read or limit or len(names) < PAGE_ENTRIES:
            return Response(entries(names), media_type="application/json")
        return StreamingResponse(all_pages(prefix, after), media_type="application/json")

    @routes.get("/folder", tags=[BETWEEN_NODES], response_model=FolderListing)
    async def list_folder(
        prefix: str = "", after: str = "", limit: _Page = PAGE_ENTRIES
    ) -> Response:
        """A page of what lies directly under `prefix`, which is empty or ends with a slash."""
        return json_response(catalogue.folder(prefix, after, limit))

    @routes.get("/keys", tags=[BETWEEN_NODES], response_model=KeyListing)
    async def list_keys(
        prefix: str = "",
        delimiter: str = "",
        after: str = "",
        within: str = "",
        limit: _Page = PAGE_ENTRIES,
    ) -> Response:
        """A page of the names that begin with `prefix` and `within`, cut short at a delimiter."""
        page = islice(catalogue.index.keys(prefix, delimiter, after, within), limit)
        keys = [key if cut else catalogue.info(catalogue.slots[key]) for key, cut in page]
        return json_response(KeyListing(keys=keys))

    @routes.get("/entries/{name:name}", tags=[BETWEEN_NODES], response_model=FileEntry)
    async def describe_for_reader(name: str) -> Response:
        """A file's entry, and what it has in common with its earlier versions."""
        content = catalogue.content(catalogue.place_of(slot := catalogue.find(name)))
        earlier = [(e, e.sha256 in catalogue.places) for e in (content.earlier if content else ())]
        return json_response(FileEntry(file=catalogue.info(slot), earlier=earlier))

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
            member = Member(name=name, size=size, weight=weight, modified=modified)
            return _entry(await uploads.put(member, chunks, check))

    @routes.post("/groups", tags=[BETWEEN_NODES], openapi_extra=BINARY_BODY)
    async def put_group(request: Request) -> list[Stored]:
        """Store many small files. Each is answered for once it and its parity are synced."""
        head, _, rest = (await request.body()).partition(b"\n")
        try:
            members = Group.model_validate_json(head).members
        except ValidationError as error:
            raise invalid(error.errors()) from None
        if len(rest) != (size := sum(member.size for member in members if member.sent)):
            raise UsageError(f"The group states {size:,} bytes and has {len(rest):,}.")

        async def chunks() -> AsyncIterator[bytes]:
            yield rest

        return [
            Stored(file=own) if isinstance(own, api.FileInfo) else Stored(problem=Problem.of(own))
            for own in await uploads.put_group(members, chunks())
        ]

    @routes.post("/contents", tags=[BETWEEN_NODES])
    async def find_contents(inquiry: Inquiry) -> list[bool]:
        """Which of some contents the store has, so that their bytes need not be sent."""
        return [uploads.has(size, sha256) for size, sha256 in inquiry.contents]

    @routes.post("/moves", tags=["files"])
    async def move(order: api.Move) -> api.Moved:
        """Rename a file or a folder in one step. No bytes move, and the caches stay valid."""
        return api.Moved(files=await uploads.move(order.old, order.new))

    @routes.post("/switches", tags=[BETWEEN_NODES], status_code=204)
    async def switch(order: Switch) -> None:
        """Give files that have been staged their own names, and delete others, in one step."""
        await uploads.switch(order)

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
