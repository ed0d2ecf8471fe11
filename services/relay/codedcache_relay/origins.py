"""Fetching from the storage servers, and from nowhere else."""

import asyncio
import time
from collections import defaultdict
from typing import BinaryIO

from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.web.logs import log
from codedcache.web.member import Member

_FETCHES_PER_SERVER = 2
"""Enough to keep a link busy. More would only make the first bundle arrive with the last."""


class Origins:
    def __init__(self, member: Member, metrics: CollectorRegistry) -> None:
        self._member = member
        self._turns: dict[str, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_FETCHES_PER_SERVER)
        )
        self._failures: dict[str, tuple[float, UnavailableError]] = {}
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
        queued = time.monotonic()
        async with self._turns[server]:
            failed, error = self._failures.get(server, (0.0, None))
            if error and failed > queued:
                # Do not wait out a silent server once for every bundle in the queue.
                raise error
            try:
                await self._fetch(server, path, file)
            except UnavailableError as failure:
                self._failures[server] = time.monotonic(), failure
                raise

    async def _fetch(self, server: str, path: str, file: BinaryIO) -> None:
        url = self._member.servers[server]
        try:
            async with self._member.peers.open("GET", url + path, server) as reply:
                async for chunk in reply.content.iter_any():
                    file.write(chunk)
                    self._fetched.labels(server).inc(len(chunk))
        except UnavailableError:
            # The server may have come back at another address since the last heartbeat.
            await self._member.beat()
            if file.tell() or self._member.servers.get(server, url) == url:
                raise
            await self._fetch(server, path, file)
