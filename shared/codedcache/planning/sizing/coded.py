"""The corners of the coded placement, which serves few files with small caches.

Sizes and loads count every file as being as long as the longest.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from codedcache.coding.placement import MAX_PROFILES, Layer, Row, Span
from codedcache.coding.store import Store
from codedcache.coding.striping import scheme_spans, scheme_store
from codedcache.planning.caches import CHECKSUM_BYTES
from codedcache.planning.sizing.corners import Corner, Limit
from codedcache.planning.sizing.library import Library
from codedcache.schemes import caching_of, elimination


def coded_corners(library: Library, limit: Limit, spare: bool) -> Iterator[tuple[Corner, float]]:
    """Each corner with its bytes of cache.

    There are at least as many profiles as files. A `spare` profile, which no user has, can stand
    in for the unrequested files at no cost.
    """
    files, length = int(np.count_nonzero(library.sizes)), float(library.sizes.max())
    for profiles in range(files, min(max(files, library.users + spare), MAX_PROFILES) + 1):
        for t in range(1, profiles + 1):
            if limit(profiles, t):
                cached, _ = elimination.corner(library.store, files, profiles, t)
                cost = (cached * length + (files + 1) * CHECKSUM_BYTES) * library.copies
                yield Corner(elimination.CODED, profiles, t), cost


def coded_load(library: Library, corner: Corner, *, stand_in: bool) -> float:
    """The peak load in bytes when every file is requested, by formula.

    With `stand_in` it is the worst case, in which a real user stands in for unrequested files.
    """
    store, profiles, t = library.store, corner.profiles, corner.t
    busiest = int(np.count_nonzero(library.sizes, axis=0).max())
    load = -(-library.users // profiles) * busiest * (profiles - t) / profiles
    if stand_in and t < profiles:
        load += library.users // profiles * t * (profiles - t) / (profiles * (profiles - 1))
    spread = store.data_servers / store.servers if store.layout == "striped" else 1
    return load * spread * float(library.sizes.max())


def coded_layer(store: Store, corner: Corner, spans: Sequence[Span]) -> Layer:
    seen = [Row(span.row, span.sizes) for span in scheme_spans(store, tuple(spans))]
    pattern = caching_of(corner.kind).pattern(scheme_store(store), seen, corner.profiles, corner.t)
    return Layer(pattern, tuple(spans))
