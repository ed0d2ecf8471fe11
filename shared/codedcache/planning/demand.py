"""Which columns of which layers each request needs.

A request names bytes of a file, while schemes work on columns of spans. A *stretch* is what one
request needs of one span. A `Claim` is a stretch as a scheme gets it, and requests of one profile
that need the same stretch share a claim.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from codedcache.coding.placement import PLAIN, Layer, Pattern, Placement, Row, Span, make_pattern
from codedcache.coding.store import Store, layout_of
from codedcache.plans.legs import Claim
from codedcache.plans.plan import Request
from codedcache.plans.views import view_of

NO_LAYER = -1
"""Stands in for a layer's index, for bytes that no usable layer covers."""


def layer_at(store: Store, placement: Placement, index: int) -> Layer:
    """The layer with this index. For NO_LAYER it is one at t = 0, which caches nothing."""
    return _uncached_layer(store) if index == NO_LAYER else placement.layers[index]


@cache
def _uncached_layer(store: Store) -> Layer:
    return Layer(make_pattern(store, 1, 0), ())


class Stretch(NamedTuple):
    """The columns from `first` up to `last` that one request needs of one span.

    `first` is an edge of the grid, so the columns decode to a contiguous range of the file.
    """

    layer: int
    pattern: Pattern
    span: Span
    first: int
    last: int

    @property
    def columns(self) -> int:
        return self.last - self.first

    def claim(self, store: Store, request: Request) -> Claim:
        """This stretch as a scheme gets it.

        On plain caches it is shifted to begin at column 0, so that users at different offsets can
        share messages. Columns 400-500 of one file and 0-100 of another both become 0-100, with the
        shifts 400 and 0.
        """
        (seen,) = view_of(store).spans((self.span,))
        shift = self.first if self.pattern.kind == PLAIN else 0
        profile = self.pattern.profile_of(request.user)
        return Claim(profile, seen, request.home, self.first - shift, self.last - shift, (), shift)


def stretches(
    store: Store, row: Row, placement: Placement, request: Request, usable: Collection[int]
) -> Iterator[Stretch]:
    """The stretches that cover a request's range, in the file's order.

    `usable` has the indices of the layers to use. Bytes outside those come as stretches of
    NO_LAYER, and so does everything for a user whose cache cannot be relied on.
    """
    start, stop = _shard_range(store, row, request)
    for index, span in _cover(row, request.home, placement, usable if request.cached else ()):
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
    """The requests' claims, by their layer's index. Equal claims become one that lists them all."""
    merged = defaultdict(list)
    for number, request in enumerate(requests):
        for stretch in stretches(store, rows[request.row], placement, request, usable):
            merged[stretch.layer, stretch.claim(store, request)].append(number)
    claims = defaultdict(list)
    for (index, claim), numbers in merged.items():
        claims[index].append(replace(claim, requests=tuple(numbers)))
    return claims


def file_offset(store: Store, pattern: Pattern, span: Span, home: int, column: int) -> int:
    """The offset in a file up to which it is complete, once a span is decoded up to `column`."""
    grid, size = pattern.grid(store), span.sizes[home]
    complete = size if column >= grid.columns(size) else grid.offset(grid.edge_before(column))
    return (span.start + complete) * store.file_shards


def _shard_range(store: Store, row: Row, request: Request) -> tuple[int, int]:
    if request.stop is not None and request.stop <= request.start:
        return 0, 0
    stop = row.sizes[request.home] * store.file_shards if request.stop is None else request.stop
    return layout_of(store).shard_range(request.start, stop)


def _cover(
    row: Row, home: int, placement: Placement, usable: Collection[int]
) -> Iterator[tuple[int, Span]]:
    """One file's whole row in order: the file's usable spans, and the uncached gaps around them."""
    reached = 0
    for index, span in placement.spans_of(row.id, home):
        if index in usable:
            if reached < span.start:
                yield NO_LAYER, row.span(reached, span.start)
            yield index, span
            reached = span.start + span.length
    if reached < max(row.sizes):
        yield NO_LAYER, row.span(reached)
