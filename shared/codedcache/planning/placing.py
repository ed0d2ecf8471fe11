"""A placement from what an operator asks for: a cache size, or t."""

from collections.abc import Container, Mapping, Sequence

from codedcache.coding.placement import Layer, Placement, Row, Shard
from codedcache.coding.store import Store
from codedcache.errors import UsageError
from codedcache.planning.caches import place_at
from codedcache.planning.planner import check_scheme
from codedcache.planning.sizing import choose_placement
from codedcache.schemes import caching_of
from codedcache.units import parse_cache

DEFAULT_CACHE = "25%"


def plan_placement(
    store: Store,
    rows: Sequence[Row],
    users: int,
    *,
    cache: str | int | None = None,
    t: int | None = None,
    scheme: str = "auto",
    weights: Mapping[Shard, float] | None = None,
    previous: Placement | None = None,
) -> Placement:
    check_scheme(store, scheme)
    if t is not None and cache is not None:
        raise UsageError("A cache size and t both set the caches; give only one of them.")
    if t is not None:
        return place_at(store, rows, users, t, scheme)
    cache = DEFAULT_CACHE if cache is None else cache
    size = parse_cache(cache) if isinstance(cache, str) else cache
    if size < 0:
        raise UsageError(f"A cache cannot hold {size} bytes; give a size of 0 or more.")
    library = sum(sum(row.sizes) for row in rows)
    budget = int(size * library) if isinstance(size, float) else size
    return choose_placement(store, rows, users, budget, scheme, weights, previous=previous)


def still_valid(placement: Placement, rows: Container[int]) -> Placement:
    """What is left of a placement when only these row versions exist."""
    layers = []
    for layer in placement.layers:
        spans = tuple(span for span in layer.spans if span.row in rows)
        if spans == layer.spans or not caching_of(layer.pattern.kind).couples_rows:
            layers.append(Layer(layer.pattern, spans))
    return Placement(tuple(layers))
