"""Plain pieces: bundles whose messages each have one term, so that any reader can use them.

An *excerpt* is some columns of one file, sent for one reader with nobody else's terms added. Its
segments form two sides: those that the reader's profile lacks, and those that it holds. The first
reader needs only the lacking side. A later one of another profile has the held side sent too, and
the site then has the whole excerpt.

Each side is divided by columns into *cuts*. A cut comes from the home, or from any L other servers,
or folded from all the others on the msr code. What one server sends for neighbouring cuts is one
*piece*. A piece is described by its content alone, and belongs to no plan.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codedcache.coding.arrays import Bytes, Ints
from codedcache.coding.decoding import Cached
from codedcache.coding.grid import Grid
from codedcache.coding.messages import UNFOLDED
from codedcache.coding.placement import Pattern, Shard, Span
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import Store, folded_plane, rebuild_factors, repair_factors


@dataclass(frozen=True)
class Piece:
    """Some columns of one side's segments of one server's shard, as [segment, plane, column]."""

    server: int
    start: int
    length: int
    """With `start`, the span's bytes in the shard."""
    pattern: Pattern
    planes: int
    profile: int
    held: bool
    """Whether these are the segments that the profile holds, or those that it lacks."""
    first: int
    last: int
    fold: int = UNFOLDED

    @property
    def grid(self) -> Grid:
        return Grid(self.pattern.segments, self.planes, self.pattern.width)

    @property
    def segments(self) -> Ints:
        return np.flatnonzero(self.pattern.held_by(self.profile) == self.held)

    @property
    def size(self) -> int:
        planes = self.planes if self.fold == UNFOLDED else self.planes // 2
        return side_segments(self.pattern, self.held) * planes * (self.last - self.first)

    def take(self, columns: Bytes) -> Bytes:
        """The piece, given its columns of every segment."""
        side = columns[self.segments] if self.pattern.t else columns
        if self.fold == UNFOLDED:
            return side
        pairs = side.reshape(len(side), -1, 2, side.shape[2] << self.fold)
        folded: Bytes = pairs[:, :, 0] ^ pairs[:, :, 1]
        return folded


class Cut(NamedTuple):
    first: int
    last: int
    senders: tuple[int, ...]
    """The home alone, or L servers, or for a folded cut all but the home."""
    folded: bool = False


@dataclass(frozen=True)
class Excerpt:
    pattern: Pattern
    span: Span
    home: int
    profile: int
    first: int
    last: int
    lacking: tuple[Cut, ...]
    held: tuple[Cut, ...] | None = None
    """None if the reader takes this side from its cache."""
    edition: int = 0
    """Pieces of another edition have the same bytes under another name. A retry takes a new one,
    in case a relay's copy is damaged."""

    def pieces(self, store: Store) -> list[Piece]:
        return self.side(store, False) + self.side(store, True)

    def side(self, store: Store, held: bool) -> list[Piece]:
        """The pieces of one side. A shard that has ended is known to be zeros, and has none."""
        runs: dict[tuple[int, bool], list[list[int]]] = {}
        silent = ended_shards(store, self.pattern, self.span, self.first)
        for cut in (self.held or ()) if held else self.lacking:
            for server in sorted(set(cut.senders) - silent):
                own = runs.setdefault((server, cut.folded), [])
                if own and own[-1][1] == cut.first:
                    own[-1][1] = cut.last
                else:
                    own.append([cut.first, cut.last])
        where = self.span.start, self.span.length, self.pattern, store.planes, self.profile, held
        return [
            Piece(server, *where, first, last, self.home if folded else UNFOLDED)
            for (server, folded), own in runs.items()
            for first, last in own
        ]


def side_segments(pattern: Pattern, held: bool) -> int:
    """How many segments a profile holds, or lacks."""
    holding = pattern.segments * pattern.t // pattern.profiles
    return holding if held else pattern.segments - holding


def ended_shards(store: Store, pattern: Pattern, span: Span, column: int) -> set[int]:
    """The data servers whose shards have nothing in a span from `column` on."""
    grid = pattern.grid(store)
    return {server for server, size in enumerate(span.sizes) if grid.columns(size) <= column}


def excerpt_decoder(store: Store, excerpt: Excerpt) -> Program:
    """The program from an excerpt's pieces to its columns of each of the file's shards in turn.

    Its inputs are keyed by piece, and by `Cached` with 0 in place of the row.
    """
    builder, pattern, width = Builder(), excerpt.pattern, excerpt.last - excerpt.first
    size, planes = pattern.segments * store.planes * width, np.arange(store.planes)
    output = builder.reserve(size * store.file_shards)
    holds = pattern.held_by(excerpt.profile)
    for place, shard in enumerate(range(excerpt.home, excerpt.home + store.file_shards)):
        for held, cuts in ((False, excerpt.lacking), (True, excerpt.held)):
            segments = np.flatnonzero(holds == held)[:, None]
            lines = np.arange(len(segments))[:, None]
            targets = output + place * size + (segments * store.planes + planes) * width
            if cuts is None and len(segments):
                cache = builder.input(Cached((Shard(0, shard),)), targets.size * width)
                sources = cache + (lines * store.planes + planes) * width
                builder.add(targets, sources, width, overwrite=True)
            pieces = excerpt.side(store, held)
            for cut in cuts or ():
                at, length, leading = cut.first - excerpt.first, cut.last - cut.first, True
                factors = _factors(store, shard, cut)
                slots = folded_plane(planes, shard) if cut.folded else planes
                slots = slots + lines * (store.planes // 2 if cut.folded else store.planes)
                for piece in pieces:
                    if piece.first <= cut.first < piece.last and factors[:, piece.server].any():
                        start = builder.input(piece, piece.size) + cut.first - piece.first
                        sources = start + slots * (piece.last - piece.first)
                        factor = factors[:, piece.server]
                        builder.add(targets + at, sources, length, factor, overwrite=leading)
                        leading = False
    return builder.build(output, size * store.file_shards)


def _factors(store: Store, shard: int, cut: Cut) -> Bytes:
    """How a cut's senders sum to a data shard, as [plane, server]."""
    if cut.folded:
        return repair_factors(store, shard)
    factors = np.zeros((store.planes, store.servers), np.uint8)
    if shard in cut.senders:
        factors[:, shard] = 1
    else:
        factors[:, list(cut.senders)] = rebuild_factors(store, shard, cut.senders)
    return factors
