"""What the users in one process share: their settings, connections and decoding thread."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from pydantic import BaseModel

from codedcache.coding import kernel
from codedcache.errors import NotFoundError
from codedcache.planning.receiving import decoders
from codedcache.scheduling.reading import DEFAULT_KEEP
from codedcache.tokens import user_token
from codedcache.web.member import COORDINATOR, Member, checked_url
from codedcache.web.settings import MemberSettings, SizeSetting
from codedcache.wire.nodes import users_named
from codedcache_user.cache import Cache
from codedcache_user.fetching import Fetcher, Room
from codedcache_user.keeping import Kept

Result = TypeVar("Result")


class Settings(MemberSettings):
    relay: str
    keep: SizeSetting = DEFAULT_KEEP
    """The disk for what has been read, or read ahead."""


class Site:
    """One user node: a process with one or more users."""

    def __init__(self, settings: Settings, url: str) -> None:
        users = users_named(settings.name)
        self.token = user_token(settings.secret)
        self._relay, self.patience = checked_url(settings.relay, "relay"), settings.patience
        self.member = Member(settings, "user", self.token, url, self._state)
        self.folders = {user: settings.data_dir / str(user) for user in users}
        self.caches = {user: Cache(folder, user) for user, folder in self.folders.items()}
        self.progress: dict[str, int] = {}
        """The bytes done so far of each piece of work in hand."""
        self.served, self.waited = 0, 0.0
        """The bytes that readers have been given, and the seconds that they waited for them."""
        self.kept = Kept(settings.data_dir / "kept", settings.keep)
        self.decoders = decoders()
        self._room = Room(len(users))
        # One thread, so that the process has one block of scratch memory.
        self._worker = ThreadPoolExecutor(1)
        # Another, so that a step is fetched without waiting for the last to be decoded.
        self._compiler = ThreadPoolExecutor(1)

    def user(self, number: int | None) -> int:
        """Check a user's number; the default is the first user of this process."""
        if number is not None and number not in self.folders:
            raise NotFoundError(f"This node is user {self.member.folder.name}, not user {number}.")
        return next(iter(self.folders)) if number is None else number

    def fetcher(self) -> Fetcher:
        return Fetcher(self.member.peers, self._relay, self.patience, self._room)

    async def ask(self, method: str, path: str, body: BaseModel | None = None) -> bytes:
        """Call the coordinator."""
        url = f"{self.member.coordinator}/v1{path}"
        return await self.member.peers.call(method, url, COORDINATOR, body=body)

    async def compute(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    def compile(self, work: Callable[[], Result]) -> "asyncio.Future[Result]":
        return asyncio.get_running_loop().run_in_executor(self._compiler, work)

    def _state(self) -> dict[str, Any]:
        # A user that caches nothing may join any cluster.
        holding = any(cache.holds_anything() for cache in self.caches.values())
        cluster = self.member.folder.cluster if holding else None
        node = {"cluster": cluster, "kernel": kernel.path(), "relay": self._relay}
        return node | {"progress": self.progress, "served": self.served, "waited": self.waited}
