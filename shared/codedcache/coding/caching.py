"""How a user turns the segments that belong to its profile into what it stores.

A cache is a set of *units*. A unit is computed from some shards' spans, and holds a fixed number
of *symbols*, each as long as a segment of the longest of them. It is stored and replaced whole.
"""

from collections.abc import Sequence
from typing import TypeAlias

from codedcache.coding.placement import PLAIN, Layer, Pattern, Row, Shard, make_pattern
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose

Unit: TypeAlias = tuple[Shard, ...]


class Caching:
    """The plain placement: one unit for each file, holding its segments as they are.

    A coded placement is a subclass. For a striped store these methods see a store of one server.
    """

    kind = PLAIN
    couples_rows = False
    """Whether decoding needs every row of a layer, so that a change to one voids them all."""

    def pattern(self, store: Store, rows: Sequence[Row], users: int, t: int) -> Pattern:
        """The pattern for these rows at a given t."""
        return make_pattern(store, users, t)

    def units(self, store: Store, layer: Layer) -> list[Unit]:
        return [
            (Shard(span.row, home),)
            for span in layer.spans
            for home, size in enumerate(span.sizes)
            if size and layer.pattern.t
        ]

    def symbols(self, store: Store, layer: Layer, unit: Unit) -> int:
        return held_segments(layer.pattern)

    def fill(self, store: Store, layer: Layer, unit: Unit, profile: int, width: int) -> Program:
        """The program from `width` columns of the profile's segments to the unit's symbols.

        Its inputs are keyed by shard. They and its output are [segment or symbol, plane, column].
        """
        builder = Builder()
        size = held_segments(layer.pattern) * store.planes * width
        return builder.build(builder.input(unit[0], size), size)


def held_segments(pattern: Pattern) -> int:
    """How many segments of a file belong to one profile."""
    return choose(pattern.profiles - 1, pattern.t - 1)
