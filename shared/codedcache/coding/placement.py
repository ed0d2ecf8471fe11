"""What the users cache: which bytes of which rows, under which pattern.

A placement is a list of *layers*. A layer applies one *pattern* to a byte range, a *span*, of
each of some rows, or of just some files in them. No byte is in two layers, and what is in none is
uncached. One layer over whole rows is the paper's placement; two layers that divide each row are
memory sharing; layers over different files give the popular ones more of the cache.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from codedcache.coding.grid import Grid, stripe_width
from codedcache.coding.ndarrays import Flags, Sets
from codedcache.coding.pda import PlacementArray, Subsets, array_of
from codedcache.coding.pda.base import MAX_MESSAGES, MAX_PROFILES, MAX_SEGMENTS
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose, contains
from codedcache.errors import TooLargeError, UsageError

PLAIN = "plain"
"""The kind of pattern under which users cache segments as they are."""


@dataclass(frozen=True)
class Row:
    """A row as the planner sees it: an id and its shards' sizes.

    The id names one version. It changes whenever a file does, so stale caches never match.
    """

    id: int
    sizes: tuple[int, ...]
    """The size of each data shard; 0 for an empty slot. A striped row gives its longest for all."""

    def span(self, start: int = 0, stop: int | None = None) -> "Span":
        """The span from `start`, which must be a multiple of the store's period, up to `stop`."""
        ends = self.sizes if stop is None else [min(size, stop) for size in self.sizes]
        return Span(self.id, start, tuple(max(end - start, 0) for end in ends))


@dataclass(frozen=True)
class Span:
    """The same range of bytes in every shard of one row."""

    row: int
    """The row's id."""
    start: int
    sizes: tuple[int, ...]
    """How many bytes of each data shard lie in the span. Bytes past those count as zeros."""

    @property
    def length(self) -> int:
        """The span's bytes in the longest data shard, and so in each parity shard."""
        return max(self.sizes)


class Shard(NamedTuple):
    """Names a data shard by its row's id and its server's number."""

    row: int
    home: int


@dataclass(frozen=True)
class Pattern:
    """How files are cut into segments and stripes, and which profiles each segment belongs to.

    It names its array by `profiles`, `t` and `options`, and so stays small enough to send.
    """

    kind: str
    """Which `Caching` turns a profile's segments into what it stores."""
    profiles: int
    t: int
    width: int
    """Columns in a stripe."""
    options: tuple[int, ...] = ()
    """For a plain pattern, those of its array; the paper's has none. Else what `Caching` needs."""
    seats: tuple[tuple[int, int], ...] = ()
    """Pairs of a user and its profile, for those that do not take the profiles in turn."""

    @cached_property
    def array(self) -> PlacementArray:
        return array_of(self.profiles, self.t, self.options if self.kind == PLAIN else ())

    @cached_property
    def segments(self) -> int:
        return self.array.segments

    @property
    def holders(self) -> Sets:
        """For each segment, the profiles that it belongs to."""
        return self.array.holders

    def held_by(self, profile: int) -> Flags:
        """For each segment, whether it belongs to this profile."""
        return contains(self.holders, profile)

    def profile_of(self, user: int) -> int:
        """A user's profile. Users count from 1, and unless seated take the profiles in turn."""
        return self._seated.get(user, (user - 1) % self.profiles)

    @cached_property
    def _seated(self) -> dict[int, int]:
        return dict(self.seats)

    def grid(self, store: Store) -> Grid:
        return Grid(self.segments, store.planes, self.width)


def within_limits(profiles: int, t: int) -> bool:
    """Whether the paper's array for these profiles is small enough for nodes to run."""
    return Subsets(profiles, t).within_limits


def pattern_of(store: Store, array: PlacementArray) -> Pattern:
    """The plain pattern of an array."""
    width = stripe_width(array.segments * store.planes * store.file_shards)
    return Pattern(PLAIN, array.profiles, array.t, width, array.options)


def make_pattern(
    store: Store, profiles: int, t: int, kind: str = PLAIN, options: tuple[int, ...] = ()
) -> Pattern:
    """The pattern of the paper's array, or an error that says what to choose instead."""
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
            f"{MAX_SEGMENTS:,} and {MAX_MESSAGES:,}); give a cache size instead, such as "
            f"--cache {round(100 * t / profiles)}%."
        )
    return replace(pattern_of(store, Subsets(profiles, t)), kind=kind, options=options)


@dataclass(frozen=True)
class Layer:
    """One pattern, and the spans that are cached under it."""

    pattern: Pattern
    spans: tuple[Span, ...]
    """At most one span of each row."""
    files: frozenset[Shard] | None = None
    """The files that are cached, if those are not all that lie in the spans."""

    def caches(self, row: int, home: int) -> bool:
        """Whether a file of one of its spans is cached."""
        return self.files is None or Shard(row, home) in self.files


@dataclass(frozen=True)
class Placement:
    """What every user caches, as layers."""

    layers: tuple[Layer, ...] = ()

    def spans_of(self, row: int, home: int | None = None) -> list[tuple[int, Span]]:
        """The cached spans of a row, or of one file, by offset. Each has its layer's index."""
        found = self._by_row.get(row, [])
        return [item for item in found if home is None or self.layers[item[0]].caches(row, home)]

    @cached_property
    def _by_row(self) -> dict[int, list[tuple[int, Span]]]:
        found = defaultdict(list)
        for index, layer in enumerate(self.layers):
            for span in layer.spans:
                found[span.row].append((index, span))
        return {row: sorted(spans, key=lambda item: item[1].start) for row, spans in found.items()}
