"""The storage servers as a site sees them: as the origin's feed last said, or else not at all."""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from codedcache.errors import CodedCacheError, UnavailableError
from codedcache.web.background import Background
from codedcache.web.peers import Peers
from codedcache.wire.api import NodeStatus, Traffic
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import RowVersion, StoredObject
from codedcache_coordinator.cluster.servers import Servers, counts_path
from codedcache_site.copy import Copy
from codedcache_site.origin import Origin


class FarServers(Servers):
    """The origin's servers, across the line. While the site is cut off they all count as down."""

    def __init__(self, origin: Origin, copy: Copy, peers: Peers, background: Background) -> None:
        super().__init__(copy.catalogue.store)
        self._origin, self._copy, self._peers, self._background = origin, copy, peers, background
        self._holds: Counter[str] = Counter()

    @property
    def urls(self) -> dict[str, str]:
        servers = self._copy.state.servers if self._copy.state else {}
        return {name: server.url for name, server in servers.items() if server.url}

    @property
    def leased(self) -> list[str]:
        """The objects that work here still needs, although the catalogue has replaced them."""
        return sorted(self._holds.keys() - self._copy.catalogue.objects.keys())

    def describe(self) -> list[NodeStatus]:
        problem = "The site is cut off." if self.outage() else "It is down; the origin says why."
        return [
            NodeStatus(
                name=name,
                role="storage",
                up=bool(self.boot(name)),
                url=self.urls.get(name),
                problem=None if self.boot(name) else problem,
                stored_bytes=self._copy.catalogue.stored_bytes[server],
            )
            for server, name in enumerate(self.store.names)
        ]

    def boot(self, name: str) -> str | None:
        state = self._copy.state
        return state.servers[name].boot if state and not self._origin.cut_off else None

    def lacking(self, row: RowVersion, down: Collection[int]) -> set[int]:
        return {j for j, stored in enumerate(row.objects) if stored and j in down} | self._unsound(
            row
        )

    def missing(self, row: RowVersion) -> frozenset[int]:
        """The feed does not say how much of a shard is lost, so it is avoided if it can be."""
        unsound = self._unsound(row)
        return frozenset(unsound if len(unsound | self.down()) <= self.store.parity else ())

    @contextmanager
    def holding(self, objects: Iterable[StoredObject | None]) -> Iterator[None]:
        held = Counter(stored.id for stored in objects if stored)
        self._holds.update(held)
        try:
            yield
        finally:
            for identifier, count in held.items():
                self._holds[identifier] -= count
                if not self._holds[identifier]:
                    del self._holds[identifier]

    def require(self, servers: Iterable[int], purpose: str) -> None:
        if missing := [self.store.names[j] for j in sorted(self.down().intersection(servers))]:
            down = f"{purpose} needs these servers, which are down: {', '.join(missing)}."
            raise self.outage() or UnavailableError(down, node=missing[0])

    async def expect(self) -> None:
        """A read that needs the line waits for it by itself."""

    async def offer(self, name: str, job: str, body: bytes) -> None:
        """The plan goes ahead of the relay's requests on the same connection, so none need wait."""
        url = f"{self._url(name)}/v1/jobs/{job}"
        self._background.start(self._peers.pipelined(url, name, {}, body=body))
        await asyncio.sleep(0)

    async def counts(self, name: str, works: Sequence[str]) -> list[Traffic]:
        reply = await self._peers.call("GET", f"{self._url(name)}/v1{counts_path(works)}", name)
        return parse_answer(list[Traffic], reply, name)

    def blame(self, server: int, error: CodedCacheError) -> None:
        """The origin watches its servers itself, and only the request that failed avoids it."""

    def outage(self) -> UnavailableError | None:
        return self._origin.outage()

    async def restored(self, *, patiently: bool) -> bool:
        return await self._origin.restored(patiently=patiently)

    def _url(self, name: str) -> str:
        if name not in self.urls:
            raise UnavailableError(f"Server {name} has not joined the origin.", node=name)
        return self.urls[name]

    def _unsound(self, row: RowVersion) -> set[int]:
        unsound = self._copy.state.unsound if self._copy.state else ()
        return {j for j, stored in enumerate(row.objects) if stored and stored.id in unsound}
