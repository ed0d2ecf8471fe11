"""Which columns of which layers each request needs."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from codedcache.coding.legs import Claim
from codedcache.coding.placement import PLAIN, Layer, Pattern, Placement, Row, Span, make_pattern
from codedcache.coding.plan import Request
from codedcache.coding.store import LANE, Store
from codedcache.coding.striping import scheme_spans

UNCACHED = -1
"""Stands in for a layer's index, for bytes that no usable layer covers."""


def layer_at(store: Store, placement: Placement, index: int) -> Layer:
    return _uncached_layer(store) if index == UNCACHED else placement.layers[index]


@cache
def _uncached_layer(store: Store) -> Layer:
    return Layer(make_pattern(store, 1, 0), ())


class Stretch(NamedTuple):
    """The columns of one span that one request needs. `first` is an edge."""

    layer: int
    pattern: Pattern
    span: Span
    first: int
    last: int

    def claim(self, store: Store, request: Request) -> Claim:
        """As schemes see it. On plain caches it is shifted to begin at column 0."""
        (seen,) = scheme_spans(store, (self.span,))
        shift = self.first if self.pattern.kind == PLAIN else 0
        profile = self.pattern.profile_of(request.user)
        return Claim(profile, seen, request.home, self.first - shift, self.last - shift, (), shift)


def stretches(
    store: Store, row: Row, placement: Placement, request: Request, usable: Collection[int]
) -> Iterator[Stretch]:
    """What a request needs, in the file's order."""
    start, stop = _shard_range(store, row, request)
    for index, span in _cover(row, placement, usable if request.cached else ()):
        begin, end = max(start - span.start, 0), min(stop - span.start, span.sizes[request.home])
        if begin < end:
            pattern = layer_at(store, placement, index).pattern
            grid = pattern.grid(store)
            first, last = grid.edges(begin, end)
            yield Stretch(
                index, pattern, span, first, min(last, grid.columns(span.sizes[request.home]))
            )


def claims_by_layer(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement,
    requests: Sequence[Request],
    usable: Collection[int],
) -> dict[int, list[Claim]]:
    """The claims on each layer. Equal claims are merged."""
    merged = defaultdict(list)
    for number, request in enumerate(requests):
        for stretch in stretches(store, rows[request.row], placement, request, usable):
            merged[stretch.layer, stretch.claim(store, request)].append(number)
    claims = defaultdict(list)
    for (index, claim), numbers in merged.items():
        claims[index].append(replace(claim, requests=tuple(numbers)))
    return claims


def file_offset(store: Store, pattern: Pattern, span: Span, home: int, column: int) -> int:
    """How much of a file is complete once a span's columns have come up to `column`."""
    grid, size = pattern.grid(store), span.sizes[home]
    complete = size if column >= grid.columns(size) else grid.offset(grid.edge_before(column))
    return (span.start + complete) * store.file_shards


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
