"""Messages as tables: who sends each, whom it is for, and which terms it sums.

A scheme writes them into a `Draft`, which becomes `Messages`. From those, `bundle_program` compiles
a sender's program, and `decoding.py` a user's.

A term is some columns of one segment of a span: of a server's own shard, or of a data shard that
a neighbour caches. So a message cannot name bytes that its sender lacks. In its message a term is
laid out as [plane, column]. Terms are summed where they overlap, and a message ends where its
furthest term does: terms of 30 and 20 bytes at 0, and one of 5 bytes at 30, make 35 bytes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codedcache.coding.caching import Cached
from codedcache.coding.ndarrays import Bytes, Column, Flags, Ints, Sets, select, table
from codedcache.coding.placement import Shard
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import folded_plane
from codedcache.coding.subsets import contains, gray_rank
from codedcache.errors import ProgramError
from codedcache.identity import SenderId, User
from codedcache.plans.plan import Frame

UNFOLDED = -1
"""The `fold` of a term that has all its planes."""
OWN_SHARD = -1
"""The `home` of a server's term, which can only be of that server's shard."""
_NARROW_STRIPE = 1 << 26
"""Terms are most of a compilation's memory, so for stripes below this size they take 32 bits."""
_TERMS_AT_ONCE = 1 << 16
"""Terms are handled in batches of about this many, to keep the tables in between small."""


class Terms(NamedTuple):
    """A table with one line for each term of some messages."""

    message: Ints
    at: Ints
    """The term's byte offset in its message."""
    span: Ints
    """An index into the leg's spans."""
    segment: Ints
    start: Ints
    length: Ints
    """With `start`, the term's columns."""
    factor: Ints
    fold: Ints
    """The home over which the term is folded, which halves it; or UNFOLDED. See `coding.store`."""
    home: Ints
    """The data shard of a neighbour's term; OWN_SHARD for a server's."""

    def where(self, chosen: Flags | Ints) -> "Terms":
        """The lines that are chosen, by flags or by index."""
        if chosen.dtype == bool and chosen.all():
            return self
        lines = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Terms(*(column.take(lines) for column in self))

    def batches(self, planes: int) -> Iterator["Terms"]:
        """The terms, so few at a time that the tables of their steps stay small."""
        count = max(_TERMS_AT_ONCE // planes, 1)
        for start in range(0, len(self.message), count):
            yield Terms(*(column[start : start + count] for column in self))

    def sizes(self, planes: int) -> Ints:
        """Each term's bytes in its message."""
        return np.where(self.fold == UNFOLDED, planes, planes // 2) * self.length

    def plane_offsets(self, planes: int) -> Ints:
        """Where each plane of each term starts in its message, as [term, plane]."""
        if planes == 1:
            return self.at[:, None]
        plane, homes = np.arange(planes), np.arange(planes.bit_length() - 1)[:, None]
        # UNFOLDED, being -1, picks the last line.
        places = np.vstack([folded_plane(plane, homes), plane])
        offsets: Ints = self.at[:, None] + places[self.fold] * self.length[:, None]
        return offsets


class Derivations(NamedTuple):
    """A table of how users compute the messages that are not sent.

    Each line adds `factor` times the sent message `source` to the unsent `message`.
    """

    message: Ints
    source: Ints
    factor: Ints


@dataclass(frozen=True, eq=False)
class Messages:
    """The finished messages of one frame. Each array has one entry for each message.

    A sender's bundle is its sent messages, end to end. If the frame names a reader or a sender,
    `terms` has only those of its messages, but the lengths and offsets are right for all.
    """

    roster: tuple[SenderId, ...]
    server: Ints
    """Each message's sender, which may be a neighbour, as an index into `roster`."""
    audience: Sets
    length: Ints
    """In bytes."""
    sent: Flags
    """False for a message that is empty, or that users derive from others."""
    offset: Ints
    """Where a sent message starts in its sender's bundle."""
    terms: Terms
    derivations: Derivations

    def sent_by(self, sender: SenderId) -> Flags:
        flags: Flags = self.sent & (self.server == self.roster.index(sender))
        return flags

    def bundle_size(self, sender: SenderId) -> int:
        return int(self.length[self.sent_by(sender)].sum())

    def senders_of(self, terms: Terms) -> list[SenderId]:
        return [self.roster[index] for index in self.server[terms.message].tolist()]

    def shards(self, terms: Terms) -> Ints:
        """For each term, the server whose shard it is of."""
        return np.where(terms.home == OWN_SHARD, self.server[terms.message], terms.home)


class Draft:
    """The messages of one frame, while a scheme is writing them.

    Start some with `messages`, and give them terms with `add`. Both broadcast their arguments, as
    `derive` does, so one call can write thousands. A term that its sender could not compute raises
    ProgramError, at the latest in `finish`.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._count = 0
        self._servers: list[Ints] = [np.empty(0, np.int64)]
        self._audiences: list[Sets] = [np.empty(0, np.uint64)]
        narrow = frame.leg.pattern.segments * frame.piece < _NARROW_STRIPE
        self._kind = np.int32 if narrow else np.int64
        self._terms = [table(*[np.empty(0)] * len(Terms._fields), dtype=self._kind)]
        self._fresh: list[Ints] = []
        """Terms that have not been checked or measured yet."""
        self._fresh_count = 0
        self._length = np.zeros(0, np.int64)
        self._derivations: list[Ints] = [np.empty((len(Derivations._fields), 0), np.int64)]

    def messages(self, server: Column, audience: Sets | np.uint64) -> Ints:
        """Start an empty message from each sender to each audience, a bit mask of profiles.

        Returns their numbers, in the arguments' broadcast shape. Any that stays empty is not sent.
        """
        servers, audiences = np.broadcast_arrays(server, audience)
        self._servers.append(servers.ravel().astype(np.int64))
        self._audiences.append(audiences.ravel())
        self._count += servers.size
        return np.arange(self._count - servers.size, self._count).reshape(servers.shape)

    def add(
        self,
        message: Column,
        span: Column,
        segment: Column,
        *,
        start: Column = 0,
        length: Column | None = None,
        at: Column = 0,
        factor: Column = 1,
        fold: Column = UNFOLDED,
        home: Column = OWN_SHARD,
    ) -> None:
        """Add terms to messages: by default, whole segments of the sender's shard of a span.

        A term is `factor` times the `length` columns from `start`, and lies `at` so many bytes into
        its message. `Terms` explains `fold` and `home`. Empty terms are dropped.
        """
        length = self._frame.width if length is None else length
        columns = message, at, span, segment, start, length, factor, fold, home
        lines = table(*columns, dtype=self._kind)
        self._fresh.append(select(lines, (lines[5] > 0) & (lines[6] != 0)))
        self._fresh_count += self._fresh[-1].shape[1]
        if self._fresh_count > _TERMS_AT_ONCE:
            self._take_in()

    def derive(self, message: Column, source: Column, factor: Column = 1) -> None:
        """Leave `message` unsent, as users can sum it from messages that are sent."""
        self._derivations.append(table(message, source, factor))

    def finish(self) -> Messages:
        """Lay the messages out in their senders' bundles."""
        self._take_in()
        (server,), (audience,), length = self._servers, self._audiences, self._length
        self._terms = [np.concatenate(self._terms, axis=1)]
        terms = Terms(*self._terms[0])
        derivations = Derivations(*np.concatenate(self._derivations, axis=1))
        sent = length > 0
        sent[derivations.message] = False
        # In Gray order a user's messages form few runs, and so few HTTP ranges.
        order = np.argsort(gray_rank(audience), kind="stable")
        offset = np.zeros(self._count, np.int64)
        for sender in self._frame.senders:
            bundle = order[(sent & (server == sender))[order]]
            offset[bundle] = np.cumsum(length[bundle]) - length[bundle]
        return Messages(
            self._frame.roster, server, audience, length, sent, offset, terms, derivations
        )

    def _take_in(self) -> None:
        """Check the fresh terms, lengthen their messages, and keep those that this node needs."""
        if len(self._servers) > 1:
            self._servers = [np.concatenate(self._servers)]
            self._audiences = [np.concatenate(self._audiences)]
            self._length = np.pad(self._length, (0, self._count - len(self._length)))
        frame, lines = self._frame, np.concatenate([self._terms[0][:, :0], *self._fresh], axis=1)
        self._fresh, self._fresh_count, terms = [], 0, Terms(*lines)
        self._check(self._servers[0], terms)
        ends = terms.at + terms.sizes(frame.store.planes)
        np.maximum.at(self._length, terms.message, ends.astype(np.int64))
        if frame.reader is not None:
            lines = select(lines, contains(self._audiences[0][terms.message], frame.reader))
        elif frame.sender is not None:
            sender = frame.roster.index(frame.sender)
            lines = select(lines, self._servers[0][terms.message] == sender)
        self._terms.append(lines)

    def _check(self, server: Ints, terms: Terms) -> None:
        frame = self._frame
        limits: dict[str, tuple[Ints, Column]] = {
            "span": (terms.span, len(frame.leg.spans)),
            "segment": (terms.segment, frame.leg.pattern.segments),
            "column": (terms.start, frame.width - terms.length + 1),
        }
        for name, (values, limit) in limits.items():
            if ((values < 0) | (values >= limit)).any():
                raise ProgramError(f"The {frame.leg.scheme} scheme names a {name} out of range.")
        senders = server[terms.message]
        if not set(np.flatnonzero(np.bincount(senders)).tolist()) <= set(frame.senders):
            raise ProgramError(f"The {frame.leg.scheme} scheme uses a server that is not up.")
        sharing = senders >= frame.store.servers
        homes = terms.home[sharing]
        by_neighbour = np.array(list(map(frame.leg.pattern.profile_of, frame.leg.neighbours)), int)
        profiles = by_neighbour[senders[sharing] - frame.store.servers]
        holders = frame.leg.pattern.holders[terms.segment[sharing]]
        if (
            (terms.home[~sharing] != OWN_SHARD).any()
            or ((homes < 0) | (homes >= frame.store.data_servers)).any()
            or not contains(holders, profiles).all()
        ):
            raise ProgramError(f"The {frame.leg.scheme} scheme names what its sender lacks.")


def add_terms(
    builder: Builder,
    frame: Frame,
    terms: Terms,
    message: Ints,
    segment: Ints,
    factors: Bytes | None = None,
) -> None:
    """Add the steps that sum terms into messages, given each one's two addresses.

    Adding is XOR, so the same steps build a message at its sender and cancel terms at a user.
    `factors`, as [term, plane], stand in for the terms' own.
    """
    planes = frame.store.planes
    builder.add(
        message[:, None] + terms.plane_offsets(planes),
        (segment + terms.start)[:, None] + np.arange(planes) * frame.width,
        terms.length[:, None],
        terms.factor[:, None] if factors is None else factors,
    )


def bundle_program(frame: Frame, messages: Messages, sender: SenderId) -> Program:
    """The program from what a sender holds to its bundle.

    A server's inputs are its shards, keyed by the span's index. A neighbour's are cache units.
    """
    builder, pattern = Builder(), frame.leg.pattern
    user = sender.number if isinstance(sender, User) else None
    terms = messages.terms.where(messages.sent_by(sender)[messages.terms.message])
    held = pattern.held_by(pattern.profile_of(user)) if user else np.ones(pattern.segments, bool)
    # OWN_SHARD, being -1, picks the last column.
    shards = np.zeros((len(frame.leg.spans), frame.store.data_servers + 1), np.int64)
    used = np.zeros(shards.shape, bool)
    used[terms.span, terms.home] = True
    for span, home in np.argwhere(used).tolist():
        key = Cached((Shard(frame.leg.spans[span].row, home),)) if user else span
        shards[span, home] = builder.input(key, int(held.sum()) * frame.piece)
    size = messages.bundle_size(sender)
    bundle = builder.zeros(size)
    places = (np.cumsum(held) - 1) * frame.piece
    for some in terms.batches(frame.store.planes):
        segments = shards[some.span, some.home] + places[some.segment]
        add_terms(builder, frame, some, bundle + messages.offset[some.message], segments)
    return builder.build(bundle, size)
