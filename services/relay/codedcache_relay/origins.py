"""Fetching from the storage servers, and from nowhere else, while measuring their links."""

import time
from collections import defaultdict, deque
from contextlib import suppress
from typing import BinaryIO

from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.scheduling.speeds import Meter, Reading
from codedcache.web.logs import log, working_on
from codedcache.web.member import Member
from codedcache.wire.nodes import DELIVERY

_NEWS = 1.5
"""A speed that has changed by this factor is reported at once, and not with the next heartbeat."""
_LEAST_PAUSE = 0.1


class Origins:
    """The storage servers, as the relay's sources."""

    def __init__(self, member: Member, metrics: CollectorRegistry) -> None:
        self._member = member
        self._logged: deque[str | None] = deque(maxlen=256)
        self._meters: dict[str, Meter] = defaultdict(Meter)
        self._reported: dict[str, Reading] = {}
        self._reported_at = 0.0
        self._fetched = Counter(
            "codedcache_fetched_bytes", "Bundles fetched.", ["server"], registry=metrics
        )

    def report(self) -> dict[str, Reading]:
        """The links' readings, for a heartbeat."""
        now = self._reported_at = time.monotonic()
        readings = {server: meter.reading(now) for server, meter in self._meters.items()}
        self._reported = {server: reading for server, reading in readings.items() if reading}
        return self._reported

    async def download(self, server: str, delivery: str | None, path: str, file: BinaryIO) -> None:
        if server not in self._member.servers:
            await self._member.beat()
        if server not in self._member.servers:
            raise NotFoundError(f"The cluster has no server {server}.", node=server)
        working_on(delivery or "-")
        if delivery not in self._logged:
            self._logged.append(delivery)
            log.info("Fetching bundles.")
        await self._fetch(server, path, {DELIVERY: delivery} if delivery else {}, file)

    async def _fetch(self, server: str, path: str, headers: dict[str, str], file: BinaryIO) -> None:
        url, fetched, offset = self._member.servers[server], self._fetched.labels(server), 0

        def take(chunk: bytes) -> None:
            nonlocal offset
            self._measure(server, offset, len(chunk))
            offset += file.write(chunk)
            fetched.inc(len(chunk))

        try:
            await self._member.peers.pipeline(url, server).get(path, take, headers)
        except UnavailableError:
            # The server may have come back at another address since the last heartbeat.
            with suppress(UnavailableError):
                await self._member.beat()
            if offset or self._member.servers.get(server, url) == url:
                raise
            await self._fetch(server, path, headers, file)

    def _measure(self, server: str, offset: int, size: int) -> None:
        now = time.monotonic()
        reading = self._meters[server].hear(offset, size, now)
        if reading and now - self._reported_at > _LEAST_PAUSE:
            last = self._reported.get(server)
            changes = (new / old for new, old in zip(reading[:3], last or (), strict=False))
            if not last or any(not 1 / _NEWS < change < _NEWS for change in changes):
                self._reported_at = now
                self._member.background.start(self._member.beat())
