"""The objects from which a server computes another: reading them, here or there, and summing."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from codedcache.checksums import checksum
from codedcache.coding.lanes import LANE
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.parity import combination
from codedcache.coding.program import Program
from codedcache.coding.store import Store
from codedcache.errors import ProgramError, ShardError
from codedcache.execution.inputs import scratch
from codedcache.web.member import Member
from codedcache.web.tasks import all_or_none
from codedcache.wire.jobs import CHECKSUM_HEADER, BuildOrder, BuildSource
from codedcache.wire.paths import listed
from codedcache.wire.records import StoredObject
from codedcache_server.objects import Objects

Result = TypeVar("Result")
_KERNEL_THREAD = ThreadPoolExecutor(1)
_GRAIN = 16 << 10
"""Programs are made for multiples of this length, so that small objects share them."""


class Part(NamedTuple):
    """A range of an object, which may reach past its end."""

    object: StoredObject
    start: int
    stop: int

    @property
    def length(self) -> int:
        return max(min(self.stop, self.object.size) - self.start, 0)


def fold(data: Bytes, home: int) -> Bytes:
    """Add each two lanes whose planes differ only in the bit of `home`, which halves the data."""
    run = LANE << home
    pairs = np.concatenate([data, np.zeros(-len(data) % (2 * run), np.uint8)]).reshape(-1, 2, run)
    folded: Bytes = (pairs[:, 0] ^ pairs[:, 1]).reshape(-1)
    return folded


def read_parts(objects: Objects, parts: Sequence[Part], home: int | None) -> list[memoryview]:
    """Parts of this server's objects, each folded if a `home` is given. Call it in a `DiskPool`."""
    found = (objects.read(*part) for part in parts)
    return [own if home is None else fold(np.frombuffer(own, np.uint8), home).data for own in found]


class Sources:
    """Reads the sources that some orders name, with one call to each server that holds any."""

    def __init__(self, objects: Objects, member: Member, orders: Sequence[BuildOrder]) -> None:
        self._objects, self._member = objects, member
        self._store, self._job = orders[0].store, orders[0].job
        named = (max(s.server, s.holder or 0) for order in orders for s in order.sources)
        if max(named, default=0) >= self._store.servers:
            raise ProgramError("The order names a server that the store does not have.")
        if any(order.store != self._store for order in orders):
            raise ProgramError("The orders are of different stores.")

    async def read(self, wanted: Sequence[tuple[BuildSource, int, int]]) -> list[Bytes]:
        """The bytes of each source between two offsets, as far as it has any."""
        by_holder: dict[tuple[str | None, int], dict[int, Part]] = defaultdict(dict)
        for index, (source, start, stop) in enumerate(wanted):
            if (part := Part(source.object, start, stop)).length:
                by_holder[_holder(source)][index] = part
        reads = (self._read(*holder, [*parts.values()]) for holder, parts in by_holder.items())
        found = [np.empty(0, np.uint8)] * len(wanted)
        for parts, data in zip(by_holder.values(), await all_or_none(reads), strict=True):
            for index, part in parts.items():
                found[index], data = data[: part.length], data[part.length :]
        return found

    async def read_one(self, source: BuildSource, start: int, stop: int, home: int | None) -> Bytes:
        """The same for one source, folded if a `home` is given."""
        if (part := Part(source.object, start, stop)).length:
            return await self._read(*_holder(source), [part], home)
        return np.empty(0, np.uint8)

    async def _read(
        self, url: str | None, server: int, parts: list[Part], home: int | None = None
    ) -> Bytes:
        if url is None:
            read = partial(read_parts, self._objects, parts, home)
            return np.frombuffer(b"".join(await self._member.disk.reading.compute(read)), np.uint8)
        path = listed((own.id, own.size, start, stop) for own, start, stop in parts)
        options = {"fold": home, "job": self._job}
        query = "&".join(f"{key}={value}" for key, value in options.items() if value is not None)
        name = self._store.names[server]
        reply = await self._member.peers.request("GET", f"{url}/v1/objects/{path}?{query}", name)
        body = await reply.read()
        if reply.headers.get(CHECKSUM_HEADER.lower()) != checksum(body, parts[0].start).hex():
            raise ShardError(f"A chunk from server {name} was damaged on its way.", node=name)
        return np.frombuffer(body, np.uint8)


async def in_kernel_thread(work: Callable[[], Result]) -> Result:
    """Run sums off the event loop. There is one thread, and so one block of scratch memory."""
    return await asyncio.get_running_loop().run_in_executor(_KERNEL_THREAD, work)


def combine(store: Store, factors: Bytes, chunks: Sequence[Bytes], length: int) -> bytes:
    """The sum of the chunks times their factors. Short chunks count as padded with zeros."""
    if not (chunks and length):
        return bytes(length)
    program = _program(store, factors.tobytes(), length + -length % _GRAIN)
    memory = scratch(program.size)
    for index, chunk in enumerate(chunks):
        region, data = memory[program.inputs[index]], chunk[:length]
        region[: len(data)] = data
        region[len(data) :] = 0
    return program.run(memory)[:length].tobytes()


def _holder(source: BuildSource) -> tuple[str | None, int]:
    return source.url, source.server if source.holder is None else source.holder


@lru_cache(maxsize=32)
def _program(store: Store, factors: bytes, length: int) -> Program:
    return combination(store, np.frombuffer(factors, np.uint8).reshape(store.planes, -1), length)
