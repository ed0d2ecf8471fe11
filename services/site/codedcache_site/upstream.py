"""What a site's relay needs of a coordinator, which here is in the same process."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from codedcache.errors import CodedCacheError
from codedcache.web.app import VERSION
from codedcache.web.peers import Peers
from codedcache.web.processor import METER
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.versions import PROTOCOL
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_site.servers import FarServers


class OwnUpstream:
    """Hands the relay's heartbeats straight to the serving half. `state` gives their fields."""

    def __init__(
        self,
        url: str,
        boot: str,
        peers: Peers,
        nodes: Nodes,
        far: FarServers,
        state: Callable[[], dict[str, Any]],
    ) -> None:
        self.peers, self._nodes, self._far, self._state = peers, nodes, far, state
        self._who = {
            "version": VERSION,
            "protocol": PROTOCOL,
            "role": "relay",
            "name": "relay",
            "urls": [url],
            "boot": boot,
        }
        self.servers: dict[str, str] = {}
        self._news = asyncio.Event()

    async def beat(self) -> None:
        beat = Heartbeat.model_validate(self._who | self._state() | {"costs": METER.report()})
        self.servers = (await self._nodes.hear(beat, operator=False)).servers | self._far.urls

    def beat_soon(self) -> None:
        self._news.set()

    def outage(self) -> CodedCacheError | None:
        return self._far.outage()

    async def run(self, seconds: float) -> None:
        """Beat every so many `seconds`, and whenever there is news."""
        while True:
            self._news.clear()
            await self.beat()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), seconds)
