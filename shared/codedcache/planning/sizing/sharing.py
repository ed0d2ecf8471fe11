"""Memory sharing: spending a cache on the size classes' menus, and cutting rows into layers."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

from codedcache.coding.caching import held_segments
from codedcache.coding.placement import PLAIN, Layer, Pattern, Placement, Row, Span, make_pattern
from codedcache.coding.store import Store
from codedcache.planning.caches import CHECKSUM_BYTES, layer_bytes
from codedcache.planning.sizing.coded import coded_layer
from codedcache.planning.sizing.corners import UNCACHED, Corner
from codedcache.planning.sizing.menus import Menu, Option

LEAST_GAIN = 0.005
"""A second layer must lower its class's load by this share, since each has its own programs."""
_SLACK = 2e-4
"""The search ends once no more than this share of the budget is left."""
_MAX_TRIES = 20


class Blend(NamedTuple):
    """The first `share` of each row follows `richer`, and the rest `poorer`."""

    poorer: Option
    richer: Option
    share: float


def fit(
    store: Store, menus: Sequence[Menu], budget: int, only: Collection[int] | None = None
) -> Placement:
    """The richest blend of the menus that takes at most `budget` bytes, padding and all.

    With `only`, just the rows with those ids are placed and charged for.
    """

    @cache
    def attempt(blends: tuple[Blend, ...]) -> tuple[Placement, int]:
        placement = _layers(store, menus, blends, only)
        return placement, sum(stored_bytes(store, layer) for layer in placement.layers)

    best, used = Placement(), 0
    low, high = 0.0, sum(menu.options[-1].cost for menu in menus)
    spend = min(float(budget), high) if only is None else high
    for tries in range(_MAX_TRIES):
        placement, size = attempt(blends_for(menus, spend))
        if size <= budget:
            best, used, low = placement, size, spend
        else:
            high = spend
        if budget - used <= _SLACK * budget or high - low <= _SLACK * high / 4:
            break
        # The size is nearly proportional to what is spent, but it rises in steps.
        aim = min(spend * budget * (1 - _SLACK / 2) / max(size, 1), high)
        spend = aim if tries < 4 and low < aim and aim != spend else (low + high) / 2
    return best


def blends_for(menus: Sequence[Menu], spend: float) -> tuple[Blend, ...]:
    """Spend bytes of cache where each saves the most. At most one class ends between options."""
    steps = sorted(
        ((richer.load - poorer.load) / (richer.cost - poorer.cost), number, poorer, richer)
        for number, menu in enumerate(menus)
        for poorer, richer in pairwise(menu.options)
    )
    blends = [Blend(menu.options[0], menu.options[0], 1) for menu in menus]
    for _, number, poorer, richer in steps:
        share = spend / (richer.cost - poorer.cost)
        if share < 1 - 1e-12:
            blends[number] = _simplest(Blend(poorer, richer, share), menus[number].options[0])
            break
        blends[number] = Blend(richer, richer, 1)
        spend = max(spend - (richer.cost - poorer.cost), 0)
    return tuple(blends)


def _simplest(blend: Blend, nothing: Option) -> Blend:
    """The blend, or one of its layers alone where that is practically as good."""
    poorer, richer, share = blend
    enough = (poorer.load + share * (richer.load - poorer.load)) * (1 + LEAST_GAIN)
    if poorer != nothing and poorer.load <= enough:
        return Blend(poorer, poorer, 1)
    alone = (poorer.cost + share * (richer.cost - poorer.cost)) / richer.cost
    if nothing.load + alone * (richer.load - nothing.load) <= enough:
        return Blend(nothing, richer, alone)
    return blend


def _layers(
    store: Store, menus: Sequence[Menu], blends: Sequence[Blend], only: Collection[int] | None
) -> Placement:
    plain: dict[Corner, list[Span]] = defaultdict(list)
    layers = []
    for menu, blend in zip(menus, blends, strict=True):
        coded: dict[Corner, list[Span]] = defaultdict(list)
        for number, row in enumerate(menu.library.rows):
            if only is None or row.id in only:
                for corner, span in _divide(store, row, number, blend):
                    if corner != UNCACHED and span.length:
                        (plain if corner.kind == PLAIN else coded)[corner].append(span)
        layers += [coded_layer(store, corner, spans) for corner, spans in coded.items()]
    layers += [Layer(_pattern(store, corner), tuple(spans)) for corner, spans in plain.items()]
    return in_order(layers)


def _divide(store: Store, row: Row, number: int, blend: Blend) -> Iterator[tuple[Corner, Span]]:
    richer, poorer = blend.richer.corner_of(number), blend.poorer.corner_of(number)
    if richer == poorer:
        yield richer, row.span()
        return
    # A cut at the end of a column leaves the first span without padding.
    grid = _pattern(store, richer).grid(store)
    columns = grid.columns(int(blend.share * max(row.sizes)))
    cut = grid.byte_range(columns, columns)[0]
    yield richer, row.span(0, cut)
    yield poorer, row.span(cut)


@lru_cache(maxsize=64)
def _pattern(store: Store, corner: Corner) -> Pattern:
    return make_pattern(store, corner.profiles, corner.t)


def in_order(layers: Sequence[Layer]) -> Placement:
    """One form for equal placements: the richest layer first, and spans by row."""
    tidy = [Layer(one.pattern, tuple(sorted(one.spans, key=lambda s: s.row))) for one in layers]
    tidy.sort(key=lambda one: (-one.pattern.t / one.pattern.profiles, one.spans[0].row))
    return Placement(tuple(tidy))


def stored_bytes(store: Store, layer: Layer) -> int:
    """What `layer_bytes` gives, but for a plain layer without making an object for each unit."""
    if layer.pattern.kind != PLAIN:
        return layer_bytes(store, layer)
    grid, height = layer.pattern.grid(store), held_segments(layer.pattern) * store.planes
    columns = [grid.columns(size) for span in layer.spans for size in span.sizes if height]
    return height * sum(columns) + CHECKSUM_BYTES * sum(-(-c // grid.width) for c in columns)
