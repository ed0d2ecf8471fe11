"""Computing the new parities of a group of changes, each as a sum of old and new shards."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from codedcache.coding.ndarrays import Bytes
from codedcache.coding.store import generator
from codedcache.errors import UnavailableError
from codedcache.web.member import Member
from codedcache.wire.jobs import UpdateOrder
from codedcache.wire.records import StoredObject
from codedcache_server.objects import CHUNK, Objects
from codedcache_server.sources import Sources, combine, in_kernel_thread
from codedcache_server.writing import writing_objects

_Range = tuple[UpdateOrder, int, int]


async def update(
    objects: Objects,
    member: Member,
    sources: Sources,
    orders: Sequence[UpdateOrder],
    abandoned: Callable[[], Awaitable[bool]],
) -> None:
    """Write all the parities, or none of them."""
    store = orders[0].store
    matrix = generator(store)[:, store.index(objects.server)]
    # An old parity is added as it is.
    factors = np.hstack([matrix, np.ones((store.planes, store.parity), np.uint8)])

    def summed(ranges: list[_Range], chunks: Iterator[Bytes]) -> list[bytes]:
        parities = []
        for order, start, stop in ranges:
            servers = [source.server for source in order.sources]
            terms = list(islice(chunks, len(servers)))
            parities.append(combine(store, factors[:, servers], terms, stop - start))
        return parities

    wanted = [StoredObject(id=order.id, size=order.size) for order in orders]
    async with writing_objects(member.disk, objects, wanted) as write:
        for ranges in _steps(orders):
            terms = [(s, start, stop) for order, start, stop in ranges for s in order.sources]
            chunks = iter(await sources.read(terms))
            await write(*await in_kernel_thread(partial(summed, ranges, chunks)))
            if await abandoned():
                raise UnavailableError("The coordinator went away during a build.")


def _steps(orders: Sequence[UpdateOrder]) -> Iterator[list[_Range]]:
    """The parities in order, up to a chunk at a time: a part of a large one, or many small ones."""
    ranges: list[_Range] = []
    size = 0
    for order in orders:
        for start in range(0, order.size or 1, CHUNK):
            stop = min(start + CHUNK, order.size)
            if size + stop - start > CHUNK:
                yield ranges
                ranges, size = [], 0
            ranges.append((order, start, stop))
            size += stop - start
    yield ranges
