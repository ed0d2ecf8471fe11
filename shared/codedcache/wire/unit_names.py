"""A cache unit's name, which is a hash of all that determines its content.

So a stale unit can never be taken for a current one. Caches keep their units under these names,
which makes the hash a part of the stored format.
"""

import hashlib
import json
from collections.abc import Sequence
from functools import lru_cache

from codedcache.coding.caching import Unit
from codedcache.coding.placement import Pattern, Span
from codedcache.plans.pieces import Piece
from codedcache.wire.jobs import RowObjects
from codedcache.wire.records import StoredObject


def unit_name(
    user: int,
    pattern: Pattern,
    unit: Unit,
    spans: Sequence[Span],
    symbols: int,
    objects: RowObjects,
) -> str:
    shards = tuple(
        (stored.id if stored else None, span.start, size_in(span, shard.home))
        for shard, span in zip(unit, spans, strict=True)
        for stored in [objects[shard.row][shard.home]]
    )
    return _hashed(pattern, pattern.profile_of(user), symbols, shards)


def lent_unit(piece: Piece, stored: StoredObject) -> str:
    """The name of the unit from which a neighbour makes this piece of the object `stored`."""
    pattern, shards = piece.pattern, ((stored.id, piece.start, piece.length),)
    return _hashed(pattern, pattern.profile_of(piece.neighbour), pattern.array.held, shards)


def size_in(span: Span, home: int) -> int:
    # A leg of a striped store lists one size, which holds for every shard.
    return span.sizes[min(home, len(span.sizes) - 1)]


@lru_cache(maxsize=1024)
def _hashed(pattern: Pattern, profile: int, symbols: int, shards: tuple[object, ...]) -> str:
    layout = [pattern.kind, pattern.profiles, pattern.t, pattern.width, pattern.options]
    return hashlib.sha256(json.dumps([layout, profile, symbols, shards]).encode()).hexdigest()[:32]
