"""Work that goes on with no request waiting for it."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, TypeVar

from codedcache.errors import CodedCacheError
from codedcache.web.logs import log

_RESTART_SECONDS = 1
Result = TypeVar("Result")


class Background:
    """Tasks that outlive the request that starts them, and end with the service."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[object]] = set()

    def start(
        self, work: Coroutine[Any, Any, Result], *, quiet: bool = False
    ) -> asyncio.Task[Result]:
        """Its failure is logged, unless it is `quiet` because a request reports it."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(partial(self._ended, quiet))
        return task

    def keep(self, loop: Callable[[], Coroutine[Any, Any, object]]) -> None:
        """Run a loop that the node cannot do without, and start it again whenever it fails."""

        async def forever() -> None:
            while True:
                await asyncio.wait([self.start(loop())])
                await asyncio.sleep(_RESTART_SECONDS)

        self.start(forever())

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _ended(self, quiet: bool, task: asyncio.Task[object]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not quiet:
            log.warning("%s", error, exc_info=None if isinstance(error, CodedCacheError) else error)
