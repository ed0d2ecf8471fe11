"""A node's membership of a cluster, renewed by heartbeats so that nodes may start in any order."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from codedcache.errors import (
    CodedCacheError,
    ConflictError,
    ShortageError,
    UnavailableError,
    UsageError,
)
from codedcache.identity import node_title
from codedcache.web.addresses import candidate_urls, checked_url
from codedcache.web.app import VERSION
from codedcache.web.background import Background
from codedcache.web.clock import awake
from codedcache.web.disk_watch import Disk
from codedcache.web.folder import Folder
from codedcache.web.logs import log
from codedcache.web.peers import Peers
from codedcache.web.processor import METER
from codedcache.web.settings import MemberSettings
from codedcache.wire.nodes import LONGEST_TROUBLE, Heartbeat, Role, Welcome
from codedcache.wire.problems import parse_answer, tls_fault
from codedcache.wire.remedies import COORDINATOR
from codedcache.wire.versions import PROTOCOL, UNSTATED, Party, mismatch

_YIELDED = 9
"""While requests flow, upkeep rests this many times as long as it has worked."""
_LONGEST_YIELD = 10
_LOCATING_SECONDS = 5
"""How often a node looks whether its address has changed."""


class Member:
    """A node other than the coordinator: its folder, its disk, its peers and its heartbeats.

    A heartbeat never waits for the disk, so a node whose disk hangs can say so.
    """

    def __init__(
        self,
        settings: MemberSettings,
        role: Role,
        token: str,
        url: str,
        state: Callable[[], dict[str, Any]] = dict,
    ) -> None:
        """`url` is where it listens. `state` gives a heartbeat's fields for the role."""
        self.coordinator = checked_url(settings.coordinator, "--coordinator")
        self._url = checked_url(settings.advertise, "--advertise") if settings.advertise else url
        self._urls: list[str] = []
        self._located = 0.0
        self.folder = Folder(settings.data_dir, role, settings.name)
        self.disk = Disk(settings.data_dir, self.folder.node, settings.patience)
        self.peers = Peers(settings, token, self.folder.node)
        self.background = Background()
        self.servers: dict[str, str] = {}
        self._role, self._state = role, state
        self._interval = min(settings.heartbeat, settings.patience / 4)
        self.boot = secrets.token_hex(8)
        self._problem: str | None = "The coordinator has not answered yet."
        self._hurried: asyncio.Task[None] | None = None
        self._recording: asyncio.Task[None] | None = None
        self._busy = self.cut_off = False
        """`cut_off` says that the coordinator is a site's, and does not hear its origin."""
        self.stopping = self._awaited = False
        self.readers = ""
        """The edition of the coordinator's list of readers."""
        self.stripe_bytes = 0
        """The largest stripe of any placement so far, since a request may outlast its own."""

    def unready(self) -> str | None:
        return self._problem

    @asynccontextmanager
    async def running(self, *loops: Callable[[], Any]) -> AsyncIterator[None]:
        """`loops` are the role's own, which run as long as the node does."""
        for loop in (self.disk.run, self._keep_beating, *loops):
            self.background.keep(loop)
        try:
            yield
        finally:
            await self.background.stop()
            self.peers.close()

    async def give_way(self, worked: float) -> None:
        """Rest after `worked` seconds of upkeep, if the coordinator says that requests flow."""
        left = min(_YIELDED * worked, _LONGEST_YIELD)
        while self._busy and left > 0:
            await asyncio.sleep(min(left, self._interval))
            left -= self._interval

    async def beat(self) -> None:
        if self._problem or awake() - self._located > _LOCATING_SECONDS:
            self._urls = await asyncio.to_thread(candidate_urls, self._url, self.coordinator)
            self._located = awake()
        fields = {"cluster": self.folder.cluster} | self._state()
        trouble = self.disk.problem() or self.background.problem()
        fields |= {"trouble": trouble and trouble[:LONGEST_TROUBLE], "readable": self.disk.readable}
        heartbeat = Heartbeat(
            version=VERSION,
            protocol=PROTOCOL,
            role=self._role,
            name=self.folder.name,
            urls=self._urls,
            boot=self.boot,
            stopping=self.stopping,
            costs=METER.report(),
            **fields,
        )
        url = f"{self.coordinator}/v1/nodes"
        try:
            reply = await self.peers.call("POST", url, COORDINATOR, body=heartbeat)
        except UsageError as error:
            # Release 1 wants a single URL, and has no other way to say who it is.
            if str(error).startswith("Invalid body.url:"):
                raise self._outdated_coordinator() from None
            raise
        welcome = parse_answer(Welcome, reply, COORDINATOR)
        # Release 2 takes any heartbeat. Later ones refuse a protocol that they do not speak.
        if welcome.version == UNSTATED:
            raise self._outdated_coordinator()
        self.servers, self._busy, self.cut_off = welcome.servers, welcome.busy, welcome.cut_off
        self.stripe_bytes = max(self.stripe_bytes, welcome.stripe_bytes)
        self.readers, self._awaited = welcome.readers, welcome.awaited
        if not self._recording or self._recording.done():
            self._recording = self.background.start(self._record(welcome.cluster))
        if welcome.problem:
            raise CodedCacheError(welcome.problem)
        if self._problem:
            await asyncio.wait([self._recording], timeout=self._interval)
            log.info("Joined cluster %s as %s.", welcome.cluster, welcome.url)
        self._problem = None

    async def sign_off(self) -> None:
        """Tell the coordinator that this node is stopping, and wait while that still needs it."""
        self.stopping = True
        with suppress(CodedCacheError):
            await self.beat()
            while self._awaited:
                await asyncio.sleep(self._interval / 4)
                await self.beat()

    def beat_soon(self) -> None:
        """Send a heartbeat now, unless such a one is under way."""
        if not self._hurried or self._hurried.done():
            self._hurried = self.background.start(self.beat(), quiet=True)

    def outage(self) -> CodedCacheError | None:
        """Unlike a site, a lone relay goes on fetching while its coordinator is away."""
        return None

    async def confirm(self, cluster: str) -> None:
        """Call this before storing anything for the coordinator of `cluster`.

        A recovery changes the cluster's id. A node that holds nothing follows with its next
        heartbeat, but if it stored something first, it would belong to the old id for good.
        """
        if cluster != self.folder.cluster:
            await self.beat()
            await asyncio.wait(filter(None, [self._recording]))
            await self._record(cluster)

    def _outdated_coordinator(self) -> ConflictError:
        own = Party(node_title(self.folder.node), PROTOCOL, VERSION)
        return ConflictError(str(mismatch(own, Party("the coordinator", 0, UNSTATED))))

    async def _record(self, cluster: str) -> None:
        # The pools keep what went wrong, and the next heartbeat reports it.
        with suppress(ShortageError):
            if not await self.disk.reading.run(partial(self.folder.records, cluster)):
                await self.disk.writing.run(partial(self.folder.join, cluster))

    async def _keep_beating(self) -> None:
        pause = self._interval / 16
        while True:
            try:
                await self.beat()
                pause = self._interval
            except (CodedCacheError, ValueError) as error:
                if str(error) != self._problem:
                    passing = isinstance(error, UnavailableError) and not tls_fault(error)
                    (log.info if passing else log.error)("%s", error)
                self._problem = str(error)
                pause = min(2 * pause, self._interval)
            await asyncio.sleep(pause)
