"""The library over plain HTTP, for curl, browsers and video players."""

import asyncio
import mimetypes
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from starlette.types import Receive, Scope, Send

from codedcache.errors import CodedCacheError
from codedcache.names import url_path
from codedcache.web.app import BINARY
from codedcache.web.gate import problem_response
from codedcache.web.ranges import UnsatisfiableError, content_range, parse_ranges
from codedcache.web.serving import limit_unsent
from codedcache.wire.api import FileInfo
from codedcache_user.reading import Reader
from codedcache_user.site import Site

_UNSENT_BYTES = 1 << 20


def library_routes(site: Site) -> APIRouter:
    router = APIRouter(tags=["library"])

    @router.head("/files/{name:name}", response_class=Response, operation_id="describe_file")
    @router.get("/files/{name:name}", response_class=Response, operation_id="stream_file")
    async def file(
        name: str, request: Request, user: Annotated[int | None, Query()] = None
    ) -> Response:
        """A file or one range of it, sent as it is decoded and verified.

        The token may also be given as the password of Basic authentication.
        """
        user = site.user(user)
        info = FileInfo.model_validate_json(await site.ask("GET", f"/files/{url_path(name)}"))
        headers = _headers(info)
        known = [tag.strip() for tag in request.headers.get("if-none-match", "").split(",")]
        if {"*", headers["ETag"], "W/" + headers["ETag"]}.intersection(known):
            return Response(status_code=304, headers={"ETag": headers["ETag"]})
        ranges = None
        if request.method == "GET" and request.headers.get("if-range") in (None, headers["ETag"]):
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
        limit_unsent(request.scope, _UNSENT_BYTES if declared else _UNSENT_BYTES // 16)
        return _Stream(status, headers, Reader(site, user, info, start, stop, declared))

    return router


def _headers(info: FileInfo) -> dict[str, str]:
    # A leading slash keeps a name such as "data:x" from being read as a URL.
    media_type, encoding = mimetypes.guess_type("/" + url_path(info.name))
    headers = {
        "Content-Type": media_type if media_type and not encoding else BINARY,
        "ETag": f'"{info.sha256}"',
        "Accept-Ranges": "bytes",
        "Cache-Control": "private, no-cache",
        "X-Content-Type-Options": "nosniff",
    }
    if "html" in headers["Content-Type"] or "xml" in headers["Content-Type"]:
        # A stored page must not run scripts with the viewer's token.
        headers["Content-Security-Policy"] = "sandbox"
    return headers


class _Stream(Response):
    """The head waits for the first verified bytes, so an early failure gets its own status.

    A later one closes the connection short of the Content-Length.
    """

    def __init__(self, status: int, headers: dict[str, str], reader: Reader) -> None:
        super().__init__(status_code=status, headers=headers)
        self._reader, self._left = reader, int(headers["Content-Length"])
        self._started = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def write(body: memoryview) -> None:
            if not self._started:
                self._started = True
                head = {"status": self.status_code, "headers": self.raw_headers}
                await send({"type": "http.response.start", **head})
            self._left -= len(body)
            await send({"type": "http.response.body", "body": body, "more_body": self._left > 0})

        async def watch_for_hang_up() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            if self._left:
                work.cancel()

        work = asyncio.create_task(self._reader.run(write))
        watcher = asyncio.create_task(watch_for_hang_up())
        try:
            await asyncio.wait([work])
        finally:
            watcher.cancel()
            work.cancel()
        error = None if work.cancelled() else work.exception()
        if isinstance(error, CodedCacheError) and not self._started:
            await problem_response(error)(scope, receive, send)
        elif error and not isinstance(error, CodedCacheError):
            raise error
