"""The library over plain HTTP, for curl, browsers, video players and WebDAV clients."""

from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Request, Response

from codedcache.errors import NotFoundError, UsageError
from codedcache.limits import MAX_PROPFIND_BYTES
from codedcache.names import folder_prefix, url_path
from codedcache.web.conditions import is_unchanged, range_applies, validators
from codedcache.web.gate import problem_response
from codedcache.web.paths import UNBUFFERED, redirect
from codedcache.web.ranges import UnsatisfiableError, content_range, parse_ranges
from codedcache.web.rules import Rule
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import FileEntry, FolderListing
from codedcache_user.library import listings, webdav
from codedcache_user.library.listings import Entry
from codedcache_user.library.media import media_type
from codedcache_user.library.reader import Reader, Shared
from codedcache_user.library.stream import Stream
from codedcache_user.node import UserNode

RULES = (
    Rule("/", ["PROPFIND"], users=True, limit=MAX_PROPFIND_BYTES),
    Rule("/files", webdav.CHANGES, inert=True),
)


def library_routes(node: UserNode) -> APIRouter:
    """The routes under /files/. A GET of a file becomes a `Reader`, which `Stream` runs."""
    router, shared = APIRouter(tags=["library"]), Shared(node)

    async def find(name: str, request: Request) -> list[Entry]:
        """A file; or a folder, followed by what is in it."""
        absent = None
        if name and not request.scope["raw_path"].endswith(b"/"):
            try:
                reply = await node.ask("GET", f"/entries/{url_path(name)}")
                entry = FileEntry.model_validate_json(reply)
                return [Entry.of(name, entry.file)._replace(earlier=entry.earlier)]
            except NotFoundError as error:
                absent = error
        prefix = folder_prefix(name)
        listing = FolderListing(files=[], folders={}, last="")
        while listing.last is not None:
            try:
                query = f"prefix={quote(prefix)}&after={quote(listing.last)}"
                page = FolderListing.model_validate_json(await node.ask("GET", f"/folder?{query}"))
            except NotFoundError as error:
                raise absent or error from None
            listing.files += page.files
            listing.folders |= page.folders
            listing.last = page.last
        return listings.entries_of(prefix, listing)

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
        entries = await find(request.path_params.get("name", ""), request)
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
        return _listing(await find("", request), request)

    @router.head("/files/{name:name}", response_class=Response, operation_id="describe_file")
    @router.get("/files/{name:name}", response_class=Response, operation_id="stream_file")
    async def file(
        name: str, request: Request, user: Annotated[int | None, Query()] = None
    ) -> Response:
        """A file or one range of it, sent as it is decoded and verified.

        The token may also be given as the password of Basic authentication.
        """
        user, entries = node.user(user), await find(name, request)
        if not (info := entries[0].file):
            return _listing(entries, request)
        headers = _headers(info)
        if is_unchanged(request.headers, info):
            kept = {key: headers[key] for key in ("ETag", "Cache-Control")}
            return Response(status_code=304, headers=kept)
        ranges = None
        if request.method == "GET" and range_applies(request.headers, info):
            try:
                ranges = parse_ranges(request.headers.get("range"), info.size)
            except UnsatisfiableError as error:
                response = problem_response(error)
                response.headers["Content-Range"] = f"bytes */{info.size}"
                return response
        status, start, stop = (
            (206, *ranges[0]) if ranges and len(ranges) == 1 else (200, 0, info.size)
        )
        headers["Content-Length"] = str(stop - start)
        if status == 206:
            headers["Content-Range"] = content_range(start, stop, info.size)
        if request.method == "HEAD" or start == stop:
            return Response(headers=headers)
        # "From here on" is how players and probes ask, and they often hang up soon.
        declared = status == 200 or not request.headers["range"].rstrip().endswith("-")
        return Stream(
            status, headers, Reader(shared, user, info, entries[0].earlier, start, stop, declared)
        )

    methods = ["OPTIONS", "PROPFIND", *webdav.CHANGES]
    for path in ("/", "/files", "/files/", "/files/{name:name}"):
        router.add_api_route(path, dav, methods=methods, include_in_schema=False)

    @router.api_route("/files", methods=["GET", "HEAD"], include_in_schema=False)
    @router.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def home(request: Request) -> Response:
        return redirect(request.scope, "files/")

    return router


def _listing(entries: list[Entry], request: Request) -> Response:
    if not request.scope["raw_path"].endswith(b"/"):
        # The way goes by /files/, since aiohttp decodes whatever it keeps of the old path.
        up = "../" * (request.scope["raw_path"].count(b"/") - 2)
        return redirect(request.scope, up + quote(entries[0].path))
    wants_json = "application/json" in request.headers.get("accept", "")
    return (listings.document if wants_json else listings.page)(entries)


def _headers(info: FileInfo) -> dict[str, str]:
    headers = {
        "Content-Type": media_type(info.name),
        **validators(info),
        "Accept-Ranges": "bytes",
        "Cache-Control": "private, no-cache",
        "X-Content-Type-Options": "nosniff",
        **UNBUFFERED,
    }
    if "html" in headers["Content-Type"] or "xml" in headers["Content-Type"]:
        # A stored page must run no script, which could use the viewer's token. It keeps its
        # origin, or the browser would not send that token for the page's images and styles.
        headers["Content-Security-Policy"] = "sandbox allow-same-origin"
    return headers
