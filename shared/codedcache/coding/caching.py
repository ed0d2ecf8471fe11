"""How a user turns the segments that belong to its profile into what it stores.

A cache is a set of *units*. A unit is computed from some shards' spans, and holds a fixed number
of *symbols*, each as long as a segment of the longest of them. It is stored and replaced whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from codedcache.coding.placement import PLAIN, Layer, Pattern, Row, Shard, make_pattern
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import Store

Unit: TypeAlias = tuple[Shard, ...]
"""A cache unit's identity: the shards from which it is computed."""


@dataclass(frozen=True)
class Cached:
    """The key of a program's input that holds a cache unit, as [symbol, plane, column]."""

    unit: Unit


class Caching:
    """A rule for what a cache stores. This one is the plain placement: segments as they are.

    It makes one unit for each file. A coded placement is a subclass. For a striped store these
    methods see a store of one server, as `plans/views.py` explains.
    """

    kind = PLAIN
    """The name by which a pattern refers to this rule."""
    couples_rows = False
    """Whether decoding needs every row of a layer, so that a change to one voids them all."""

    def pattern(self, store: Store, rows: Sequence[Row], users: int, t: int) -> Pattern:
        """The pattern under which to cache these rows, with t users to each segment."""
        return make_pattern(store, users, t)

    def units(self, store: Store, layer: Layer) -> list[Unit]:
        """The units that every user keeps for a layer."""
        return [
            (Shard(span.row, home),)
            for span in layer.spans
            for home, size in enumerate(span.sizes)
            if size and layer.pattern.t and layer.caches(span.row, home)
        ]

    def symbols(self, store: Store, layer: Layer, unit: Unit) -> int:
        """How many symbols a unit holds."""
        return layer.pattern.array.held

    def fill(self, store: Store, layer: Layer, unit: Unit, profile: int, width: int) -> Program:
        """The program from `width` columns of the profile's segments to the unit's symbols.

        Its inputs are keyed by shard. They and its output are [segment or symbol, plane, column].
        """
        builder = Builder()
        size = layer.pattern.array.held * store.planes * width
        return builder.build(builder.input(unit[0], size), size)
