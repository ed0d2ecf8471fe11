"""Computing an object from objects on other servers: parity updates, and rebuilds."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import lru_cache

import numpy as np

from codedcache.checksums import BLOCK, checksum
from codedcache.coding.arrays import Bytes
from codedcache.coding.parity import combination
from codedcache.coding.program import Program
from codedcache.coding.store import LANE, Store, generator, rebuild_factors, repair_factors
from codedcache.errors import DamageError, ProgramError, ShardError, UnavailableError
from codedcache.planning.stripes import scratch
from codedcache.web.peers import Peers
from codedcache.wire.jobs import CHECKSUM_HEADER, BuildOrder, RebuildOrder, Source
from codedcache.wire.records import StoredObject
from codedcache_server.objects import PIECE, Objects


def fold(data: Bytes, home: int) -> Bytes:
    """Add each two lanes whose planes differ only in the bit of `home`, which halves the data."""
    run = LANE << home
    pairs = np.concatenate([data, np.zeros(-len(data) % (2 * run), np.uint8)]).reshape(-1, 2, run)
    folded: Bytes = (pairs[:, 0] ^ pairs[:, 1]).reshape(-1)
    return folded


class Build:
    """One object in the making."""

    def __init__(self, objects: Objects, peers: Peers, identifier: str, order: BuildOrder) -> None:
        self._objects, self._peers, self._order = objects, peers, order
        self._stored = StoredObject(id=identifier, size=order.size)
        self._store, self._target = order.store, order.store.index(objects.server)
        self._empty = order.empty if isinstance(order, RebuildOrder) else []
        servers = [source.server for source in order.sources] + self._empty
        if not all(0 <= server < self._store.servers for server in servers):
            raise ProgramError("The order names a server that the store does not have.")
        if isinstance(order, RebuildOrder) and len(set(servers)) < len(servers):
            raise ProgramError("The order names a server twice.")
        self._silent: set[int] = set()

    async def run(self, abandoned: Callable[[], Awaitable[bool]]) -> None:
        compute = self._rebuilt if isinstance(self._order, RebuildOrder) else self._updated
        with self._objects.writing(self._stored) as writer:
            for start in range(0, self._stored.size, PIECE):
                writer.write(await compute(start, min(start + PIECE, self._stored.size)))
                if await abandoned():
                    raise UnavailableError("The coordinator went away during a build.")
            await asyncio.to_thread(writer.sync)

    async def _updated(self, start: int, stop: int) -> bytes:
        sources, matrix = self._order.sources, generator(self._store)[:, self._target]
        factors = np.ones((self._store.planes, len(sources)), np.uint8)
        for index, source in enumerate(sources):
            if source.server < self._store.data_servers:
                factors[:, index] = matrix[:, source.server]
        pieces = await asyncio.gather(*(self._read(source, start, stop) for source in sources))
        return _combine(self._store, factors, pieces, stop - start)

    async def _rebuilt(self, start: int, stop: int) -> bytes:
        """Keep what is still sound here. Solve the rest, block by block if need be."""
        try:
            return bytes(self._objects.read(self._stored, start, stop))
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
        pieces = await self._read_all(sources, start, end, folded=True)
        if len(pieces) < len(sources):
            return None
        doubled = [
            np.repeat(p.reshape(-1, LANE << home), 2, axis=0).ravel() for p in pieces.values()
        ]
        return _combine(store, repair_factors(store, home)[:, list(pieces)], doubled, stop - start)

    async def _solved(self, start: int, stop: int) -> bytes:
        nothing = np.empty(0, np.uint8)
        pieces = dict.fromkeys(self._empty, nothing)
        # A shard that has ended is known to be zeros, even if its server is down.
        untried = sorted(self._order.sources, key=lambda source: source.object.size > start)
        untried = [s for s in untried if s.server not in self._silent or s.object.size <= start]
        while (lacking := self._store.data_servers - len(pieces)) > 0 and untried:
            pieces |= await self._read_all(untried[:lacking], start, stop)
            untried = untried[lacking:]
        if lacking > 0:
            names = [name for j, name in enumerate(self._store.names) if j not in pieces]
            raise ShardError(
                f"Bytes {start} to {stop} need {self._store.data_servers} sound shards and have "
                f"{len(pieces)}: those on {', '.join(names)} are damaged or out of reach."
            )
        helpers = tuple(sorted(pieces))[: self._store.data_servers]
        factors = rebuild_factors(self._store, self._target, helpers)
        return _combine(self._store, factors, [pieces[j] for j in helpers], stop - start)

    async def _read_all(
        self, sources: list[Source], start: int, stop: int, *, folded: bool = False
    ) -> dict[int, Bytes]:
        """The pieces that could be had, by server."""
        reads = (self._read(source, start, stop, folded=folded) for source in sources)
        results = await asyncio.gather(*reads, return_exceptions=True)
        pieces = {}
        for source, result in zip(sources, results, strict=True):
            if isinstance(result, UnavailableError):
                self._silent.add(source.server)
            elif not isinstance(result, BaseException):
                pieces[source.server] = result
            elif not isinstance(result, DamageError):
                raise result
        return pieces

    async def _read(self, source: Source, start: int, stop: int, *, folded: bool = False) -> Bytes:
        stored = source.object
        if start >= stored.size:
            return np.empty(0, np.uint8)
        if source.url is None:
            data = np.frombuffer(self._objects.read(stored, start, stop), np.uint8)
            return fold(data, self._target) if folded else data
        url = f"{source.url}/v1/objects/{stored.id}?size={stored.size}&start={start}&stop={stop}"
        url += f"&fold={self._target}" if folded else ""
        url += f"&job={self._order.job}" if self._order.job else ""
        name = self._store.names[source.server]
        async with self._peers.open("GET", url, name) as reply:
            body = await reply.read()
        if reply.headers.get(CHECKSUM_HEADER) != checksum(body, start).hex():
            raise ShardError(f"A piece from server {name} was damaged on its way.", node=name)
        return np.frombuffer(body, np.uint8)


def _combine(store: Store, factors: Bytes, pieces: list[Bytes], length: int) -> bytes:
    """The sum of the pieces times their factors. Short pieces count as padded with zeros."""
    if not pieces:
        return bytes(length)
    program = _program(store, factors.tobytes(), length)
    memory = scratch(program.size)
    for index, piece in enumerate(pieces):
        region = memory[program.inputs[index]]
        region[: len(piece)] = piece[:length]
        region[len(piece) :] = 0
    return program.run(memory).tobytes()


@lru_cache(maxsize=16)
def _program(store: Store, factors: bytes, length: int) -> Program:
    return combination(store, np.frombuffer(factors, np.uint8).reshape(store.planes, -1), length)
