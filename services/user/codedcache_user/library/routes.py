"""The library over plain HTTP, for curl, browsers, video players and WebDAV clients."""

from collections.abc import Callable
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Request, Response

from codedcache.errors import NotFoundError, UsageError
from codedcache.limits import MAX_PROPFIND_BYTES
from codedcache.names import folder_prefix
from codedcache.web.paths import redirect
from codedcache.web.rules import Rule
from codedcache.wire.nodes import FileEntry
from codedcache_user.library import listings, webdav
from codedcache_user.library.listings import Entry
from codedcache_user.library.visit import Visit

RULES = (
    Rule("/", ["PROPFIND"], users=True, limit=MAX_PROPFIND_BYTES),
    Rule("/files", webdav.CHANGES, inert=True),
)


def library_routes(visit_of: Callable[[Request, int | None], Visit]) -> APIRouter:
    """The routes under /files/."""
    router = APIRouter(tags=["library"])

    async def dav(request: Request) -> Response:
        """WebDAV. Windows and Office open a share only if the node's root answers as a folder."""
        if request.method == "OPTIONS":
            return Response(headers=webdav.OPTIONS)
        if request.method != "PROPFIND":
            return webdav.refuse_change(request.method)
        depth = request.headers.get("depth", "infinity").lower()
        if depth not in ("0", "1", "infinity"):
            raise UsageError("The Depth must be 0, 1 or infinity.")
        query, base = webdav.parse_query(await request.body()), request.scope["prefix"]
        name = request.path_params.get("name", "")
        found = await _find(visit_of(request, None), name)
        entries = [Entry.of(name, found.file)] if isinstance(found, FileEntry) else found
        if depth == "infinity" and not entries[0].file:
            return webdav.too_deep()
        if request.scope["path"] == "/":
            entries, base = [entries[0], entries[0]._replace(path="files/")], f"{base}/"
        else:
            base += "/files/"
        return webdav.multistatus(base, entries[:1] if depth == "0" else entries, query)

    @router.head("/files/", response_class=Response, operation_id="describe_library")
    @router.get("/files/", response_class=Response, operation_id="list_library")
    async def library(request: Request) -> Response:
        """The top folder: a page, or JSON if `Accept` names it. Other folders end with a slash."""
        return await file("", request)

    @router.head("/files/{name:name}", response_class=Response, operation_id="describe_file")
    @router.get("/files/{name:name}", response_class=Response, operation_id="stream_file")
    async def file(
        name: str, request: Request, user: Annotated[int | None, Query()] = None
    ) -> Response:
        """A file or one range of it, sent as it is decoded and verified.

        The token may also be given as the password of Basic authentication.
        """
        visit = visit_of(request, user)
        found = await _find(visit, name)
        if isinstance(found, FileEntry):
            return visit.send(found, players=True)
        return _listing(found, request)

    methods = ["OPTIONS", "PROPFIND", *webdav.CHANGES]
    for path in ("/", "/files", "/files/", "/files/{name:name}"):
        router.add_api_route(path, dav, methods=methods, include_in_schema=False)

    @router.api_route("/files", methods=["GET", "HEAD"], include_in_schema=False)
    @router.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def home(request: Request) -> Response:
        return redirect(request.scope, "files/")

    return router


async def _find(visit: Visit, name: str) -> FileEntry | list[Entry]:
    """A file; or a folder, followed by what is in it."""
    maybe_file = name and not visit.request.scope["raw_path"].endswith(b"/")
    if maybe_file and (entry := await visit.view.file(name)):
        return entry
    if listing := await visit.view.folder(prefix := folder_prefix(name)):
        return listings.entries_of(prefix, listing)
    kind = "file" if maybe_file else "folder"
    raise NotFoundError(f"There is no {kind} {name[:200]!r}; /files/ lists what there is.")


def _listing(entries: list[Entry], request: Request) -> Response:
    if not request.scope["raw_path"].endswith(b"/"):
        # The way goes by /files/, since aiohttp decodes whatever it keeps of the old path.
        up = "../" * (request.scope["raw_path"].count(b"/") - 2)
        return redirect(request.scope, up + quote(entries[0].path))
    wants_json = "application/json" in request.headers.get("accept", "")
    return (listings.document if wants_json else listings.page)(entries)
