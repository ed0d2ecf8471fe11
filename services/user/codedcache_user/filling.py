"""Bringing a user's cache up to a placement, by fetching only the units that it lacks."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import ExitStack, aclosing
from functools import partial
from typing import BinaryIO, NamedTuple

from codedcache.coding.checks import check_layout
from codedcache.coding.placement import Shard
from codedcache.planning.caches import CacheUnit, Filler
from codedcache.planning.stripes import Fetch, Payload
from codedcache.web.logs import log
from codedcache.web.tasks import all_or_none
from codedcache.wire.jobs import FillJob
from codedcache_user.cache import stripe_checksum
from codedcache_user.fetching import Wanted, bundle_ranges
from codedcache_user.site import Site


class _Part(NamedTuple):
    name: str
    unit: CacheUnit
    stripe: int
    fetches: dict[Shard, Fetch]


async def fill(site: Site, user: int, identifier: str) -> int:
    """Returns the bytes in the cache."""
    job = FillJob.model_validate_json(await site.ask("GET", f"/fills/{identifier}?user={user}"))
    for layer in job.placement.layers:
        check_layout(job.store, layer.pattern, layer.spans)
    cache, key = site.caches[user], f"{identifier}/{user}"
    filler = await asyncio.to_thread(Filler, job.store, job.placement, user)
    lacking = await asyncio.to_thread(_make_room, site, user, job, filler)

    # Each data server's files go by themselves, so that all the uplinks are busy at once.
    by_home: dict[int, dict[str, CacheUnit]] = defaultdict(dict)
    for name, unit in lacking.items():
        by_home[unit.unit[0].home][name] = unit
    fetcher = site.fetcher()

    def wanted(part: _Part) -> list[Wanted]:
        return [bundle_ranges(job.store, identifier, fetch) for fetch in part.fetches.values()]

    async def parts(units: dict[str, CacheUnit]) -> AsyncGenerator[_Part, None]:
        for name, unit in units.items():
            for stripe in unit.stripes:
                yield _Part(name, unit, stripe, filler.fetches(unit, stripe))

    async def fetch(units: dict[str, CacheUnit]) -> None:
        fetched = fetcher.ahead(parts(units), wanted, len(by_home))
        with ExitStack() as unit_file:
            async with aclosing(fetched):
                async for part, payloads in fetched:
                    if part.stripe == 0:
                        file = unit_file.enter_context(cache.writing(part.name))
                    written = await site.compute(partial(_store, filler, part, payloads, file))
                    site.progress[key] += written
                    if part.stripe == part.unit.stripes[-1]:
                        unit_file.close()

    site.progress[key] = 0
    try:
        await all_or_none(map(fetch, by_home.values()))
    finally:
        del site.progress[key]
    log.info("User %d fetched %d bytes for its cache.", user, fetcher.received)
    return sum((await asyncio.to_thread(cache.sizes)).values())


def _make_room(site: Site, user: int, job: FillJob, filler: Filler) -> dict[str, CacheUnit]:
    """Drop first, so that the cache never exceeds its budget. Returns the units to fetch."""
    cache = site.caches[user]
    units = {
        cache.name_of(unit.layer.pattern, unit.unit, unit.spans, unit.symbols, job.objects): unit
        for unit in filler.units
    }
    sizes = cache.sizes()
    if job.prune:
        cache.drop(sizes.keys() - units.keys())
    lacking = {name: unit for name, unit in units.items() if sizes.get(name) != unit.stored_bytes}
    if cache.doubted:
        # Damage seldom comes alone, and each unit left for a delivery to find costs it a retry.
        cache.doubted = False
        for name, unit in units.items():
            stripe_bytes = unit.symbols * job.store.planes * unit.layer.pattern.width
            if name not in lacking and not cache.intact(name, stripe_bytes):
                lacking[name] = unit
    cache.drop(lacking.keys() & sizes.keys())
    return lacking


def _store(filler: Filler, part: _Part, payloads: list[Payload], file: BinaryIO) -> int:
    symbols = filler.symbols(part.unit, part.stripe, dict(zip(part.fetches, payloads, strict=True)))
    return file.write(symbols.data) + file.write(stripe_checksum(part.name, part.stripe, symbols))
