"""The corners of the coded placement."""

from collections.abc import Iterator, Sequence

from codedcache.coding.placement import Layer, Row, Span
from codedcache.coding.store import Store
from codedcache.coding.striping import scheme_spans, scheme_store
from codedcache.planning.sizing.corners import UNCACHED, Corner, Limit
from codedcache.planning.sizing.library import Library
from codedcache.planning.sizing.worst import WorstCase
from codedcache.schemes import caching_of


def coded_corners(
    library: Library, limit: Limit, kind: str | None
) -> Iterator[tuple[Corner, float, float]]:
    yield from ()


def coded_load(library: Library, corner: Corner) -> float:
    return WorstCase(library).auto(UNCACHED)


def coded_layer(store: Store, corner: Corner, spans: Sequence[Span]) -> Layer:
    seen = [Row(span.row, span.sizes) for span in scheme_spans(store, tuple(spans))]
    pattern = caching_of(corner.kind).pattern(scheme_store(store), seen, corner.profiles, corner.t)
    return Layer(pattern, tuple(spans))
