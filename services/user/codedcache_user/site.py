"""What the users in one process share: their settings, connections and decoding thread."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from pydantic import BaseModel

from codedcache.coding import kernel
from codedcache.coding.store import Store
from codedcache.errors import NotFoundError
from codedcache.tokens import user_token
from codedcache.web.member import COORDINATOR, Member, checked_url
from codedcache.web.settings import MemberSettings
from codedcache.wire.nodes import users_named
from codedcache_user.cache import Cache
from codedcache_user.fetching import Fetcher

Result = TypeVar("Result")


class Settings(MemberSettings):
    relay: str


class Site:
    def __init__(self, settings: Settings, url: str) -> None:
        users = users_named(settings.name)
        self.token = user_token(settings.secret)
        self._relay, self._patience = checked_url(settings.relay, "relay"), settings.patience
        self.member = Member(settings, "user", self.token, url, self._state)
        self.folders = {user: settings.data_dir / str(user) for user in users}
        self.caches = {user: Cache(folder, user) for user, folder in self.folders.items()}
        self.progress: dict[str, int] = {}
        """The bytes done so far of each piece of work in hand."""
        # One thread, so that the process has one block of scratch memory.
        self._worker = ThreadPoolExecutor(1)

    def user(self, number: int | None) -> int:
        """Check a user's number; the default is the first user of this process."""
        if number is not None and number not in self.folders:
            raise NotFoundError(f"This node is user {self.member.folder.name}, not user {number}.")
        return next(iter(self.folders)) if number is None else number

    def fetcher(self, store: Store, job: str) -> Fetcher:
        return Fetcher(self.member.peers, self._relay, self._patience, store, job)

    async def ask(
        self, method: str, path: str, body: BaseModel | None = None, waits: float = 1
    ) -> bytes:
        """Call the coordinator."""
        url = f"{self.member.coordinator}/v1{path}"
        return await self.member.peers.call(method, url, COORDINATOR, body=body, waits=waits)

    async def compute(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    async def computed(self, items: Iterator[Result]) -> AsyncIterator[Result]:
        """The items of an iterator that is too slow to advance on the event loop."""
        while (item := await self.compute(lambda: next(items, None))) is not None:
            yield item

    def _state(self) -> dict[str, Any]:
        # A user that caches nothing may join any cluster.
        holding = any(cache.holds_anything() for cache in self.caches.values())
        cluster = self.member.folder.cluster if holding else None
        return {"cluster": cluster, "kernel": kernel.path(), "progress": self.progress}
