"""What the users in one process share: their settings, connections and decoding thread."""

import asyncio
import ctypes
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from typing import Any, TypeVar

from prometheus_client import CollectorRegistry
from pydantic import BaseModel, Field

from codedcache.coding import kernel
from codedcache.errors import CacheError, NotFoundError, ShortageError, UnavailableError
from codedcache.execution.receiving import decoders
from codedcache.limits import UNLIMITED
from codedcache.scheduling.reading import DEFAULT_KEEP
from codedcache.tokens import user_token
from codedcache.web.addresses import checked_url
from codedcache.web.clock import awake
from codedcache.web.counting import Counts
from codedcache.web.member import Member
from codedcache.web.settings import MemberSettings, ShareSetting, SizeSetting
from codedcache.wire.nodes import users_named
from codedcache.wire.remedies import COORDINATOR
from codedcache_user.fetching.fetcher import Fetcher, Room
from codedcache_user.storage.budget import Budget
from codedcache_user.storage.cache import Cache
from codedcache_user.storage.copies import Kept
from codedcache_user.storage.downloads import Downloads

Result = TypeVar("Result")
PAYLOAD_SHARE = 1448 / 1514
"""Of a full Ethernet frame. The owner's rate is the link's, so the headers count towards it."""
_FEED_WAITS = 4
"""How many times its patience a feed may be silent. The coordinator sends empty lines meanwhile."""
RETRY_SECONDS = 0.1
"""The pause before a coordinator that did not answer is called again."""
_LOOK_SECONDS = 1


class Settings(MemberSettings):
    """A user node's settings."""

    name: str = ""
    """A user's number, a range such as 1-30, or any other name. By default, the machine's."""
    relay: str | None = None
    """Not needed if the coordinator is a site, which has its own."""
    cache: SizeSetting | None = None
    """The disk for its users' caches. Without it, each has what `place` gives it."""
    keep: SizeSetting = DEFAULT_KEEP
    """The disk for downloads, and for what has been read or read ahead."""
    share: ShareSetting = Field(default=0, validate_default=False)
    """How fast the node may send to its neighbours."""


class UserNode:
    """One process with one or more users: its caches, connections, threads and counters."""

    def __init__(
        self, settings: Settings, url: str, metrics: CollectorRegistry, label: str | None
    ) -> None:
        self._label = label
        users = users_named(settings.name)
        self.token = user_token(settings.secret)
        self._relay = checked_url(settings.relay, "--relay") if settings.relay else ""
        self.patience = settings.patience
        self.member = Member(settings, "user", self.token, url, self._state)
        self.folders = {user: settings.data_dir / str(user) for user in users}
        disk = self.member.disk
        self.caches = {user: Cache(folder, user, disk) for user, folder in self.folders.items()}
        self._holding, self._looking = self._holds_anything(), asyncio.Lock()
        self.progress: dict[str, int] = {}
        """The bytes done so far of each piece of work in hand."""
        self.served, self.waited = 0, 0.0
        """The bytes that readers have been given, and the seconds that they waited for them."""
        self.budget = Budget(settings.keep, disk)
        self.kept = Kept(settings.data_dir / "kept", self.budget, disk)
        self.downloads = Downloads(self.folders, self.budget, disk)
        self._cache = settings.cache
        self._disk_room: int | None = None
        with suppress(OSError):
            self._disk_room = self._could_cache()
        self.share, self.counts = settings.share, Counts(metrics)
        self.decoders = decoders()
        self._room = Room(len(users))
        # One thread, so that the process has one block of scratch memory.
        # The second takes over while the first is stuck in a read of the cache.
        self._workers = disk.pool("read"), disk.pool("read")
        # Another, so that a step is fetched without waiting for the last to be decoded.
        self._compiler = ThreadPoolExecutor(1)

    def user(self, number: int | None) -> int:
        """Check a user's number; the default is the first user of this process."""
        if number is not None and number not in self.folders:
            raise NotFoundError(f"This node is user {self.member.folder.name}, not user {number}.")
        return next(iter(self.folders)) if number is None else number

    def fetcher(self) -> Fetcher:
        return Fetcher(
            self.member.peers, self._relay or self.member.coordinator, self.patience, self._room
        )

    async def ask(self, method: str, path: str, body: BaseModel | None = None) -> bytes:
        """Call the coordinator."""
        url = f"{self.member.coordinator}/v1{path}"
        return await self.member.peers.call(method, url, COORDINATOR, body=body)

    async def insist(self, path: str, body: BaseModel) -> bytes:
        """Post to the coordinator, and wait for one that is restarting."""
        deadline = awake() + self.patience
        while True:
            try:
                return await self.ask("POST", path, body)
            except UnavailableError as error:
                if error.node != COORDINATOR or awake() > deadline:
                    raise
            await asyncio.sleep(RETRY_SECONDS)

    async def feed(self, path: str) -> AsyncGenerator[bytes, None]:
        """The lines of one of the coordinator's feeds, without the empty ones that keep it open."""
        url = f"{self.member.coordinator}/v1{path}"
        async with aclosing(self.member.peers.lines(url, COORDINATOR, _FEED_WAITS)) as lines:
            async for line in lines:
                if line:
                    yield line

    async def compute(self, work: Callable[[], Result]) -> Result:
        """Run work in the decoding thread. If the disk fails it, the cache is what is blamed."""
        try:
            return await self._workers[self._workers[0].hangs].compute(work)
        except ShortageError as error:
            raise CacheError(str(error)) from None

    async def keep_looking(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            await self.look()

    async def look(self) -> None:
        """Note for the heartbeats whether any cache holds anything, and how much they could."""
        async with self._looking:
            with suppress(ShortageError):
                self._holding = await self.member.disk.reading.run(self._holds_anything)
                self._disk_room = await self.member.disk.reading.run(self._could_cache)

    def compile(self, work: Callable[[], Result]) -> "asyncio.Future[Result]":
        return asyncio.get_running_loop().run_in_executor(self._compiler, work)

    def _holds_anything(self) -> bool:
        return any(cache.holds_anything() for cache in self.caches.values())

    def _could_cache(self) -> int:
        """What it keeps gives way to its caches."""
        used = self.budget.size + sum(cache.size for cache in self.caches.values())
        return max(used + self.member.disk.spare_now(), 0)

    def _state(self) -> dict[str, Any]:
        # A user that caches nothing may join any cluster.
        cluster = self.member.folder.cluster if self._holding else None
        state: dict[str, Any] = {"cluster": cluster, "kernel": kernel.path(), "relay": self._relay}
        offer = self.share * (PAYLOAD_SHARE if self.share < UNLIMITED else 1)
        state |= {"share": self.share, "offer": offer, "sent": self.counts.delivered}
        state |= {"cache": self._cache, "room": self._disk_room, "label": self._label}
        return state | {"progress": self.progress, "served": self.served, "waited": self.waited}


def return_freed_memory() -> None:
    """Give back the holes in glibc's heap, which a large program's own memory cannot reuse."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
