"""What the users cache: which bytes of which rows, under which pattern.

A placement is a list of *layers*. A layer applies one *pattern* to a byte range, a *span*, of
each of some rows. Spans never overlap, and what no span covers is uncached. One layer over whole
rows is the paper's placement; two layers that divide each row are memory sharing; layers over
different rows give popular files more of the cache.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from codedcache.coding.arrays import Flags, Sets
from codedcache.coding.grid import Grid, stripe_width
from codedcache.coding.store import Store
from codedcache.coding.subsets import MAX_MEMBERS, choose, contains, subsets
from codedcache.errors import TooLargeError, UsageError

PLAIN = "plain"
MAX_PROFILES = MAX_MEMBERS
MAX_SEGMENTS = 20_000
MAX_SETS = 50_000
"""The most sets of t + 1 profiles, each of which gets its own messages."""


@dataclass(frozen=True)
class Row:
    """One version of a row: its id changes whenever one of its files does."""

    id: int
    sizes: tuple[int, ...]
    """The size of each data shard; 0 for an empty slot. A striped row gives its longest for all."""

    def span(self, start: int = 0, stop: int | None = None) -> "Span":
        """The bytes from `start`, a multiple of the code's period, up to `stop`."""
        ends = self.sizes if stop is None else [min(size, stop) for size in self.sizes]
        return Span(self.id, start, tuple(max(end - start, 0) for end in ends))


@dataclass(frozen=True)
class Span:
    row: int
    start: int
    sizes: tuple[int, ...]
    """How many bytes of each data shard lie in the span. Bytes past those count as zeros."""

    @property
    def length(self) -> int:
        return max(self.sizes)


class Shard(NamedTuple):
    row: int
    home: int


@dataclass(frozen=True)
class Pattern:
    """Each segment belongs to a different set of `t` of the `profiles`."""

    kind: str
    """Which `Caching` turns a profile's segments into what it stores."""
    profiles: int
    t: int
    width: int
    """Columns in a stripe."""
    options: tuple[int, ...] = ()
    """Whatever else that `Caching` needs."""

    @property
    def segments(self) -> int:
        return choose(self.profiles, self.t)

    @property
    def holders(self) -> Sets:
        """For each segment, the profiles that it belongs to."""
        return subsets(self.profiles, self.t)

    def held_by(self, profile: int) -> Flags:
        return contains(self.holders, profile)

    def profile_of(self, user: int) -> int:
        """Users count from 1 and profiles from 0."""
        return (user - 1) % self.profiles

    def grid(self, store: Store) -> Grid:
        return Grid(self.segments, store.planes, self.width)


def within_limits(profiles: int, t: int) -> bool:
    return (
        profiles <= MAX_PROFILES
        and choose(profiles, t) <= MAX_SEGMENTS
        and choose(profiles, t + 1) <= MAX_SETS
    )


def make_pattern(
    store: Store, profiles: int, t: int, kind: str = PLAIN, options: tuple[int, ...] = ()
) -> Pattern:
    if not 0 <= t <= profiles:
        raise UsageError(f"t = {t} is out of range for {profiles} users; choose 0 to {profiles}.")
    if profiles > MAX_PROFILES:
        raise TooLargeError(
            f"A given t works for at most {MAX_PROFILES} users, not {profiles}; "
            "give a cache size instead, such as --cache 25%."
        )
    if not within_limits(profiles, t):
        raise TooLargeError(
            f"{profiles} users with t = {t} need too many segments ({choose(profiles, t):,} for "
            f"each file and {choose(profiles, t + 1):,} messages, where the limits are "
            f"{MAX_SEGMENTS:,} and {MAX_SETS:,}); give a cache size instead, such as "
            f"--cache {round(100 * t / profiles)}%."
        )
    width = stripe_width(choose(profiles, t) * store.planes * store.file_shards)
    return Pattern(kind, profiles, t, width, options)


@dataclass(frozen=True)
class Layer:
    pattern: Pattern
    spans: tuple[Span, ...]
    """At most one span of each row."""


@dataclass(frozen=True)
class Placement:
    layers: tuple[Layer, ...] = ()

    def spans_of(self, row: int) -> list[tuple[int, Span]]:
        """The row's cached spans in order of offset, each with its layer's index."""
        return self._by_row.get(row, [])

    @cached_property
    def _by_row(self) -> dict[int, list[tuple[int, Span]]]:
        found = defaultdict(list)
        for index, layer in enumerate(self.layers):
            for span in layer.spans:
                found[span.row].append((index, span))
        return {row: sorted(spans, key=lambda item: item[1].start) for row, spans in found.items()}
