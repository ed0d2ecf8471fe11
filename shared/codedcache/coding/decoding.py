"""A user's program, derived from the messages alone when its cache is plain.

The user cancels each term whose segment it caches; a parity server's term it first computes from
its cached segments of the whole row. What is left are terms about segments that it lacks. Each
column of those must come from the home, from any L servers, or folded from all the others.
"""

from dataclasses import dataclass

import numpy as np

from codedcache.coding.arrays import Bytes, Flags, Ints
from codedcache.coding.caching import Unit, held_segments
from codedcache.coding.messages import UNFOLDED, Messages, Terms, add_terms
from codedcache.coding.placement import Shard
from codedcache.coding.plan import Frame, Want
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import generator, rebuild_factors, repair_factors
from codedcache.coding.subsets import contains, members_of
from codedcache.errors import ProgramError


@dataclass(frozen=True)
class Received:
    """The key of an input that holds the fetched ranges of one server's bundle, end to end."""

    server: int


@dataclass(frozen=True)
class Cached:
    """The key of an input that holds a cache unit, as [symbol, plane, column]."""

    unit: Unit


@dataclass(frozen=True, eq=False)
class Decoder:
    program: Program
    """Its output is the wanted shard, as [segment, plane, column]."""
    ranges: dict[int, Ints]
    """What to fetch of each server's bundle, as ascending lines of [start, stop]."""


def byte_ranges(offsets: Ints, lengths: Ints) -> Ints:
    """Ascending ranges as lines of [start, stop], with neighbours merged."""
    ends = offsets + lengths
    gaps = offsets[1:] != ends[:-1]
    return np.stack([offsets[np.r_[True, gaps]], ends[np.r_[gaps, True]]], axis=1)


def receive(builder: Builder, messages: Messages, needed: Ints) -> tuple[Ints, dict[int, Ints]]:
    """Make the `needed` messages available to the next stage, fetched or derived.

    Returns the address of each message, and the ranges to fetch.
    """
    wanted = np.zeros(len(messages.length), bool)
    wanted[needed] = True
    target, source, factor = (
        column[wanted[messages.derivations.message]] for column in messages.derivations
    )
    derived = np.flatnonzero(wanted & ~messages.sent)
    wanted[source] = True
    address = np.zeros(len(wanted), np.int64)
    ranges = {}
    for server in np.unique(messages.server[wanted & messages.sent]).tolist():
        fetched = np.flatnonzero(wanted & messages.sent & (messages.server == server))
        fetched = fetched[np.argsort(messages.offset[fetched])]
        lengths = messages.length[fetched]
        region = builder.input(Received(server), int(lengths.sum()))
        address[fetched] = region + np.cumsum(lengths) - lengths
        ranges[server] = byte_ranges(messages.offset[fetched], lengths)
    lengths = messages.length[derived]
    address[derived] = builder.zeros(int(lengths.sum())) + np.cumsum(lengths) - lengths
    overlap = np.minimum(messages.length[target], messages.length[source])
    builder.add(address[target], address[source], overlap, factor)
    builder.next_stage()
    return address, ranges


def plain_decoder(frame: Frame, messages: Messages, want: Want) -> Decoder:
    builder = Builder()
    held = frame.leg.pattern.held_by(want.profile)
    terms = messages.terms
    terms = terms.where(contains(messages.audience, want.profile)[terms.message])
    own = terms.where(~held[terms.segment] & (terms.span == want.span))
    own = own.where((own.fold == UNFOLDED) | (own.fold == want.home))
    reads = _Reads(frame, own, messages.server[own.message], held, want.home)

    used = np.zeros(len(messages.length), bool)
    used[own.message[reads.terms_used()]] = True
    address, ranges = receive(builder, messages, np.flatnonzero(used))

    terms = terms.where(used[terms.message])
    if (~held[terms.segment] & (terms.span != want.span)).any():
        raise ProgramError(
            f"The {frame.leg.scheme} scheme sends user {want.profile + 1} a term that it neither "
            "wants nor caches."
        )
    terms = terms.where(held[terms.segment])
    _cancel(builder, frame, terms, messages.server[terms.message], address, held)

    size = len(held) * frame.piece
    output = builder.reserve(size)
    if held.any():
        cache = _cached_shard(builder, frame, want.span, want.home)
        sources = cache + np.arange(held.sum()) * frame.piece
        builder.add(
            output + np.flatnonzero(held) * frame.piece, sources, frame.piece, overwrite=True
        )
    reads.rebuild(builder, output, address)
    return Decoder(builder.build(output, size), ranges)


def _cancel(
    builder: Builder, frame: Frame, terms: Terms, server: Ints, address: Ints, held: Flags
) -> None:
    store = frame.store
    shards = np.zeros((len(frame.leg.spans), store.servers), np.int64)
    parities = []
    for key in np.unique(terms.span * store.servers + server).tolist():
        span, sender = divmod(key, store.servers)
        if sender >= store.data_servers:
            shards[span, sender] = builder.reserve(held_segments(frame.leg.pattern) * frame.piece)
            parities.append((span, sender))
        elif frame.leg.spans[span].sizes[sender]:
            shards[span, sender] = _cached_shard(builder, frame, span, sender)
        else:
            shards[span, sender] = -1
    if parities:
        _compute_parities(builder, frame, {key: int(shards[key]) for key in parities})
    builder.next_stage()
    shard = shards[terms.span, server]
    terms, shard = terms.where(shard >= 0), shard[shard >= 0]
    segment = shard + (np.cumsum(held) - 1)[terms.segment] * frame.piece
    add_terms(builder, frame, terms, address[terms.message], segment)
    builder.next_stage()


def _cached_shard(builder: Builder, frame: Frame, span: int, home: int) -> int:
    key = Cached((Shard(frame.leg.spans[span].row, home),))
    return builder.input(key, held_segments(frame.leg.pattern) * frame.piece)


def _compute_parities(builder: Builder, frame: Frame, wanted: dict[tuple[int, int], int]) -> None:
    """Compute parity shards of the cached segments, given an address for each span and server."""
    sums = [
        (address, _cached_shard(builder, frame, span, home), server, home, rank)
        for (span, server), address in wanted.items()
        for rank, home in enumerate(np.flatnonzero(frame.leg.spans[span].sizes).tolist())
    ]
    target, source, server, home, rank = np.array(sums).T
    factors = generator(frame.store)[:, server, home].T[:, None]
    # With one plane, all the segments are one run.
    segments, planes = held_segments(frame.leg.pattern), frame.store.planes
    count, length = (1, segments * frame.width) if planes == 1 else (segments, frame.width)
    lines = np.arange(count * planes).reshape(count, planes) * length
    for leading in (True, False):
        chosen = (rank == 0) == leading
        targets, sources = (column[chosen, None, None] + lines for column in (target, source))
        builder.add(targets, sources, length, factors[chosen], overwrite=leading)


class _Reads:
    """The lacking segments, cut into intervals that the same terms cover throughout."""

    def __init__(self, frame: Frame, own: Terms, server: Ints, held: Flags, home: int) -> None:
        self._frame, self._own, self._home = frame, own, home
        self._begins = own.segment * frame.width + own.start
        ends = self._begins + own.length
        edges = np.sort(
            np.concatenate([self._begins, ends, np.arange(len(held) + 1) * frame.width])
        )
        lengths = np.diff(edges)
        lacking = np.flatnonzero(lengths)
        lacking = lacking[~held[edges[lacking] // frame.width]]
        self._starts, self._lengths = edges[lacking], lengths[lacking]

        self._cover = np.zeros((frame.store.servers, len(lacking)), np.int64)
        covered = np.zeros((2, len(lacking)), np.int64)
        for sender in np.unique(server).tolist():
            mine = np.flatnonzero(server == sender)
            mine = mine[np.argsort(self._begins[mine])]
            term = mine[np.searchsorted(self._begins[mine], self._starts, side="right") - 1]
            inside = (self._begins[term] <= self._starts) & (self._starts < ends[term])
            self._cover[sender] = term
            covered[0] |= (inside & (own.fold[term] == UNFOLDED)).astype(np.int64) << sender
            covered[1] |= (inside & (own.fold[term] != UNFOLDED)).astype(np.int64) << sender
        kinds, self._kind = np.unique(covered[0] | covered[1] << 32, return_inverse=True)
        self._factors = np.zeros((len(kinds), frame.store.planes, frame.store.servers), np.uint8)
        for index, kind in enumerate(kinds.tolist()):
            self._factors[index] = self._solve(
                members_of(kind & 0xFFFFFFFF), members_of(kind >> 32)
            )
        self._used = (self._factors.max(axis=1) > 0)[self._kind].T

    def _solve(self, plain: list[int], folded: list[int]) -> Bytes:
        store = self._frame.store
        factors = np.zeros((store.planes, store.servers), np.uint8)
        if self._home in plain:
            factors[:, self._home] = 1
        elif len(plain) >= store.data_servers:
            helpers = plain[: store.data_servers]
            factors[:, helpers] = rebuild_factors(store, self._home, tuple(helpers))
        elif len(set(folded) - {self._home}) == store.servers - 1 > 0:
            factors = repair_factors(store, self._home)
        else:
            raise ProgramError(
                f"The {self._frame.leg.scheme} scheme leaves part of a segment with {len(plain)} "
                f"servers, where it needs its home or {store.data_servers} others."
            )
        return factors

    def terms_used(self) -> Ints:
        used: Ints = self._cover[self._used]
        if (self._own.factor[used] != 1).any():
            raise ProgramError(f"The {self._frame.leg.scheme} scheme scales a wanted term.")
        return used

    def rebuild(self, builder: Builder, output: int, address: Ints) -> None:
        frame = self._frame
        segment, column = np.divmod(self._starts, frame.width)
        lines = np.arange(frame.store.planes) * frame.width
        targets = (output + segment * frame.piece + column)[:, None] + lines
        leading = np.cumsum(self._used, axis=0) == 1
        for overwrite in (True, False):
            sender, interval = np.nonzero(self._used & (leading == overwrite))
            term = self._cover[sender, interval]
            terms = self._own.where(term)
            sources = address[terms.message] + self._starts[interval] - self._begins[term]
            builder.add(
                targets[interval],
                sources[:, None] + terms.plane_offsets(frame.store.planes),
                self._lengths[interval, None],
                self._factors[self._kind[interval], :, sender],
                overwrite=overwrite,
            )
