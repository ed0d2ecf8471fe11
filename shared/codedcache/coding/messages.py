"""Messages as tables: who sends each, whom it is for, and which terms it sums.

A *term* is some columns of one segment of the sending server's own shard of a span, so a message
cannot name another server's bytes. In its message a term is laid out as [plane, column].
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codedcache.coding.arrays import Column, Flags, Ints, Sets, select, table
from codedcache.coding.plan import Frame
from codedcache.coding.program import Builder, Program
from codedcache.coding.store import folded_plane
from codedcache.coding.subsets import gray_rank
from codedcache.errors import ProgramError

UNFOLDED = -1
_NARROW_STRIPE = 1 << 26
"""Terms are most of a compilation's memory, so for stripes below this size they take 32 bits."""


class Terms(NamedTuple):
    message: Ints
    at: Ints
    """The term's byte offset in its message."""
    span: Ints
    segment: Ints
    start: Ints
    length: Ints
    """With `start`, the term's columns."""
    factor: Ints
    fold: Ints
    """A home whose bit the planes are folded over, which halves the term; or UNFOLDED."""

    def where(self, chosen: Flags | Ints) -> "Terms":
        lines = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Terms(*(column.take(lines) for column in self))

    def sizes(self, planes: int) -> Ints:
        return np.where(self.fold == UNFOLDED, planes, planes // 2) * self.length

    def plane_offsets(self, planes: int) -> Ints:
        """Where each plane of each term starts in its message, as [term, plane]."""
        if planes == 1:
            return self.at[:, None]
        plane, homes = np.arange(planes), np.arange(planes.bit_length() - 1)[:, None]
        # UNFOLDED, being -1, picks the last line.
        slots = np.vstack([folded_plane(plane, homes), plane])
        offsets: Ints = self.at[:, None] + slots[self.fold] * self.length[:, None]
        return offsets


class Derivations(NamedTuple):
    """Each line adds `factor` times the sent message `source` to the unsent `message`."""

    message: Ints
    source: Ints
    factor: Ints


@dataclass(frozen=True, eq=False)
class Messages:
    server: Ints
    audience: Sets
    length: Ints
    sent: Flags
    """False for a message that is empty, or that users derive from others."""
    offset: Ints
    """Where a sent message starts in its server's bundle."""
    terms: Terms
    derivations: Derivations

    def bundle_size(self, server: int) -> int:
        return int(self.length[self.sent & (self.server == server)].sum())


class Draft:
    """Collects a scheme's messages. Every method broadcasts its arguments."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._count = 0
        self._servers: list[Ints] = [np.empty(0, np.int64)]
        self._audiences: list[Sets] = [np.empty(0, np.uint64)]
        narrow = frame.leg.pattern.segments * frame.piece < _NARROW_STRIPE
        self._kind = np.int32 if narrow else np.int64
        self._terms = [table(*[np.empty(0)] * len(Terms._fields), dtype=self._kind)]
        self._derivations: list[Ints] = [np.empty((len(Derivations._fields), 0), np.int64)]

    def messages(self, server: Column, audience: Sets | np.uint64) -> Ints:
        """Start empty messages and return their numbers. Those that stay empty are not sent."""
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
    ) -> None:
        """Add terms to messages: by default, whole segments. Empty terms are dropped."""
        length = self._frame.width if length is None else length
        lines = table(message, at, span, segment, start, length, factor, fold, dtype=self._kind)
        self._terms.append(select(lines, (lines[5] > 0) & (lines[6] != 0)))

    def derive(self, message: Column, source: Column, factor: Column = 1) -> None:
        """Leave `message` unsent, as users can sum it from messages that are sent."""
        self._derivations.append(table(message, source, factor))

    def finish(self) -> Messages:
        server, audience = np.concatenate(self._servers), np.concatenate(self._audiences)
        self._terms = [np.concatenate(self._terms, axis=1)]
        terms = Terms(*self._terms[0])
        derivations = Derivations(*np.concatenate(self._derivations, axis=1))
        self._check(server, terms)
        length = np.zeros(self._count, np.int64)
        np.maximum.at(length, terms.message, terms.at + terms.sizes(self._frame.store.planes))
        sent = length > 0
        sent[derivations.message] = False
        # In Gray order a user's messages form few runs, and so few HTTP ranges.
        order = np.argsort(gray_rank(audience), kind="stable")
        offset = np.zeros(self._count, np.int64)
        for sender in self._frame.live:
            bundle = order[(sent & (server == sender))[order]]
            offset[bundle] = np.cumsum(length[bundle]) - length[bundle]
        return Messages(server, audience, length, sent, offset, terms, derivations)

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
        if not set(np.flatnonzero(np.bincount(server[terms.message])).tolist()) <= set(frame.live):
            raise ProgramError(f"The {frame.leg.scheme} scheme uses a server that is not up.")


def add_terms(builder: Builder, frame: Frame, terms: Terms, message: Ints, segment: Ints) -> None:
    """Add each term to its message, given the addresses of that message and of its segment."""
    planes = frame.store.planes
    builder.add(
        message[:, None] + terms.plane_offsets(planes),
        (segment + terms.start)[:, None] + np.arange(planes) * frame.width,
        terms.length[:, None],
        terms.factor[:, None],
    )


def bundle_program(frame: Frame, messages: Messages, server: int) -> Program:
    """The program from a server's shards, keyed by the span's index, to its bundle."""
    builder = Builder()
    terms = messages.terms
    terms = terms.where((messages.sent & (messages.server == server))[terms.message])
    shards = np.zeros(len(frame.leg.spans), np.int64)
    for span in np.unique(terms.span).tolist():
        shards[span] = builder.input(span, frame.leg.pattern.segments * frame.piece)
    size = messages.bundle_size(server)
    bundle = builder.zeros(size)
    segments = shards[terms.span] + terms.segment * frame.piece
    add_terms(builder, frame, terms, bundle + messages.offset[terms.message], segments)
    return builder.build(bundle, size)
