"""Which columns of which layers each request needs."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from codedcache.coding.legs import Claim
from codedcache.coding.placement import Layer, Placement, Row, Span, make_pattern
from codedcache.coding.plan import Request
from codedcache.coding.store import LANE, Store
from codedcache.coding.striping import scheme_spans

UNCACHED = -1
"""Stands in for a layer's index, for bytes that no usable layer covers."""


def layer_at(store: Store, placement: Placement, index: int) -> Layer:
    return Layer(make_pattern(store, 1, 0), ()) if index == UNCACHED else placement.layers[index]


def claims_by_layer(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement,
    requests: Sequence[Request],
    usable: Collection[int],
) -> dict[int, list[Claim]]:
    """The claims on each layer, with spans as schemes see them. Equal claims are merged."""
    patterns = {index: layer_at(store, placement, index).pattern for index in (UNCACHED, *usable)}
    merged = defaultdict(list)
    for number, request in enumerate(requests):
        row = rows[request.row]
        start, stop = _shard_range(store, row, request)
        for index, span in _cover(row, placement, usable if request.cached else ()):
            end = min(stop - span.start, span.sizes[request.home])
            if max(start - span.start, 0) >= end:
                continue
            pattern = patterns[index]
            grid = pattern.grid(store)
            first = max(start - span.start, 0) // grid.stripe_bytes * grid.width
            stripes = -(-end // grid.stripe_bytes)
            last = min(stripes * grid.width, grid.columns(span.sizes[request.home]))
            (seen,) = scheme_spans(store, (span,))
            claim = Claim(pattern.profile_of(request.user), seen, request.home, first, last, ())
            merged[index, claim].append(number)
    claims = defaultdict(list)
    for (index, claim), numbers in merged.items():
        claims[index].append(replace(claim, requests=tuple(numbers)))
    return claims


def _shard_range(store: Store, row: Row, request: Request) -> tuple[int, int]:
    if request.stop is not None and request.stop <= request.start:
        return 0, 0
    if store.layout == "whole":
        return request.start, row.sizes[request.home] if request.stop is None else request.stop
    lanes = LANE * store.data_servers
    stop = row.sizes[0] if request.stop is None else -(-request.stop // lanes) * LANE
    return request.start // lanes * LANE, stop


def _cover(row: Row, placement: Placement, usable: Collection[int]) -> Iterator[tuple[int, Span]]:
    """The whole row in order: its usable spans, and the uncached gaps around them."""
    reached = 0
    for index, span in placement.spans_of(row.id):
        if index in usable:
            if reached < span.start:
                yield UNCACHED, row.span(reached, span.start)
            yield index, span
            reached = span.start + span.length
    if reached < max(row.sizes):
        yield UNCACHED, row.span(reached)
