"""Sending a site the catalogue's changes and the origin's state, as they happen."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import asdict

from codedcache.web.clock import awake
from codedcache.wire.api import StoreInfo
from codedcache.wire.records import RowVersion
from codedcache.wire.sites import (
    BUCKETS,
    KEEP_ALIVE_SECONDS,
    Following,
    OriginState,
    PlaceOrder,
    Policy,
    SentRow,
    ServerState,
    Update,
    bucket_hashes,
)
from codedcache_coordinator.caching.pins import Pins
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.readers import Readers
from codedcache_coordinator.sites.register import Site, Sites
from codedcache_coordinator.storing.protection import Protection

_LOOK_SECONDS = 0.1
"""How often a feed looks at the origin's state. A change of the catalogue goes at once."""
_LINE_ROWS, _LINE_CONTENT_BYTES = 64, 1 << 30
"""A line ends once it has this many rows, or the checksums of this many bytes."""
_MOST_UNSOUND = 1000
"""A site finds any further ones by reading them."""


class Feeds:
    """The maker of the sites' feeds. `window` and `placing` give the operator's latest orders."""

    def __init__(
        self,
        policy: Policy,
        sites: Sites,
        catalogue: Catalogue,
        nodes: Nodes,
        servers: Servers,
        protection: Protection,
        window: Callable[[], float],
        placing: Callable[[], PlaceOrder | None],
        pins: Pins,
        readers: Readers,
    ) -> None:
        self._policy, self._sites, self._catalogue = policy, sites, catalogue
        self._nodes, self._servers, self._protection = nodes, servers, protection
        self._window, self._placing, self._pins, self._readers = window, placing, pins, readers
        self._latest: tuple[float, OriginState] | None = None

    async def feed(self, site: Site, following: Following) -> AsyncIterator[bytes]:
        """First what the site's copy lacks, and then each change, until the site falls silent."""
        catalogue, news = self._catalogue, asyncio.Event()
        changed: dict[int, set[int]] = defaultdict(set)
        """The rows still to be sent, each with the positions whose contents have changed."""

        def note(old: RowVersion | None, new: RowVersion | None) -> None:
            if new:
                own = enumerate(new.contents)
                changed[new.number].update(at for at, c in own if not old or old.contents[at] != c)
            news.set()

        catalogue.on_change.append(note)
        site.feeds += 1
        try:
            own, theirs = (
                await asyncio.to_thread(bucket_hashes, [*catalogue.rows.values()]),
                following.buckets,
            )
            emptied = {n for n in own.keys() | theirs.keys() if own.get(n) != theirs.get(n)}
            for row in catalogue.rows.values():
                if row.number % BUCKETS in emptied:
                    note(None, row)
            await self._servers.expect()
            state, whole, spoke = self._state(), False, awake()
            yield _line(Update(state=state, emptied=sorted(emptied)))
            while site.boot == following.boot and self._sites.lists(site):
                news.clear()
                if changed:
                    whole, spoke = False, awake()
                    yield _line(Update(rows=await self._next_rows(changed)))
                elif not whole:
                    whole = True
                    yield _line(Update(whole=catalogue.revision))
                elif state != self._state():
                    yield _line(Update(state=(state := self._state())))
                elif awake() - spoke >= KEEP_ALIVE_SECONDS - _LOOK_SECONDS:
                    spoke = awake()
                    yield b"\n"
                else:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(news.wait(), _LOOK_SECONDS)
        finally:
            site.feeds -= 1
            catalogue.on_change.remove(note)

    async def _next_rows(self, changed: dict[int, set[int]]) -> list[SentRow]:
        """Take some rows from those to be sent. If one changes meanwhile, they all wait."""
        taken: list[tuple[RowVersion, set[int]]] = []
        size = 0
        while changed and len(taken) < _LINE_ROWS and size < _LINE_CONTENT_BYTES:
            number, positions = changed.popitem()
            taken.append((row := self._catalogue.rows[number], positions))
            size += sum(content.size for at in positions if (content := row.contents[at]))
        found = await self._catalogue.all_checksums((row, at) for row, own in taken for at in own)
        if found is None:
            for row, positions in taken:
                changed[row.number].update(positions)
            return []
        sums = iter(found)
        return [SentRow(row=row, checksums={at: next(sums) for at in own}) for row, own in taken]

    def _state(self) -> OriginState:
        """It is the same for all sites, and so is worked out once for each look."""
        if not self._latest or awake() - self._latest[0] >= _LOOK_SECONDS / 2:
            nodes, urls = self._nodes, self._nodes.senders(sharing=False)
            unsound = (self._protection.unsound(server) for server in range(nodes.store.servers))
            state = OriginState(
                cluster=nodes.cluster,
                store=StoreInfo(**asdict(nodes.store)),
                policy=self._policy,
                window=self._window(),
                placing=self._placing(),
                pins=self._pins.listed,
                readers=self._readers.listed,
                servers={
                    j: ServerState(url=urls.get(j), boot=self._servers.boot(j)) for j in nodes.names
                },
                unsound=sorted(set[str]().union(*unsound))[:_MOST_UNSOUND],
            )
            self._latest = awake(), state
        return self._latest[1]


def _line(update: Update) -> bytes:
    return update.model_dump_json(exclude_defaults=True).encode() + b"\n"
