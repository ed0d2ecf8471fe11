"""One request of one reader: the way from a file's entry to its bytes, which all fronts share."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from fastapi import Request, Response
from starlette.datastructures import Headers

from codedcache.errors import AuthError, CodedCacheError, UnavailableError
from codedcache.web.conditions import is_unchanged, range_applies, validators
from codedcache.web.gate import error_response
from codedcache.web.logs import log
from codedcache.web.paths import UNBUFFERED
from codedcache.web.ranges import UnsatisfiableError, content_range, parse_ranges
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import FileEntry
from codedcache.wire.readers import Grant
from codedcache_user.library.grants import EVERYTHING, KnownGrants
from codedcache_user.library.media import media_type
from codedcache_user.library.reader import Reader, Shared, Write
from codedcache_user.library.stream import Stream
from codedcache_user.library.view import View


class Visit:
    """A request that has been let in. It finds files through its `view`, and then sends one.

    `user` picks the user whose cache serves it, where the node has several.
    """

    def __init__(
        self, shared: Shared, grants: KnownGrants, request: Request, user: int | None = None
    ) -> None:
        self._shared, self._grants, self.request = shared, grants, request
        self._grant: Grant = request.scope.get("reader", EVERYTHING)
        self._user, self.view = shared.node.user(user), View(shared.node, self._grant)
        self.wait: float | None = None
        """The most seconds that the client will wait for an answer, and then for its next bytes."""

    @asynccontextmanager
    async def waiting(self) -> AsyncIterator[asyncio.Timeout]:
        """Fail what is inside once it has taken longer than the client will `wait`."""
        try:
            async with asyncio.timeout(self.wait) as limit:
                yield limit
        except TimeoutError:
            if not limit.expired():
                raise
            raise UnavailableError(
                f"Nothing has come within the {self.wait} s asked for."
            ) from None

    @property
    def cut_off(self) -> bool:
        return self._shared.node.member.cut_off

    def send(
        self,
        entry: FileEntry,
        own: Mapping[str, str] = {},
        asked: Headers | None = None,
        *,
        players: bool = False,
    ) -> Response:
        """The answer to a GET or a HEAD of a file, with its conditions and its range.

        `own` are a front's headers for the answer, and `asked` stands in for the request's.
        `players` says that the client may be one, or a probe. Those ask for a range with no end,
        and often hang up soon. Any other client wants all that it asks for.
        """
        info, asked, method = entry.file, asked or self.request.headers, self.request.method
        headers = _headers(info, own)
        if is_unchanged(asked, info):
            kept = {key: headers[key] for key in ("ETag", "Cache-Control")}
            return Response(status_code=304, headers=kept)
        ranges = None
        if method == "GET" and range_applies(asked, info):
            try:
                ranges = parse_ranges(asked.get("range"), info.size)
            except UnsatisfiableError as error:
                response = error_response(self.request.scope, error)
                response.headers["Content-Range"] = f"bytes */{info.size}"
                return response
        status, start, stop = (
            (206, *ranges[0]) if ranges and len(ranges) == 1 else (200, 0, info.size)
        )
        headers["Content-Length"] = str(stop - start)
        if status == 206:
            headers["Content-Range"] = content_range(start, stop, info.size)
        if method == "HEAD":
            return Response(headers=headers)
        if start == stop:
            self._log(info, start, stop)
            return Response(headers=headers)
        declared = not (players and status == 206 and asked["range"].rstrip().endswith("-"))
        reader = Reader(self._shared, self._user, info, entry.earlier, start, stop, declared)

        async def run(write: Write) -> None:
            sent = start

            async def counting(chunk: memoryview) -> None:
                nonlocal sent
                await self._grants.confirm(self._grant)
                sent += len(chunk)
                await write(chunk)

            try:
                await self._run(reader, counting)
            finally:
                if sent > start:
                    self._log(info, start, sent)

        return Stream(status, headers, run, lambda: reader.unsent)

    async def content(self, entry: FileEntry) -> bytes:
        """All of a small file, which a front needs for its own answer."""
        content, info = bytearray(), entry.file

        async def keep(chunk: memoryview) -> None:
            content.extend(chunk)

        reader = Reader(self._shared, self._user, info, entry.earlier, 0, info.size, True)
        await self._run(reader, keep)
        return bytes(content)

    async def _run(self, reader: Reader, write: Write) -> None:
        """Hide the cause of a failure from a reader that has only some folders.

        It may name another file that has the same content, or one that shares its row.
        """

        async def at_its_own_pace(chunk: memoryview) -> None:
            limit.reschedule(None)
            await write(chunk)
            limit.reschedule(asyncio.get_running_loop().time() + (self.wait or 0))

        try:
            async with self.waiting() as limit:
                await reader.run(write if self.wait is None else at_its_own_pace)
        except CodedCacheError as error:
            if not self._grant.folders or isinstance(error, AuthError):
                raise
            log.warning("A read by %s failed: %s", self._grant.name, error)
            cause = "this site is cut off from its origin" if self.cut_off else "see the node's log"
            raise type(error)(f"The file cannot be read now; {cause}.") from None

    def _log(self, file: FileInfo, start: int, stop: int) -> None:
        client = self.request.client.host if self.request.client else "an unknown address"
        what = self._grant.name, client, file.name, start, stop, file.size
        log.info("Reader %s at %s read %r, bytes %d to %d of %d.", *what)


def _headers(info: FileInfo, own: Mapping[str, str]) -> dict[str, str]:
    headers = {
        "Content-Type": media_type(info.name),
        **validators(info),
        "Accept-Ranges": "bytes",
        "Cache-Control": "private, no-cache",
        "X-Content-Type-Options": "nosniff",
        **UNBUFFERED,
        **own,
    }
    if "html" in (kind := headers["Content-Type"].lower()) or "xml" in kind:
        # A stored page must run no script, which could use the viewer's token. It keeps its
        # origin, or the browser would not send that token for the page's images and styles.
        headers["Content-Security-Policy"] = "sandbox allow-same-origin"
    return headers
