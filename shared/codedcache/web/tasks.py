"""Running pieces of work side by side."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Hashable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from codedcache.errors import CodedCacheError

Result = TypeVar("Result")


async def all_or_none(work: Iterable[Awaitable[Result]]) -> list[Result]:
    """The results; or the first failure, once the rest of the work has been cancelled."""
    tasks = [asyncio.ensure_future(piece) for piece in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def each(work: Iterable[Awaitable[Result]]) -> list[Result | CodedCacheError]:
    """Let every piece run to its end, and return its result or the error that it met."""

    async def outcome(piece: Awaitable[Result]) -> Result | CodedCacheError:
        try:
            return await piece
        except CodedCacheError as error:
            return error

    return await all_or_none(map(outcome, work))


class Locks:
    """One lock for each key, for as long as somebody wants it."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def on(self, key: Hashable) -> AsyncIterator[None]:
        lock = self._locks.setdefault(key, asyncio.Lock())
        async with lock:
            yield

    @asynccontextmanager
    async def on_all(self, keys: Iterable[Any]) -> AsyncIterator[None]:
        """The keys are taken in order, so two callers never wait for each other."""
        async with AsyncExitStack() as stack:
            for key in sorted(set(keys)):
                await stack.enter_async_context(self.on(key))
            yield
