"""The units that a placement puts in a user's cache, and their sizes."""

from collections.abc import Iterator
from dataclasses import dataclass

from codedcache.checksums import CHECKSUM
from codedcache.coding.caching import Unit
from codedcache.coding.placement import Layer, Placement, Span
from codedcache.coding.store import Store
from codedcache.plans.views import view_of
from codedcache.schemes import caching_of


@dataclass(frozen=True)
class CacheUnit:
    """One unit of a user's cache, with all that gives its size."""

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
        return caching.symbols(view_of(self.store).store, self.layer, self.seen)

    @property
    def stripes(self) -> range:
        return self.layer.pattern.grid(self.store).stripes(0, self.columns)

    @property
    def stored_bytes(self) -> int:
        return self.bytes_in(self.stripes)

    def bytes_in(self, stripes: range) -> int:
        """What some of its stripes take on the disk, each with its checksum."""
        width = self.layer.pattern.width
        columns = min(stripes.stop * width, self.columns) - stripes.start * width
        return self.symbols * self.store.planes * columns + CHECKSUM * len(stripes)


def cache_units(store: Store, layer: Layer) -> Iterator[CacheUnit]:
    seen = Layer(layer.pattern, view_of(store).spans(layer.spans), layer.files)
    spans = {span.row: span for span in layer.spans}
    for unit in caching_of(layer.pattern.kind).units(view_of(store).store, seen):
        for real in view_of(store).units(unit):
            yield CacheUnit(store, seen, real, unit, tuple(spans[shard.row] for shard in real))


def layer_bytes(store: Store, layer: Layer) -> int:
    """The bytes on one user's disk, by formula. Every profile stores the same amount."""
    return sum(unit.stored_bytes for unit in cache_units(store, layer))


def cache_bytes(store: Store, placement: Placement) -> int:
    return sum(layer_bytes(store, layer) for layer in placement.layers)
