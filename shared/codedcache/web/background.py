"""Work that goes on with no request waiting for it."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, TypeVar

from codedcache.errors import CodedCacheError
from codedcache.web.clock import awake
from codedcache.web.logs import log

_RESTART_SECONDS = 1
_REMEMBERED_SECONDS = 600
"""A failure stays in `status` for this long, so that monitoring sees even a single one."""
Result = TypeVar("Result")


class Background:
    """Tasks that outlive the request that starts them, and end with the service."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[object]] = set()
        self._failure: tuple[float, str] | None = None

    def problem(self) -> str | None:
        """The latest failure, for `status`. The log has them all."""
        if self._failure and awake() - self._failure[0] < _REMEMBERED_SECONDS:
            return self._failure[1]
        return None

    def start(
        self, work: Coroutine[Any, Any, Result], *, quiet: bool = False
    ) -> asyncio.Task[Result]:
        """Its failure is logged, unless it is `quiet` because a request reports it.

        One of our own errors names a node that is down or short of something, which `status` shows
        anyway. Any other exception is a fault in the program, and becomes the node's `problem`.
        """
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(partial(self._ended, quiet))
        return task

    def keep(self, loop: Callable[[], Coroutine[Any, Any, object]]) -> None:
        """Run a loop that the node cannot do without, and start it again whenever it fails."""

        async def forever() -> None:
            while True:
                await asyncio.wait([task := self.start(loop())])
                if not task.cancelled() and (error := task.exception()):
                    self._remember(error)
                await asyncio.sleep(_RESTART_SECONDS)

        self.start(forever())

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await self.ended()

    async def ended(self) -> None:
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _ended(self, quiet: bool, task: asyncio.Task[object]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not quiet:
            if isinstance(error, CodedCacheError):
                log.warning("%s", error)
            else:
                log.error("%r", error, exc_info=error)
                self._remember(error)

    def _remember(self, error: BaseException) -> None:
        cause = error if isinstance(error, CodedCacheError) else f"{error!r}; see the log."
        self._failure = awake(), f"Work in the background has failed: {cause}"
