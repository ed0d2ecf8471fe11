"""Fetching from the storage servers, and from nowhere else."""

from typing import BinaryIO

from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.web.logs import log
from codedcache.web.member import Member


class Origins:
    def __init__(self, member: Member, metrics: CollectorRegistry) -> None:
        self._member = member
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
        await self._fetch(server, path, file)

    async def _fetch(self, server: str, path: str, file: BinaryIO) -> None:
        url, fetched = self._member.servers[server], self._fetched.labels(server)
        try:
            pipeline = self._member.peers.pipeline(url, server)
            await pipeline.get(path, lambda chunk: fetched.inc(file.write(chunk)))
        except UnavailableError:
            # The server may have come back at another address since the last heartbeat.
            await self._member.beat()
            if file.tell() or self._member.servers.get(server, url) == url:
                raise
            await self._fetch(server, path, file)
