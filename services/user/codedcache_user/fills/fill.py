"""Bringing a user's cache up to a placement, by fetching only the units that it lacks."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import BinaryIO, NamedTuple

from codedcache.checksums import CHECKSUM
from codedcache.coding.ndarrays import Bytes
from codedcache.execution.checks import check_layer
from codedcache.execution.filling import Filler
from codedcache.execution.inputs import Payload
from codedcache.execution.units import CacheUnit
from codedcache.web.logs import log
from codedcache.web.tasks import all_or_none
from codedcache.wire.jobs import FillJob
from codedcache.wire.nodes import FILL
from codedcache_user.fetching.fetcher import Source, Wanted
from codedcache_user.fills.borrower import STRIPES_AHEAD, Borrower
from codedcache_user.node import UserNode, return_freed_memory
from codedcache_user.storage.budget import Reservation
from codedcache_user.storage.cache import Cache, stripe_checksum

_BORROWED = -1
"""Stands in for a home, for the units that neighbours have a part in."""


class _Part(NamedTuple):
    """One stripe of a cache unit, with what must be fetched for it."""

    name: str
    unit: CacheUnit
    stripe: int
    wanted: list[Wanted]


async def fill(node: UserNode, user: int, identifier: str) -> int:
    """Carry out one user's part of the fill job `identifier`. Returns the bytes in its cache."""
    job = FillJob.model_validate_json(await node.ask("GET", f"/fills/{identifier}?user={user}"))
    for layer in job.placement.layers:
        check_layer(job.store, layer.pattern, layer.spans)
    cache, key = node.caches[user], f"{identifier}/{user}"
    filler = await asyncio.to_thread(Filler, job.store, job.placement, user, job.lost)
    disk = node.member.disk
    lacking, unwanted = await disk.reading.compute(partial(_take_stock, cache, job, filler))
    # Dropping comes first, so that the cache never exceeds its size.
    if unwanted:
        await disk.writing.compute(partial(cache.drop, unwanted))

    # Each fill has its own edition, so it never meets wrong pieces that an earlier one got.
    source = Source(job.store, job.objects, {FILL: identifier}, edition=int(identifier[:8], 16))
    borrower, fetcher = Borrower(source, job, user, node.patience), node.fetcher()

    # Each data server's files go by themselves, so that all the uplinks are busy at once.
    by_home: dict[int, dict[str, CacheUnit]] = defaultdict(dict)
    for name, unit in lacking.items():
        by_home[_BORROWED if borrower.can_fill(unit) else unit.unit[0].home][name] = unit

    async def parts(home: int) -> AsyncGenerator[_Part, None]:
        for name, unit in by_home[home].items():
            for stripe in unit.stripes:
                if home == _BORROWED:
                    wanted = borrower.wanted(unit, stripe)
                else:
                    wanted = list(map(source.wanted, filler.fetches(unit, stripe).values()))
                yield _Part(name, unit, stripe, wanted)

    async def fetch(reservation: Reservation, home: int) -> None:
        streams = STRIPES_AHEAD if home == _BORROWED else len(by_home)
        fetched = fetcher.ahead(parts(home), lambda part: part.wanted, streams)
        began = time.monotonic()
        async with AsyncExitStack() as unit_file, aclosing(fetched):
            async for part, payloads in fetched:
                if part.stripe == 0:
                    writing = disk.writing.within(cache.writing(part.name), part.unit.stored_bytes)
                    step = await unit_file.enter_async_context(writing)
                if home == _BORROWED:
                    symbols = await borrower.symbols(part.unit, part.stripe, payloads, fetcher)
                else:
                    symbols = await node.compute(partial(_compute, filler, part, payloads))
                await step(partial(_write, part, symbols))
                node.progress[key] += len(symbols) + CHECKSUM
                reservation.left -= len(symbols) + CHECKSUM
                if part.stripe == part.unit.stripes[-1]:
                    await unit_file.aclose()
                if job.upkeep:
                    await node.member.give_way(time.monotonic() - began)
                    began = time.monotonic()

    node.progress[key] = 0
    try:
        size = sum(unit.stored_bytes for unit in lacking.values())
        async with node.budget.reserving(size, counted=False) as reservation:
            await all_or_none(fetch(reservation, home) for home in by_home)
    finally:
        del node.progress[key]
    # From now on the node must not join another cluster, such as a coordinator's that was wiped.
    await node.look()
    return_freed_memory()
    log.info("User %d fetched %d bytes for its cache.", user, fetcher.received)
    return sum((await disk.reading.compute(cache.sizes)).values())


def _take_stock(
    cache: Cache, job: FillJob, filler: Filler
) -> tuple[dict[str, CacheUnit], set[str]]:
    """The units to fetch, and the names of those to drop."""
    units = {
        cache.name_of(unit.layer.pattern, unit.unit, unit.spans, unit.symbols, job.objects): unit
        for unit in filler.units
    }
    sizes = cache.sizes()
    lacking = {name: unit for name, unit in units.items() if sizes.get(name) != unit.stored_bytes}
    renewed = set(job.renew)
    lacking |= {name: u for name, u in units.items() if renewed & {shard.row for shard in u.unit}}
    if cache.doubted or renewed:
        # Damage seldom comes alone, and each unit left for a delivery to find costs it a retry.
        cache.doubted = False
        for name, unit in units.items():
            stripe_bytes = unit.symbols * job.store.planes * unit.layer.pattern.width
            if name not in lacking and not cache.intact(name, unit.stored_bytes, stripe_bytes):
                lacking[name] = unit
    strays = sizes.keys() - units.keys() if job.prune else set()
    return lacking, strays | (lacking.keys() & sizes.keys())


def _compute(filler: Filler, part: _Part, payloads: list[Payload]) -> Bytes:
    by_shard = dict(zip(filler.fetches(part.unit, part.stripe), payloads, strict=True))
    return filler.symbols(part.unit, part.stripe, by_shard).copy()


def _write(part: _Part, symbols: Bytes, file: BinaryIO) -> None:
    file.writelines([symbols.data, stripe_checksum(part.name, part.stripe, symbols)])
