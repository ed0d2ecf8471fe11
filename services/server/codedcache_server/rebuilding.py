"""Solving for a lost or damaged object from the other shards of its row."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection
from functools import partial

import numpy as np

from codedcache.checksums import BLOCK
from codedcache.coding.lanes import LANE
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.store import rebuild_factors, repair_factors
from codedcache.errors import (
    CodedCacheError,
    DamageError,
    ProgramError,
    ShardError,
    UnavailableError,
)
from codedcache.web.member import Member
from codedcache.wire.jobs import BuildSource, RebuildOrder
from codedcache.wire.records import StoredObject
from codedcache_server.objects import CHUNK, Objects
from codedcache_server.sources import Sources, combine, in_kernel_thread
from codedcache_server.writing import writing_objects


class Rebuild:
    """The computing of one object, a chunk at a time, from any of the sources that suffice."""

    def __init__(
        self,
        objects: Objects,
        member: Member,
        sources: Sources,
        identifier: str,
        order: RebuildOrder,
    ) -> None:
        self._objects, self._member, self._sources, self._order = objects, member, sources, order
        self._stored = StoredObject(id=identifier, size=order.size)
        self._store, self._target = order.store, order.store.index(objects.server)
        self._empty = order.empty
        servers = [source.server for source in order.sources] + self._empty
        if not all(0 <= server < self._store.servers for server in servers):
            raise ProgramError("The order names a server that the store does not have.")
        if len(set(servers)) < len(servers):
            raise ProgramError("The order names a server twice.")
        self._silent: dict[int, UnavailableError] = {}
        """The sources that could not be asked, and why. They are not asked again."""

    async def run(self, abandoned: Callable[[], Awaitable[bool]]) -> None:
        size, upkeep = self._stored.size, self._order.upkeep
        # Requests' bundles queue behind each chunk, so upkeep takes small ones.
        length = CHUNK // 4 if upkeep else CHUNK
        async with writing_objects(self._member.disk, self._objects, [self._stored]) as write:
            for start in range(0, size, length):
                began = time.monotonic()
                await write(await self._rebuilt(start, min(start + length, size)))
                if upkeep:
                    await self._member.give_way(time.monotonic() - began)
                if await abandoned():
                    raise UnavailableError("The coordinator went away during a build.")

    async def _rebuilt(self, start: int, stop: int) -> bytes:
        """Keep what is still sound here. Solve the rest, block by block if need be."""
        try:
            read = partial(self._objects.read, self._stored, start, stop)
            return bytes(await self._member.disk.reading.compute(read))
        except DamageError:
            pass
        try:
            return await self._repaired(start, stop) or await self._solved(start, stop)
        except DamageError:
            if stop - start <= BLOCK:
                raise
        blocks = range(start, stop, BLOCK)
        return b"".join([await self._rebuilt(at, min(at + BLOCK, stop)) for at in blocks])

    async def _repaired(self, start: int, stop: int) -> bytes | None:
        """The msr code's cheap way, which takes half of every other server's bytes."""
        store, home, sources = self._store, self._target, self._order.sources
        whole = len({source.server for source in sources} | {*self._empty, home}) == store.servers
        if store.code != "msr" or home >= store.data_servers or self._silent or not whole:
            return None
        end = stop + -stop % store.period
        chunks = await self._read_all(sources, start, end, folded=True)
        if len(chunks) < len(sources):
            return None

        def repair() -> bytes:
            pairs = (chunk.reshape(-1, LANE << home) for chunk in chunks.values())
            doubled = [np.repeat(lanes, 2, axis=0).ravel() for lanes in pairs]
            factors = repair_factors(store, home)[:, list(chunks)]
            return combine(store, factors, doubled, stop - start)

        return await in_kernel_thread(repair)

    async def _solved(self, start: int, stop: int) -> bytes:
        nothing = np.empty(0, np.uint8)
        chunks = dict.fromkeys(self._empty, nothing)
        # A shard that has ended is known to be zeros, even if its server is down.
        untried = sorted(self._order.sources, key=lambda source: source.object.size > start)
        untried = [s for s in untried if s.server not in self._silent or s.object.size <= start]
        while (lacking := self._store.data_servers - len(chunks)) > 0 and untried:
            chunks |= await self._read_all(untried[:lacking], start, stop)
            untried = untried[lacking:]
        if lacking > 0:
            raise self._too_few(start, stop, chunks.keys())
        helpers = tuple(sorted(chunks))[: self._store.data_servers]
        factors = rebuild_factors(self._store, self._target, helpers)
        terms = [chunks[j] for j in helpers]
        return await in_kernel_thread(partial(combine, self._store, factors, terms, stop - start))

    def _too_few(self, start: int, stop: int, sound: Collection[int]) -> CodedCacheError:
        """The error for a chunk that cannot be solved. It names only the sources that failed."""
        names, given = self._store.names, {source.server for source in self._order.sources}
        damaged = sorted(given - {*sound, *self._silent})
        if self._silent and not damaged:
            return next(iter(self._silent.values()))
        absent = sorted(set(range(len(names))) - {*given, *self._empty, self._target})
        reasons = [
            f"those on {', '.join(names[j] for j in servers)} are {what}"
            for servers, what in ((damaged, "damaged"), (absent, "not to be had"))
            if servers
        ]
        message = (
            f"Bytes {start} to {stop} of the shard on {names[self._target]} need "
            f"{self._store.data_servers} sound shards and have {len(sound)}: {'; '.join(reasons)}."
        )
        return ShardError(" ".join([message, *map(str, self._silent.values())]))

    async def _read_all(
        self, sources: list[BuildSource], start: int, stop: int, *, folded: bool = False
    ) -> dict[int, Bytes]:
        """The chunks that could be had, by server."""
        home = self._target if folded else None
        reads = (self._sources.read_one(source, start, stop, home) for source in sources)
        results = await asyncio.gather(*reads, return_exceptions=True)
        chunks = {}
        for source, result in zip(sources, results, strict=True):
            if isinstance(result, UnavailableError):
                self._silent[source.server] = result
            elif not isinstance(result, BaseException):
                chunks[source.server] = result
            elif not isinstance(result, DamageError):
                raise result
        return chunks
