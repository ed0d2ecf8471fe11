"""A node's membership of a cluster, renewed by heartbeats so that nodes may start in any order."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from codedcache.disk import naming_full_disk
from codedcache.errors import CodedCacheError, UnavailableError, UsageError
from codedcache.web.app import Background
from codedcache.web.folder import Folder
from codedcache.web.logs import log
from codedcache.web.peers import Peers
from codedcache.web.settings import MemberSettings
from codedcache.wire.nodes import Heartbeat, Role, Welcome
from codedcache.wire.problems import parse_answer

COORDINATOR = "coordinator"


class Member:
    def __init__(
        self,
        settings: MemberSettings,
        role: Role,
        token: str,
        url: str,
        state: Callable[[], dict[str, Any]] = dict,
    ) -> None:
        """`state` gives the fields of a heartbeat that are particular to the role."""
        self.coordinator = checked_url(settings.coordinator, "coordinator")
        self._url = checked_url(settings.advertise or url, "advertise")
        self.folder = Folder(settings.data_dir, role, settings.name)
        self.peers = Peers(settings, token)
        self.background = Background()
        self.servers: dict[str, str] = {}
        self._role, self._state = role, state
        self._interval = min(settings.heartbeat, settings.patience / 4)
        self.boot = secrets.token_hex(8)
        self._problem: str | None = "The coordinator has not answered yet."

    def unready(self) -> str | None:
        return self._problem

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.background.keep(self._keep_beating)
        try:
            yield
        finally:
            await self.background.stop()
            await self.peers.close()

    async def beat(self) -> None:
        fields = {"cluster": self.folder.cluster} | self._state()
        heartbeat = Heartbeat(
            role=self._role, name=self.folder.name, url=self._url, boot=self.boot, **fields
        )
        url = f"{self.coordinator}/v1/nodes"
        reply = await self.peers.call("POST", url, COORDINATOR, body=heartbeat)
        welcome = parse_answer(Welcome, reply, COORDINATOR)
        with naming_full_disk(self.folder.title):
            self.folder.join(welcome.cluster)
        self.servers = welcome.servers
        if self._problem:
            log.info("Joined cluster %s as %s.", welcome.cluster, self._url)
        self._problem = None

    async def _keep_beating(self) -> None:
        pause = self._interval / 16
        while True:
            try:
                await self.beat()
                pause = self._interval
            except (CodedCacheError, ValueError) as error:
                if str(error) != self._problem:
                    (log.info if isinstance(error, UnavailableError) else log.error)("%s", error)
                self._problem = str(error)
                pause = min(2 * pause, self._interval)
            await asyncio.sleep(pause)


def checked_url(url: str, setting: str) -> str:
    scheme, _, address = url.rstrip("/").partition("://")
    if scheme not in ("http", "https") or not address or set(address) & set("/?#@ "):
        raise UsageError(f"--{setting} is {url!r}; give a URL such as http://host:8000.")
    if address.startswith(("0.0.0.0", "[::]")):
        raise UsageError(f"--{setting} is a wildcard address; give a name that others can reach.")
    return f"{scheme}://{address}"
