"""Fetching from the senders that the coordinator lists, and no others."""

import time
from collections import defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol

from prometheus_client import CollectorRegistry, Counter

from codedcache.errors import CodedCacheError, DamageError, NotFoundError, UnavailableError
from codedcache.identity import SenderName, User
from codedcache.web.clock import Patience, awake
from codedcache.web.connection import OnBytes
from codedcache.web.logs import log, working_on
from codedcache.web.peers import Peers, Refusal
from codedcache.web.transfers import Work, sender_path
from codedcache.wire.problems import error_from
from codedcache_relay.gauges import Gauges
from codedcache_relay.paces import Paces
from codedcache_relay.turnstile import Turnstile

_LONGEST_EXCUSE = 200


class Upstream(Protocol):
    """What tells a relay where the senders are."""

    peers: Peers

    @property
    def servers(self) -> Mapping[str, str]:
        """The URL of each server, and of each user that shares."""

    async def beat(self) -> None:
        """Bring `servers` up to date."""

    def outage(self) -> CodedCacheError | None:
        """Why no server is to be asked just now."""


class Download(NamedTuple):
    """A bundle or a piece to fetch."""

    sender: SenderName
    path: str
    work: Work
    size: int
    """It has at least this many bytes."""
    deadline: float | None
    """The seconds within which a neighbour must have sent it."""


class Origins:
    """The storage servers and the users that share, as the relay's sources."""

    def __init__(self, member: Upstream, gauges: Gauges, metrics: CollectorRegistry) -> None:
        self._member, self._gauges, self._turnstile = member, gauges, Turnstile()
        self._paces = Paces()
        self._logged: deque[str] = deque(maxlen=256)
        self._fetching = 0
        self.received: dict[tuple[str, bool], int] = defaultdict(int)
        """The payload that has come from each server, by whether it was for a fill."""
        self.heard = 0.0
        """When the last of that came."""
        self._fetched = Counter(
            "codedcache_fetched_bytes", "Bundles fetched.", ["server"], registry=metrics
        )

    @property
    def line_bytes(self) -> int:
        return sum(self.received.copy().values())

    async def download(self, wanted: Download) -> memoryview:
        sender, work = wanted.sender, wanted.work
        if str(sender) not in self._member.servers:
            await self._member.beat()
        if str(sender) not in self._member.servers:
            raise NotFoundError(f"The cluster has no server {sender}.", node=str(sender))
        working_on(work.id or "-")
        if work.id not in self._logged:
            self._logged.append(work.id)
            log.info("Fetching bundles.")
        if isinstance(sender, User):
            return await self._from_neighbour(sender, wanted)
        return await self._from_server(sender, wanted)

    async def greet(self, server: str) -> None:
        """Keep the connection to a server open, so that the next read need not make one."""
        if url := self._member.servers.get(server):
            began, first = time.monotonic(), not self._fetching
            with suppress(CodedCacheError):
                await self._member.peers.pipelined(f"{url}/health/live", server, {})
                self._gauges.answered(time.monotonic() - began, first=first)

    async def _from_server(self, server: str, wanted: Download) -> memoryview:
        gauges, turnstile = self._gauges, self._turnstile
        turnstile.speed, turnstile.round_trip = gauges.line_speed, gauges.round_trip or 0
        async with turnstile.crossing(server, wanted.size) as crossing:
            if outage := self._member.outage():
                raise UnavailableError(str(outage), node=server)
            began, first, unfinished = time.monotonic(), not self._fetching, False
            answered = began

            def note(offset: int, size: int, length: int) -> None:
                nonlocal unfinished, answered
                if not offset:
                    answered = time.monotonic()
                    gauges.answered(answered - began, first=first)
                self.received[server, wanted.work.filling] += size
                self.heard = awake()
                gauges.from_server(server, offset, size)
                if not (unfinished := offset + size != length):
                    gauges.ended(server, filling=wanted.work.filling)
                    self._paces.note(server, length, time.monotonic() - answered)
                turnstile.note(crossing, max(length - offset - size, 0))

            self._fetching += 1
            try:
                return await self._fetch(wanted, f"/v1{wanted.path}", note, error_from)
            finally:
                self._fetching -= 1
                if unfinished:
                    gauges.ended(server, filling=wanted.work.filling)
                self._renew_connections()

    def _renew_connections(self) -> None:
        for server in self._paces.stale(self._gauges.uplink, self._gauges.round_trip or 0):
            url = self._member.servers.get(server)
            if url and self._member.peers.renew(url, server):
                self._paces.forget(server)

    async def _from_neighbour(self, user: User, wanted: Download) -> memoryview:
        def note(offset: int, size: int, _: int) -> None:
            self._gauges.from_neighbour(user.number, offset, size)

        try:
            async with Patience(wanted.deadline):
                return await self._fetch(wanted, sender_path(user) + wanted.path, note, _excuse)
        except TimeoutError:
            raise UnavailableError(
                f"User {user} was too slow in sending.", node=str(user)
            ) from None

    async def _fetch(
        self, wanted: Download, path: str, on_bytes: OnBytes, refusal: Refusal
    ) -> memoryview:
        sender, member = str(wanted.sender), self._member
        url, received = member.servers[sender], 0

        def note(offset: int, size: int, length: int) -> None:
            nonlocal received
            received = offset + size
            on_bytes(offset, size, length)

        try:
            return await member.peers.pipelined(
                url + path, sender, wanted.work.headers, note, refusal=refusal
            )
        except UnavailableError:
            # The sender may have come back at another address since the last heartbeat.
            with suppress(UnavailableError):
                await member.beat()
            if received or member.servers.get(sender, url) == url:
                raise
            return await self._fetch(wanted, path, on_bytes, refusal)
        finally:
            self._fetched.labels(sender).inc(received)


def _excuse(status: int, body: bytes, user: str) -> CodedCacheError:
    """The error for a neighbour's refusal. Its word on who else is at fault is not taken."""
    error = error_from(status, body, user)
    kind = DamageError if isinstance(error, DamageError) else UnavailableError
    return kind(str(error)[:_LONGEST_EXCUSE], node=user)
