"""A user's program for plain caches, worked out from the messages alone.

That is why a scheme needs no decoder of its own. The program has three parts:

1. *Receive* the messages that the user needs, and sum any unsent ones from those that are sent.
2. *Cancel* each term whose segment it caches. A parity server's term it first computes, from its
   cached segments of the whole row.
3. *Rebuild* the segments that it lacks from the terms that are left. Each column must come from the
   home, from any L servers, or folded from all the others. A neighbour's term counts as the home's.

Take the servers A, B and P, and two segments of two columns. User 1 caches segment 1 of every file
and wants A1, so it lacks that file's segment 2, written A1^2. User 2 wants B2. `split` sends one
byte from each server, where [0] and [1] are columns and + is XOR:

    from   message                 received   cancel               left
    A      A1^2[0] + A2^1[1]       3          A2^1[1] = 6          A1^2[0] = 5
    B      B1^2[1] + B2^1[0]       2          B2^1[0] = 1          B1^2[1] = 3
    P      P1^2[1] + P2^1[1]       8          P2^1[1] = 6 + 4      P1^2[1] = 10

User 1 does not cache P2^1[1], but sums it from A2^1[1] = 6 and B2^1[1] = 4. Column 0 has then come
from the home. Column 1 has come from L = 2 other servers, and is 3 + 10 = 9. So A1^2 is (5, 9).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from codedcache.coding.caching import Cached
from codedcache.coding.ndarrays import Bytes, Flags, Ints
from codedcache.coding.placement import Shard
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import generator, rebuild_factors, repair_factors
from codedcache.coding.subsets import contains, members_of
from codedcache.errors import ProgramError
from codedcache.identity import SenderId, User
from codedcache.plans.messages import UNFOLDED, Messages, Terms, add_terms
from codedcache.plans.plan import Frame, Want


@dataclass(frozen=True)
class Received:
    """The key of an input that holds the fetched ranges of one sender's bundle, end to end."""

    sender: SenderId


@dataclass(frozen=True, eq=False)
class Decoder:
    """What a user needs to decode one want in one frame: what to fetch, and what to run on it."""

    program: Program
    """Its inputs are `Received` and `Cached`. Its output is the file, as [segment, plane, column].

    For a striped file, that is each data shard in turn.
    """
    ranges: dict[SenderId, Ints]
    """What to fetch of each sender's bundle, as ascending lines of [start, stop]."""
    shared: dict[User, int] = field(default_factory=dict)
    """The size of each neighbour's whole bundle."""


def byte_ranges(offsets: Ints, lengths: Ints) -> Ints:
    """Ascending ranges as lines of [start, stop], with those that touch merged."""
    ends = offsets + lengths
    gaps = offsets[1:] != ends[:-1]
    return np.stack([offsets[np.r_[True, gaps]], ends[np.r_[gaps, True]]], axis=1)


def receive(
    builder: Builder, messages: Messages, needed: Ints
) -> tuple[Ints, dict[SenderId, Ints]]:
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
    for index in np.unique(messages.server[wanted & messages.sent]).tolist():
        sender = messages.roster[index]
        fetched = np.flatnonzero(wanted & messages.sent_by(sender))
        fetched = fetched[np.argsort(messages.offset[fetched])]
        lengths = messages.length[fetched]
        region = builder.input(Received(sender), int(lengths.sum()))
        address[fetched] = region + np.cumsum(lengths) - lengths
        ranges[sender] = byte_ranges(messages.offset[fetched], lengths)
    lengths = messages.length[derived]
    address[derived] = builder.zeros(int(lengths.sum())) + np.cumsum(lengths) - lengths
    overlap = np.minimum(messages.length[target], messages.length[source])
    builder.add(address[target], address[source], overlap, factor)
    builder.next_stage()
    return address, ranges


def plain_decoder(frame: Frame, messages: Messages, want: Want) -> Decoder:
    """The decoder for one want. Raises ProgramError if the messages do not give it its file."""
    builder = Builder()
    held = frame.leg.pattern.held_by(want.profile)
    terms, heard = messages.terms, contains(messages.audience, want.profile)
    own = terms.where(heard[terms.message] & ~held[terms.segment] & (terms.span == want.span))
    # A term that is folded over another home is of no use for rebuilding this one.
    own = own.where((own.fold == UNFOLDED) | (own.fold == want.home))
    reads = _Reads(frame, own, messages.shards(own), held, want.home)

    # Working back from the rebuild spares the user the messages that it could do without.
    used = np.zeros(len(messages.length), bool)
    used[own.message[reads.terms_used()]] = True
    address, ranges = receive(builder, messages, np.flatnonzero(used))

    if (used[terms.message] & ~held[terms.segment] & (terms.span != want.span)).any():
        raise ProgramError(
            f"The {frame.leg.scheme} scheme sends user {want.profile + 1} a term that it neither "
            "wants nor caches."
        )
    _cancel(builder, frame, messages, used, address, held)

    size = len(held) * frame.piece
    output = builder.reserve(size)
    if held.any():
        cache = _cached_shard(builder, frame, want.span, want.home)
        sources = cache + np.arange(held.sum()) * frame.piece
        builder.add(
            output + np.flatnonzero(held) * frame.piece, sources, frame.piece, overwrite=True
        )
    reads.rebuild(builder, output, address)
    shared = {j: messages.bundle_size(j) for j in ranges if isinstance(j, User)}
    return Decoder(builder.build(output, size), ranges, shared)


def _cancel(
    builder: Builder, frame: Frame, messages: Messages, used: Flags, address: Ints, held: Flags
) -> None:
    """Take the cached terms out of the messages that are used."""
    store = frame.store

    def cached_terms() -> Iterator[Terms]:
        for terms in messages.terms.batches(store.planes):
            yield terms.where(used[terms.message] & held[terms.segment])

    named = np.zeros((len(frame.leg.spans), store.servers), bool)
    for terms in cached_terms():
        named[terms.span, messages.shards(terms)] = True
    shards, parities = np.zeros(named.shape, np.int64), []
    for span, sender in np.argwhere(named).tolist():
        if sender >= store.data_servers:
            shards[span, sender] = builder.reserve(frame.leg.pattern.array.held * frame.piece)
            parities.append((span, sender))
        elif frame.leg.spans[span].sizes[sender]:
            shards[span, sender] = _cached_shard(builder, frame, span, sender)
        else:
            # An empty slot is zeros and is in no cache, so its terms need no cancelling.
            shards[span, sender] = -1
    if parities:
        _compute_parities(builder, frame, {key: int(shards[key]) for key in parities})
    builder.next_stage()
    places = (np.cumsum(held) - 1) * frame.piece
    for terms in cached_terms():
        shard = shards[terms.span, messages.shards(terms)]
        terms, shard = terms.where(shard >= 0), shard[shard >= 0]
        add_terms(builder, frame, terms, address[terms.message], shard + places[terms.segment])
    builder.next_stage()


def _cached_shard(builder: Builder, frame: Frame, span: int, home: int) -> int:
    """The address of the input that holds the user's cached segments of one data shard."""
    key = Cached((Shard(frame.leg.spans[span].row, home),))
    return builder.input(key, frame.leg.pattern.array.held * frame.piece)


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
    segments, planes = frame.leg.pattern.array.held, frame.store.planes
    count, length = (1, segments * frame.width) if planes == 1 else (segments, frame.width)
    lines = np.arange(count * planes).reshape(count, planes) * length
    # The first shard of each sum overwrites, which saves clearing the target.
    for leading in (True, False):
        chosen = (rank == 0) == leading
        targets, sources = (column[chosen, None, None] + lines for column in (target, source))
        builder.add(targets, sources, length, factors[chosen], overwrite=leading)


class _Reads:
    """The choice of terms from which a user rebuilds the segments that it lacks.

    Those segments are cut into *intervals*, wherever a term begins or ends, so that the same
    servers cover all of one. If A sends the columns 0-4, and B and P send 2-6, a reader of A's file
    has three. It takes 0-2 and 2-4 from the home, and rebuilds 4-6 from B and P. Intervals that
    the same servers cover are of one *kind*, and the factors are worked out once for each kind.
    """

    def __init__(self, frame: Frame, own: Terms, server: Ints, held: Flags, home: int) -> None:
        """`own` has the terms of the wanted row's lacking segments, and `server` their shards."""
        self._frame, self._own, self._home = frame, own, home
        # With the segments laid end to end, one sort finds the intervals of them all.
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
        """As [server, interval]: the term that covers it. Valid only where `_used` is set."""
        # By interval, two bit masks of servers: those that send it as it is, and those that fold.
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
        """As [server, interval]: whether the rebuild reads that server's term."""

    def _solve(self, plain: list[int], folded: list[int]) -> Bytes:
        """The factors, as [plane, server], for an interval that these servers cover."""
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
        """The indices in `own` of the terms that the rebuild reads."""
        used: Ints = self._cover[self._used]
        if (self._own.factor[used] != 1).any():
            raise ProgramError(f"The {self._frame.leg.scheme} scheme scales a wanted term.")
        return used

    def rebuild(self, builder: Builder, output: int, address: Ints) -> None:
        """Add the steps that sum the intervals into `output`, given each message's address."""
        frame = self._frame
        segment, column = np.divmod(self._starts, frame.width)
        lines = np.arange(frame.store.planes) * frame.width
        targets = (output + segment * frame.piece + column)[:, None] + lines
        # Each interval's first server overwrites, which saves clearing the output.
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
