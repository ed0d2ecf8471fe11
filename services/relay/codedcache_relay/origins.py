"""Fetching from the storage servers, and from nowhere else."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import BinaryIO

from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.web.logs import log
from codedcache.web.member import Member

_FETCHES_PER_SERVER = 4


class _Link:
    """Fetches from one server take turns, so that the first bundle does not arrive with the last.

    To keep the link busy, a turn ends early: when the rest of its bundle will take about as long
    as the next one takes to begin. On a link that is quicker than that, nobody waits.
    """

    def __init__(self) -> None:
        self._slots, self._turn = asyncio.Semaphore(_FETCHES_PER_SERVER), asyncio.Lock()
        self._holder: object = None
        self._quick = False
        self.failure: tuple[float, UnavailableError] | None = None

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[Callable[[float], None]]:
        """Yields a function that is to be told the share of the bundle that has arrived."""
        async with self._slots:
            await self._turn.acquire()
            holder = self._holder = object()
            asked = began = time.monotonic()

            def arrived(share: float) -> None:
                nonlocal began
                now = time.monotonic()
                began = began if share else now
                lead = 2 * (began - asked)
                if share and (now - began) * (1 - share) <= lead * share and now - began >= lead:
                    self._pass(holder)
                if share == 1:
                    self._quick = now - began < lead

            try:
                if self._quick:
                    self._pass(holder)
                yield arrived
            finally:
                self._pass(holder)

    def _pass(self, holder: object) -> None:
        if self._holder is holder:
            self._holder = None
            self._turn.release()


class Origins:
    def __init__(self, member: Member, metrics: CollectorRegistry) -> None:
        self._member = member
        self._links: dict[str, _Link] = defaultdict(_Link)
        self._latest_job = ""
        self._fetched = Counter(
            "codedcache_fetched_bytes", "Bundles fetched.", ["server"], registry=metrics
        )

    async def download(self, server: str, job: str, path: str, file: BinaryIO) -> None:
        if server not in self._member.servers:
            await self._member.beat()
        if server not in self._member.servers:
            raise NotFoundError(f"The cluster has no server {server}.", node=server)
        if job != self._latest_job:
            self._latest_job = job
            log.info("Fetching the bundles of plan %s.", job)
        link, queued = self._links[server], time.monotonic()
        async with link.turn() as arrived:
            if link.failure and link.failure[0] > queued:
                # Do not wait out a silent server once for every bundle in the queue.
                raise link.failure[1]
            try:
                await self._fetch(server, path, file, arrived)
            except UnavailableError as failure:
                link.failure = time.monotonic(), failure
                raise

    async def _fetch(
        self, server: str, path: str, file: BinaryIO, arrived: Callable[[float], None]
    ) -> None:
        url, fetched, size = self._member.servers[server], self._fetched.labels(server), 0
        try:
            async with self._member.peers.open("GET", url + path, server) as reply:
                arrived(0)
                async for chunk in reply.content.iter_any():
                    size += file.write(chunk)
                    fetched.inc(len(chunk))
                    arrived(size / (reply.content_length or size))
        except UnavailableError:
            # The server may have come back at another address since the last heartbeat.
            await self._member.beat()
            if file.tell() or self._member.servers.get(server, url) == url:
                raise
            await self._fetch(server, path, file, arrived)
