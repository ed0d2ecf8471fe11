"""A placement from what an operator asks for: a cache size, t, or an array."""

from collections.abc import Container, Mapping, Sequence
from numbers import Integral

from codedcache.coding.pda.listed import STAR, Listed
from codedcache.coding.placement import PLAIN, Layer, Placement, Row, Shard
from codedcache.coding.store import Store
from codedcache.errors import UsageError
from codedcache.planning.one_layer import place_at, place_by
from codedcache.planning.planner import check_scheme
from codedcache.planning.sizing import choose_placement
from codedcache.schemes import AUTO, all_schemes, caching_of, scheme_named
from codedcache.units import parse_cache

DEFAULT_CACHE = "25%"
Lines = Sequence[Sequence[int | str]]
"""A placement delivery array as people write it: a line of "*" or numbers for each segment."""


def plan_placement(
    store: Store,
    rows: Sequence[Row],
    users: int,
    *,
    cache: str | int | None = None,
    t: int | None = None,
    array: Lines | None = None,
    scheme: str = "auto",
    weights: Mapping[Shard, float] | None = None,
    previous: Placement | None = None,
    coded: bool = True,
) -> Placement:
    """The placement for at most one of `cache`, `t` and `array`; with none, for DEFAULT_CACHE.

    `cache` is a number of bytes, or text such as "25%", "2GiB" or "4files". Only a cache size
    leaves anything to choose, so only then do `weights`, `previous` and `coded` count;
    `choose_placement` says how.
    """
    check_scheme(store, scheme)
    if array is not None:
        return place_by(store, rows, _own_array(array, scheme, alone=t is None and cache is None))
    if t is not None and cache is not None:
        raise UsageError("A cache size and t both set the caches; give only one of them.")
    if t is not None:
        return place_at(store, rows, users, t, scheme)
    budget = cache_size(store, rows, cache)
    return choose_placement(store, rows, users, budget, scheme, weights, previous, coded=coded)


def cache_size(store: Store, rows: Sequence[Row], cache: str | int | None) -> int:
    """The bytes that `plan_placement` takes `cache` to mean, for a library of these rows."""
    cache = DEFAULT_CACHE if cache is None else cache
    files = sum(sum(map(bool, row.sizes[: store.row_files])) for row in rows)
    size = parse_cache(cache, files) if isinstance(cache, str) else cache
    if size < 0:
        raise UsageError(f"A cache cannot hold {size} bytes; give a size of 0 or more.")
    library = sum(sum(row.sizes) for row in rows)
    return int(size * library) if isinstance(size, float) else size


def _own_array(lines: Lines, scheme: str, *, alone: bool) -> Listed:
    """Check an array that an operator wrote. `alone` says that no cache size or t came with it."""
    if not alone:
        raise UsageError("An array sets the caches by itself; give no cache size or t with it.")
    if scheme != AUTO and not scheme_named(scheme).any_array:
        able = [AUTO, *(name for name, one in all_schemes().items() if one.any_array)]
        raise UsageError(
            f"The {scheme} scheme works only on the paper's array; choose from {', '.join(able)}."
        )
    for cell in (cell for line in lines for cell in line):
        if cell != "*" and not (isinstance(cell, Integral) and cell >= 0):
            raise UsageError(f'An array has "*" or a number from 0 up in each cell, not {cell!r}.')
    return Listed.of([[STAR if cell == "*" else int(cell) for cell in line] for line in lines])


def scheme_of(placement: Placement) -> str:
    """A scheme for which `plan_placement` fills caches of the same kind."""
    kinds = {layer.pattern.kind for layer in placement.layers} - {PLAIN}
    return next((name for name, one in all_schemes().items() if one.caching.kind in kinds), AUTO)


def still_valid(placement: Placement, rows: Container[int]) -> Placement:
    """What is left of a placement when only the row versions in `rows` exist.

    A plain layer loses just the spans of the other versions. A layer that sums rows together is
    dropped if it loses any.
    """
    layers = []
    for layer in placement.layers:
        spans = tuple(span for span in layer.spans if span.row in rows)
        if spans == layer.spans or not caching_of(layer.pattern.kind).couples_rows:
            layers.append(Layer(layer.pattern, spans))
    return Placement(tuple(layers))
