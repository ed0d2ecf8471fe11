"""Comparing a cache with a job. All of this reads the disk, and so runs in a `DiskPool`."""

from collections.abc import Iterable
from typing import NamedTuple

from codedcache.coding.ndarrays import Bytes
from codedcache.errors import ConflictError
from codedcache.execution.units import CacheUnit, cache_units
from codedcache.wire.jobs import Errand, FillJob, Lot, Page
from codedcache.wire.unit_names import unit_name
from codedcache_user.storage.cache import Cache, Check


class Run(NamedTuple):
    """The stripes of one unit that an errand has still to fetch."""

    name: str
    unit: CacheUnit
    stripes: range


def check(cache: Cache, job: FillJob, page: Page) -> tuple[str, set[str]]:
    """Which of the lots to keep are there, as in `Result.present`, and the units to drop."""
    if not page.number:
        # Damage seldom comes alone, and each unit left for a delivery to find costs it a retry.
        thorough, cache.doubted = cache.doubted or job.thorough, False
        cache.checking = Check(page.check, thorough, *cache.survey(), set())
    if not (state := cache.checking) or state.id != page.check:
        raise ConflictError(f"User {cache.user} has restarted during a check of its cache.")
    lots = [_units(cache, job, [lot]) for lot in job.keep]
    for name, unit in {name: unit for lot in lots for name, unit in lot.items()}.items():
        whole = state.sizes.get(name) == unit.stored_bytes
        if whole and (not state.thorough or cache.intact(name, unit)):
            state.sound.add(name)
        if not state.thorough:
            state.begun.discard(name)
    present = "".join("1" if lot.keys() <= state.sound else "0" for lot in lots)
    if not page.last:
        return present, set()
    cache.checking = None
    return present, (state.sizes.keys() - state.sound) | state.begun


def unwanted(cache: Cache, job: FillJob) -> set[str]:
    return _units(cache, job, job.drop).keys() - _units(cache, job, job.keep).keys()


def lacking(cache: Cache, job: FillJob) -> list[tuple[Errand, list[Run]]]:
    """The errands of which the cache lacks anything. One unit may be in several of them."""
    reached: dict[str, int] = {}
    found = []
    for errand in job.errands:
        runs = []
        for name, unit in _units(cache, job, [errand.lot]).items():
            start = reached[name] if name in reached else cache.stripes_of(name, unit)
            reached[name] = max(start, min(errand.stop, len(unit.stripes)))
            runs += [Run(name, unit, range(start, reached[name]))] * (start < reached[name])
        found += [(errand, runs)] * bool(runs)
    return found


def inherited(cache: Cache, job: FillJob, earlier: Lot, run: Run, stripe: int) -> Bytes | None:
    """A stripe of a unit, from the unit of an earlier version that has the same home."""
    for name, unit in _units(cache, job, [earlier]).items():
        stripes = range(stripe, stripe + 1)
        same_home = unit.unit[0].home == run.unit.unit[0].home
        if same_home and unit.bytes_in(stripes) == run.unit.bytes_in(stripes):
            return cache.stripe(name, unit, stripe)
    return None


def _units(cache: Cache, job: FillJob, lots: Iterable[Lot]) -> dict[str, CacheUnit]:
    return {
        unit_name(cache.user, u.layer.pattern, u.unit, u.spans, u.symbols, job.objects): u
        for lot in lots
        for u in cache_units(job.store, job.layer(lot))
    }
