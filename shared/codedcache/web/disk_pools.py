"""Threads for work on a disk, so that the event loop never waits for one.

A system call on a disk that hangs cannot be interrupted. Its thread is left behind, and whoever
waited for it gets an error.
"""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from codedcache.errors import ShortageError
from codedcache.identity import node_title
from codedcache.shortages import disk_shortage

Result = TypeVar("Result")
Resource = TypeVar("Resource")
_thread = threading.local()


class DiskPool:
    """A few threads that read a disk or that write it, and the watch on their system calls.

    The pool *hangs* while one call has lasted longer than `patience`. All its work then fails at
    once.
    """

    def __init__(self, node: str, work: str, threads: int, patience: float) -> None:
        self._node, self.work, self._patience = node, work, patience
        self._threads = ThreadPoolExecutor(threads, initializer=self._adopt_thread)
        self._now = 0.0
        self._calls: dict[object, float] = {}
        """When each call that is under way began."""
        self._stuck: set[object] = set()
        self._awaited: set[asyncio.Future[Any]] = set()
        self.refusal: OSError | None = None
        """The last error of a call, until a probe of the disk clears it."""
        self.wanted = 0
        """The size of the file that was last being written when a call failed."""

    @property
    def hangs(self) -> bool:
        return bool(self._stuck)

    def problem(self) -> ShortageError | None:
        if self.hangs:
            return self.hanging()
        return disk_shortage(self.refusal, self._node, self.work) if self.refusal else None

    async def run(self, call: Callable[[], Result]) -> Result:
        """Run a short piece of work that is all calls to the disk."""
        return await self.compute(partial(_timed, call))

    async def compute(self, work: Callable[[], Result]) -> Result:
        """Run work of any length, whose calls to the disk are each within `on_disk`."""
        return await self.watch(self.begin(work))

    def begin(self, work: Callable[[], Result]) -> "asyncio.Future[Result]":
        """Start work as `compute` does. The future ends only when the work does."""
        if self.hangs:
            raise self.hanging()
        return asyncio.get_running_loop().run_in_executor(self._threads, work)

    def later(self, call: Callable[[], object]) -> Future[object]:
        """Run a call that nobody need wait for, as soon as the disk allows. From any thread."""
        return self._threads.submit(_timed, call)

    async def watch(self, future: "asyncio.Future[Result]") -> Result:
        """Wait for a future. If the pool begins to hang, it is cancelled."""
        self._awaited.add(future)
        try:
            return await future
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if future in self._awaited or (task and task.cancelling()):
                raise
            raise self.hanging() from None
        finally:
            self._awaited.discard(future)

    @asynccontextmanager
    async def within(
        self, manager: AbstractContextManager[Resource], size: int
    ) -> AsyncIterator[Callable[[Callable[[Resource], object]], Awaitable[object]]]:
        """Enter and leave a manager that writes a file of `size` bytes, in these threads.

        Yields a function that runs a step on its resource. If the block fails while a step is
        stuck, the manager is left once that step has ended.
        """
        stack, turn, failed = ExitStack(), threading.Lock(), threading.Event()

        def in_turn(step: Callable[[], Any]) -> Any:
            with turn:
                try:
                    return None if failed.is_set() else step()
                except OSError:
                    self.wanted = size
                    raise

        def abandon(error: BaseException) -> None:
            with turn:
                stack.__exit__(type(error), error, None)

        try:
            resource = await self.run(partial(in_turn, partial(stack.enter_context, manager)))
            yield lambda step: self.run(partial(in_turn, partial(step, resource)))
            await self.run(partial(in_turn, stack.close))
        except BaseException as error:
            failed.set()
            self.later(partial(abandon, error))
            raise

    def look(self, now: float) -> None:
        """Tell the time, and give up on calls that have lasted too long."""
        self._now = now
        for call, began in self._calls.copy().items():
            if now - began > self._patience:
                self._stuck.add(call)
                # Either this or the call's own thread takes it out, so both agree on its fate.
                if self._calls.pop(call, None) is None:
                    self._stuck.discard(call)
        while self.hangs and self._awaited:
            self._awaited.pop().cancel()

    @contextmanager
    def timing(self) -> Iterator[None]:
        call = object()
        self._calls[call] = self._now
        try:
            yield
        except OSError as error:
            self.refusal = OSError(error.errno, error.strerror, error.filename)
            raise disk_shortage(error, self._node, self.work) from error
        finally:
            given_up = self._calls.pop(call, None) is None
            self._stuck.discard(call)
        if given_up:
            raise self.hanging()

    def _adopt_thread(self) -> None:
        _thread.pool = self

    def hanging(self) -> ShortageError:
        return ShortageError(
            f"The disk of {node_title(self._node)} hangs: a {self.work} has not ended within "
            f"{self._patience:.0f} s; check it.",
            node=self._node,
        )


def on_disk() -> AbstractContextManager[object]:
    """Marks calls to the disk. In a pool they are timed, and an OSError becomes a ShortageError."""
    pool: DiskPool | None = getattr(_thread, "pool", None)
    return pool.timing() if pool else ExitStack()


def entries(folder: Path) -> Iterator[str]:
    """The names in a folder, and none if it is missing. A long listing is not taken for a hang."""
    with on_disk():
        try:
            listing = os.scandir(folder)
        except FileNotFoundError:
            return
    with listing:
        while True:
            with on_disk():
                entry = next(listing, None)
            if entry is None:
                return
            yield entry.name


def _timed(call: Callable[[], Result]) -> Result:
    with on_disk():
        return call()
