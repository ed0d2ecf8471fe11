"""An *entry* is one file, cached in one way. A user holds all of an entry, or none of it.

It names its file by content and its cuts by offset, so it outlasts a change to the rest of the row.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from codedcache.coding.pda import Subsets
from codedcache.coding.placement import Layer, Pattern, Row, Shard, pattern_of
from codedcache.coding.store import Store
from codedcache.execution.units import layer_bytes
from codedcache.planning.holdings import UserSet


class File(NamedTuple):
    """A file that is not empty, in one version of its row."""

    name: str
    """If its content has several, the one by which its reads are counted."""
    size: int
    row: Row
    home: int
    row_keys: tuple[str, ...]
    """By home, what names the stored bytes of each file of the row. An empty slot has ""."""

    @property
    def key(self) -> str:
        return self.row_keys[self.home]

    @property
    def shard(self) -> Shard:
        return Shard(self.row.id, self.home)


class Portion(NamedTuple):
    """A range of a shard, and the plain pattern under which it is cached."""

    pattern: Pattern
    start: int = 0
    stop: int | None = None

    def length(self, file: File) -> int:
        """How much of a file's shard lies in it."""
        return file.row.span(self.start, self.stop).sizes[file.home]


Portions = tuple[Portion, ...]


class Origin(StrEnum):
    """Why an entry exists."""

    ORDERED = "ordered"
    """It is part of the operator's placement."""
    LEARNT = "learnt"
    """Its file has been read, pinned or given a high weight."""
    OBSOLETE = "obsolete"
    """It was part of an earlier placement, and serves until its room is needed."""


@dataclass(eq=False)
class Entry:
    """One way to cache one file, with the users that hold it."""

    id: int
    """A later entry has a higher one."""
    file: File | None
    """None for a coded layer, which sums files and so is one entry."""
    portions: Portions
    coded: Layer | None
    origin: Origin
    size: int
    """The bytes that it takes of a cache, by formula."""
    holders: UserSet = 0
    coming: UserSet = 0
    """The users that are to fetch it, or have begun to."""

    @property
    def layers(self) -> tuple[Layer, ...]:
        """What its holders store."""
        if not self.file:
            return (self.coded,) if self.coded else ()
        return own_layers(self.file, self.portions)


def whole(store: Store, stop: int | None = None) -> Portions:
    """The portions that hold a file as it is, up to `stop` in each of its shards."""
    return (Portion(pattern_of(store, Subsets(1, 1)), 0, stop),)


def row_layers(row: Row, portions: Portions) -> tuple[Layer, ...]:
    """The layers that these portions make of a whole row."""
    spans = ((portion.pattern, row.span(portion.start, portion.stop)) for portion in portions)
    return tuple(Layer(pattern, (span,)) for pattern, span in spans if span.length)


def own_layers(file: File, portions: Portions) -> tuple[Layer, ...]:
    """The layers in which anything of one file is cached."""
    return tuple(
        Layer(layer.pattern, layer.spans, frozenset([file.shard]))
        for layer in row_layers(file.row, portions)
        if layer.pattern.t and layer.spans[0].sizes[file.home]
    )


def cuts_of(file: File, portions: Portions) -> list[tuple[Pattern, int, int]]:
    """What tells two entries of a file apart on the disk."""
    lengths = ((portion, portion.length(file)) for portion in portions)
    return [(own.pattern, own.start, length) for own, length in lengths if length and own.pattern.t]


def size_of(store: Store, file: File, portions: Portions) -> int:
    return sum(layer_bytes(store, layer) for layer in own_layers(file, portions))
