"""The response that carries a read to its HTTP client."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Response
from starlette.types import Receive, Scope, Send

from codedcache.errors import CodedCacheError
from codedcache.web.gate import error_response
from codedcache.web.logs import log
from codedcache.web.serving import limit_unsent
from codedcache_user.library.reader import Write


class Stream(Response):
    """A response whose body comes from a `Reader`.

    The head waits for the first verified bytes, so an early failure gets its own status. A later
    one closes the connection short of the Content-Length.
    """

    def __init__(
        self,
        status: int,
        headers: dict[str, str],
        run: Callable[[Write], Coroutine[Any, Any, None]],
        unsent: Callable[[], int],
    ) -> None:
        """`run` and `unsent` are as in `Reader`."""
        super().__init__(status_code=status, headers=headers)
        self._run, self._unsent, self._left = run, unsent, int(headers["Content-Length"])
        self._started = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def write(body: memoryview) -> None:
            if not self._started:
                self._started = True
                limit_unsent(scope, self._unsent())
                head = {"status": self.status_code, "headers": self.raw_headers}
                await send({"type": "http.response.start", **head})
            self._left -= len(body)
            await send({"type": "http.response.body", "body": body, "more_body": True})
            # A send waits for the one before it to leave our memory.
            await send({"type": "http.response.body", "body": b"", "more_body": self._left > 0})

        async def watch_for_hang_up() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            if self._left:
                work.cancel()

        work = asyncio.create_task(self._run(write))
        watcher = asyncio.create_task(watch_for_hang_up())
        try:
            await asyncio.wait([work])
        finally:
            watcher.cancel()
            work.cancel()
        error = None if work.cancelled() else work.exception()
        if isinstance(error, CodedCacheError) and not self._started:
            await error_response(scope, error)(scope, receive, send)
        elif isinstance(error, CodedCacheError):
            log.warning("The read of %r was cut short: %s", scope["path"], error)
        elif error:
            raise error
