"""What a placement puts in a user's cache, and how the user computes it from what servers send."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from codedcache.coding.arrays import Bytes, Ints
from codedcache.coding.caching import Unit
from codedcache.coding.decoding import byte_ranges
from codedcache.coding.placement import Layer, Pattern, Placement, Row, Shard, Span
from codedcache.coding.plan import Leg, Plan
from codedcache.coding.store import Store
from codedcache.coding.striping import scheme_spans, scheme_store, unit_at
from codedcache.planning.stripes import Fetch, Payload, scratch
from codedcache.schemes import AUTO, caching_of, scheme_named

FILL = "fill"
"""Stands in for a scheme's name in a leg whose bundles are a server's segments, as they are."""
CHECKSUM_BYTES = 8
"""What a user stores after each stripe of a unit."""


def place_at(
    store: Store, rows: Sequence[Row], users: int, t: int, scheme: str = AUTO
) -> Placement:
    """The paper's placement for a scheme: one layer over all the rows, at a given t."""
    caching = scheme_named("direct" if scheme == AUTO else scheme).caching
    rows = [row for row in rows if any(row.sizes)]
    spans = tuple(row.span() for row in rows)
    seen = [Row(span.row, span.sizes) for span in scheme_spans(store, spans)]
    return Placement((Layer(caching.pattern(scheme_store(store), seen, users, t), spans),))


@dataclass(frozen=True)
class CacheUnit:
    store: Store
    layer: Layer
    """As the caching sees it."""
    unit: Unit
    seen: Unit
    """The unit as the caching sees it."""
    spans: tuple[Span, ...]
    """One for each of the unit's shards."""

    @property
    def columns(self) -> int:
        sizes = (span.sizes[shard.home] for shard, span in zip(self.unit, self.spans, strict=True))
        return self.layer.pattern.grid(self.store).columns(max(sizes))

    @property
    def symbols(self) -> int:
        caching = caching_of(self.layer.pattern.kind)
        return caching.symbols(scheme_store(self.store), self.layer, self.seen)

    @property
    def stripes(self) -> range:
        return self.layer.pattern.grid(self.store).stripes(0, self.columns)

    @property
    def stored_bytes(self) -> int:
        return self.symbols * self.store.planes * self.columns + CHECKSUM_BYTES * len(self.stripes)


def cache_units(store: Store, layer: Layer) -> Iterator[CacheUnit]:
    seen = Layer(layer.pattern, scheme_spans(store, layer.spans))
    spans = {span.row: span for span in layer.spans}
    for unit in caching_of(layer.pattern.kind).units(scheme_store(store), seen):
        striped = store.layout == "striped"
        for real in [unit_at(unit, j) for j in range(store.data_servers)] if striped else [unit]:
            yield CacheUnit(store, seen, real, unit, tuple(spans[shard.row] for shard in real))


def layer_bytes(store: Store, layer: Layer) -> int:
    """The bytes on one user's disk, by formula. Every profile stores the same amount."""
    return sum(unit.stored_bytes for unit in cache_units(store, layer))


def cache_bytes(store: Store, placement: Placement) -> int:
    return sum(layer_bytes(store, layer) for layer in placement.layers)


def fill_plan(store: Store, placement: Placement) -> Plan:
    """One leg for each span of each layer."""
    legs = [
        Leg(FILL, layer.pattern, (span,), (), 0, layer.pattern.grid(store).columns(span.length))
        for layer in placement.layers
        for span in layer.spans
    ]
    return Plan(store, dict(enumerate(legs)))


class Filler:
    """Computes one user's cache units from the bundles of `fill_plan`."""

    def __init__(self, store: Store, placement: Placement, user: int) -> None:
        self._store, self._user = store, user
        self.units = [unit for layer in placement.layers for unit in cache_units(store, layer)]
        legs = fill_plan(store, placement).legs
        self._legs = {(leg.pattern, leg.spans[0]): number for number, leg in legs.items()}

    def fetches(self, unit: CacheUnit, stripe: int) -> dict[Shard, Fetch]:
        pattern = unit.layer.pattern
        grid = pattern.grid(self._store)
        runs = _held_runs(pattern, pattern.profile_of(self._user))
        fetches = {}
        for shard, span in zip(unit.unit, unit.spans, strict=True):
            first, last = grid.clip(stripe, 0, grid.columns(span.sizes[shard.home]))
            if first < last:
                ranges = runs * (self._store.planes * (last - first))
                fetches[shard] = Fetch(shard.home, self._legs[pattern, span], stripe, ranges)
        return fetches

    def symbols(self, unit: CacheUnit, stripe: int, payloads: Mapping[Shard, Payload]) -> Bytes:
        """The unit's symbols in one stripe, valid until this thread's next program runs."""
        pattern, planes = unit.layer.pattern, self._store.planes
        first, last = pattern.grid(self._store).clip(stripe, 0, unit.columns)
        profile, width = pattern.profile_of(self._user), last - first
        caching = caching_of(pattern.kind)
        program = caching.fill(scheme_store(self._store), unit.layer, unit.seen, profile, width)
        memory = scratch(program.size)
        for shard, seen in zip(unit.unit, unit.seen, strict=True):
            if seen in program.inputs:
                segments = memory[program.inputs[seen]].reshape(-1, planes, width)
                payload = np.concatenate(payloads.get(shard, [np.empty(0, np.uint8)]))
                filled = payload.size // (len(segments) * planes)
                segments[:, :, :filled] = payload.reshape(len(segments), planes, filled)
                segments[:, :, filled:] = 0
        return program.run(memory)


@lru_cache(maxsize=256)
def _held_runs(pattern: Pattern, profile: int) -> Ints:
    held = np.flatnonzero(pattern.held_by(profile))
    return byte_ranges(held, np.ones_like(held))
