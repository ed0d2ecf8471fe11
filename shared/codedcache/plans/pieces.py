"""Excerpts and their pieces: how a file is sent when its reader has nobody to share messages with.

An excerpt is some columns of one file, sent with no other file's terms added, so that any reader at
the site can use it. Its segments form two *sides*: those that the reader's profile lacks, and those
that it holds. The first reader needs only the lacking side. A later one of another profile has the
held side sent too, and the site then has the whole excerpt.

Neighbours send some of a side's segments whole, by their quotas. The rest are divided by columns
into *cuts*. A cut comes from the home, or from any L other servers, or folded from all the others
on the msr code. The L servers may also sum their bytes at the origin, so that the line carries only
the home's. What one server sends for adjacent cuts is one piece, and so is a neighbour's quota of
one shard.

With L = 2, say that the home A sends the columns 0-40, B and P 40-70, and B and Q 70-100. Those are
three cuts and four pieces: A's 0-40, B's 40-100, P's 40-70 and Q's 70-100.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from codedcache.coding.caching import Cached
from codedcache.coding.grid import Grid
from codedcache.coding.ndarrays import Bytes, Ints
from codedcache.coding.placement import Pattern, Shard, Span
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import Store, folded_plane, rebuild_factors, repair_factors
from codedcache.identity import SenderId, User
from codedcache.plans.messages import UNFOLDED
from codedcache.plans.plan import Loads
from codedcache.plans.quotas import Quota, deal


@dataclass(frozen=True)
class Piece:
    """One sender's part of an excerpt: some columns of some segments of one shard.

    Its bytes are [segment, plane, column]. Its fields say what they are and name no plan or
    reader, so two readers that need the same bytes ask for the same piece.
    """

    server: int
    """The server whose shard it is of, even if a neighbour sends it."""
    start: int
    length: int
    """With `start`, the span's bytes in the shard."""
    pattern: Pattern
    planes: int
    profile: int
    held: bool | None
    """Whether it has the segments that the profile holds, or those that it lacks; None for all."""
    first: int
    last: int
    """The piece has the columns from `first` up to `last`."""
    fold: int = UNFOLDED
    """The home over which it is folded, or UNFOLDED."""
    quotas: tuple[Quota, ...] = ()
    """How the side's segments are dealt out."""
    neighbour: int = 0
    """The user whose quota this is, or 0 for the segments that are left to the servers."""
    helpers: tuple[int, ...] = ()
    """If it is rebuilt at the origin, the L servers from whose shards. The first sends it."""

    @property
    def sender(self) -> SenderId:
        return User(self.neighbour) if self.neighbour else (*self.helpers, self.server)[0]

    def of_helper(self, server: int) -> "Piece":
        """The same columns and segments of a helper's shard."""
        return replace(self, server=server, helpers=())

    @property
    def grid(self) -> Grid:
        return Grid(self.pattern.segments, self.planes, self.pattern.width)

    @property
    def segments(self) -> Ints:
        if self.held is None:
            return np.arange(self.pattern.segments)
        users = [*(quota.user for quota in self.quotas), 0]
        return deal(self.pattern, self.profile, self.held, self.quotas)[users.index(self.neighbour)]

    @property
    def size(self) -> int:
        planes = self.planes if self.fold == UNFOLDED else self.planes // 2
        return len(self.segments) * planes * (self.last - self.first)

    def take(self, columns: Bytes) -> Bytes:
        """The piece's bytes, given its columns of every segment that its sender holds."""
        if self.neighbour:
            holds = self.pattern.held_by(self.pattern.profile_of(self.neighbour))
            return columns.take((np.cumsum(holds) - 1)[self.segments], axis=0)
        side = columns if len(self.segments) == len(columns) else columns[self.segments]
        if self.fold == UNFOLDED:
            return side
        pairs = side.reshape(len(side), -1, 2, side.shape[2] << self.fold)
        folded: Bytes = pairs[:, :, 0] ^ pairs[:, :, 1]
        return folded


class Cut(NamedTuple):
    """A range of an excerpt's columns, and the servers that send it."""

    first: int
    last: int
    senders: tuple[int, ...]
    """The home alone, or L servers, or for a folded cut all but the home."""
    folded: bool = False
    summed: bool = False
    """Whether the first of the L servers rebuilds the home's bytes, and sends only those."""


class Side(NamedTuple):
    """Who sends one side of an excerpt: neighbours by their quotas, and servers by cuts."""

    cuts: tuple[Cut, ...] = ()
    quotas: tuple[Quota, ...] = ()


@dataclass(frozen=True)
class Excerpt:
    """The columns from `first` up to `last` of one file's span, and who sends each part of them."""

    pattern: Pattern
    span: Span
    home: int
    profile: int
    """The profile whose cache divides the segments into the two sides."""
    first: int
    last: int
    lacking: Side
    held: Side | None = None
    """None if the reader takes this side from its cache."""
    edition: int = 0
    """Part of its pieces' URLs. A retry takes a new one, in case a relay's copy is damaged."""

    @property
    def neighbours(self) -> set[int]:
        """The users that send any of it."""
        quotas = (*self.lacking.quotas, *(self.held or Side()).quotas)
        return {user for user, segments in quotas if segments}

    def shape(self, store: Store) -> Hashable:
        """All that its program depends on, which is the same for most of a file's excerpts."""

        def from_zero(side: Side) -> Hashable:
            return side.quotas, *(
                (a - self.first, b - self.first, *cut) for a, b, *cut in side.cuts
            )

        sides = from_zero(self.lacking), self.held and from_zero(self.held)
        ended = frozenset(ended_shards(store, self.pattern, self.span, self.first))
        return self.pattern, self.home, self.profile, self.last - self.first, sides, ended

    def pieces(self, store: Store) -> list[Piece]:
        return self.side(store, False) + self.side(store, True)

    def side(self, store: Store, held: bool) -> list[Piece]:
        """The pieces of one side. A shard that has ended is known to be zeros, and has none."""
        cuts, quotas = (self.held or Side()) if held else self.lacking
        if not (cuts or quotas):
            return []
        runs: dict[tuple[int, bool], list[list[int]]] = {}
        silent = ended_shards(store, self.pattern, self.span, self.first)
        for cut in (cut for cut in cuts if not cut.summed):
            for server in sorted(set(cut.senders) - silent):
                own = runs.setdefault((server, cut.folded), [])
                if own and own[-1][1] == cut.first:
                    own[-1][1] = cut.last
                else:
                    own.append([cut.first, cut.last])
        start, which = self.span.start, (self.pattern, store.planes, self.profile, held)
        served = [
            Piece(
                j, start, self.span.length, *which, a, b, self.home if folded else UNFOLDED, quotas
            )
            for (j, folded), own in runs.items()
            for a, b in own
        ]
        served += [
            Piece(self.home, start, self.span.length, *which, a, b, UNFOLDED, quotas, 0, helpers)
            for a, b, helpers, _, summed in cuts
            if summed
        ]
        columns = self.first, self.last
        return served + [
            Piece(shard, start, self.span.sizes[shard], *which, *columns, UNFOLDED, quotas, user)
            for user, segments in quotas
            if segments
            for shard in range(self.home, self.home + store.file_shards)
        ]


def piece_loads(store: Store, span: Span, pieces: Iterable[Piece]) -> Loads:
    """What some pieces of a span put on each link."""
    senders, line = Counter[SenderId](), 0
    for piece in pieces:
        silent = ended_shards(store, piece.pattern, span, piece.first) if piece.helpers else set()
        senders.update(dict.fromkeys({piece.sender, *set(piece.helpers) - silent}, piece.size))
        line += 0 if piece.neighbour else piece.size
    return Loads(senders, line)


def side_segments(pattern: Pattern, held: bool) -> int:
    """How many segments a profile holds, or lacks."""
    return pattern.array.held if held else pattern.segments - pattern.array.held


def ended_shards(store: Store, pattern: Pattern, span: Span, column: int) -> set[int]:
    """The data servers whose shards have nothing in a span from `column` on."""
    columns = _columns_of(pattern.grid(store), span.sizes)
    return {server for server, own in enumerate(columns) if own <= column}


@lru_cache(maxsize=256)
def _columns_of(grid: Grid, sizes: tuple[int, ...]) -> list[int]:
    return list(map(grid.columns, sizes))


def excerpt_decoder(store: Store, excerpt: Excerpt) -> Program:
    """The program from an excerpt's pieces to its columns of each of the file's shards in turn.

    Its inputs are keyed by piece, and by `Cached` with 0 in place of the row, so that one program
    serves any row.
    """
    builder, pattern, width = Builder(), excerpt.pattern, excerpt.last - excerpt.first
    size, planes = pattern.segments * store.planes * width, np.arange(store.planes)
    output = builder.reserve(size * store.file_shards)

    def lines(segments: Ints) -> Ints:
        return (segments[:, None] * store.planes + planes) * width

    def copy(key: Hashable, target: int, segments: Ints) -> None:
        source = builder.input(key, len(segments) * store.planes * width)
        packed = lines(np.arange(len(segments)))
        builder.add(target + lines(segments), source + packed, width, overwrite=True)

    for place, shard in enumerate(range(excerpt.home, excerpt.home + store.file_shards)):
        target = output + place * size
        for held, side in ((False, excerpt.lacking), (True, excerpt.held)):
            cuts, quotas = side or Side()
            segments = deal(pattern, excerpt.profile, held, quotas)[-1]
            if side is None and len(segments):
                copy(Cached((Shard(0, shard),)), target, segments)
            pieces = excerpt.side(store, held)
            for piece in pieces:
                if piece.neighbour and piece.server == shard:
                    copy(piece, target, piece.segments)
            served = [piece for piece in pieces if not piece.neighbour]
            for cut in cuts:
                targets = target + lines(segments) + cut.first - excerpt.first
                _rebuild(builder, store, shard, cut, served, targets)
    return builder.build(output, size * store.file_shards)


def _rebuild(
    builder: Builder, store: Store, shard: int, cut: Cut, pieces: list[Piece], targets: Ints
) -> None:
    """Sum the servers' pieces to one cut of a data shard, at `targets` by [segment, plane]."""
    factors, planes, leading = _factors(store, shard, cut), np.arange(store.planes), True
    places = folded_plane(planes, shard) if cut.folded else planes
    lines = np.arange(len(targets))[:, None]
    places = places + lines * (store.planes // 2 if cut.folded else store.planes)
    for piece in pieces:
        if piece.first <= cut.first < piece.last and factors[:, piece.server].any():
            start = builder.input(piece, piece.size) + cut.first - piece.first
            sources, factor = start + places * (piece.last - piece.first), factors[:, piece.server]
            builder.add(targets, sources, cut.last - cut.first, factor, overwrite=leading)
            leading = False


def _factors(store: Store, shard: int, cut: Cut) -> Bytes:
    """The factors by which a cut's senders sum to a data shard, as [plane, server]."""
    if cut.folded:
        return repair_factors(store, shard)
    factors = np.zeros((store.planes, store.servers), np.uint8)
    if cut.summed or shard in cut.senders:
        factors[:, shard] = 1
    else:
        factors[:, list(cut.senders)] = rebuild_factors(store, shard, cut.senders)
    return factors
