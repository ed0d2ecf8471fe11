"""Which files a site's users take in, and which they give up for them.

A *move* is one user's taking in one entry. It is made if it is expected to spare the line more
bytes than it costs it. A file's count stands for the reads to come. The one read that has just
ended is left out of it, since every file that a backup reads has that much.

Say that a user's least read file has the count 2, and that a file of the same size has just been
read for the fourth time. The move would gain 3 - 2 files. It is made if the relay's spool still has
the file, and only just if the file would have to cross the line again.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Set
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from codedcache.checksums import BLOCK
from codedcache.coding.placement import Pattern
from codedcache.learning.company import Company
from codedcache.learning.contents import Contents
from codedcache.learning.counts import ReadCounts
from codedcache.learning.entries import Entry, File, Origin, Portion, Portions, size_of, whole
from codedcache.learning.ranking import Rank, Ranking, Tier
from codedcache.planning.holdings import UserSet, each_user, has
from codedcache.plans.senders import hold_all
from codedcache.scheduling.reading import SMALL_BYTES

_LEAST_PART = 1 / 4
"""The start of a file is cached alone only if it is this much of the file, or of the cache."""
_TIE = 1e-9
"""Of two files with the same count, the one just read stays, whatever the rounding."""
_REVIEW_READS = 32
"""The pattern is reviewed after this many reads, or after one for every hundred files if more."""


class Offer(NamedTuple):
    """A reason for a site's users to consider a file."""

    file: File
    on_word: bool = False
    """Whether the operator has asked for it, so that its cost does not count."""
    taker: int | None = None
    """The user that is to hold it for all, where users share. To the others it is spare."""


@dataclass(frozen=True)
class Move:
    """What one user would take in, and what it would give up."""

    file: File
    portions: Portions
    dropped: list[Entry]
    """What makes room for it."""
    replaced: list[Entry]
    """What it has of the same file, which serves until the move is complete."""
    gain: float
    """The bytes that this is expected to spare the line."""
    cost: float
    """The bytes that it would put on the line."""


class SiteCaches:
    """One site's users, with what its readers have read."""

    def __init__(self, contents: Contents, counts: ReadCounts) -> None:
        self._contents, self.counts, self.company = contents, counts, Company()
        self._ranking, self._whole = Ranking(contents, self.rank), whole(contents.store)
        self.budgets: Mapping[int, int] = {}
        """The bytes that each user who is up may cache."""
        self._sharers: UserSet = 0
        self._pinned: Set[str] = frozenset()
        self._pattern: Pattern | None = None
        """That under which files are cached that are not worth holding whole, if coding pays."""
        self._unreviewed = 0

    def observe(self, budgets: Mapping[int, int], sharers: UserSet, pinned: Set[str]) -> None:
        """Take the users who are up, those of them who share, and the pinned files' names."""
        if sharers != self._sharers or not (pinned is self._pinned or pinned == self._pinned):
            self._ranking.reset()
        self.budgets, self._sharers, self._pinned = budgets, sharers, pinned

    def set_count(self, name: str, count: float) -> None:
        self.counts.set(name, count)
        self._ranking.reset()

    def note_read(self, file: File, read: int, company: UserSet) -> None:
        """Count `read` bytes of a file."""
        shared = sum(self.budgets.get(user, 0) for user in each_user(self._sharers))
        # Where nothing may be cached, the counts still have to fade somehow.
        capacity = max(shared, *self.budgets.values(), 0) or file.size * len(self._contents.files)
        self.counts.note(file.name, file.size, read, capacity)
        if read > SMALL_BYTES:
            self.company.note(company)
            self._unreviewed += 1
        if self._unreviewed >= max(_REVIEW_READS, len(self._contents.files) // 100):
            self._review()

    def offer(self, file: File, *, on_word: bool = False) -> Offer:
        """An offer of a file. Where users share, its taker is the one with the least to lose."""
        offer, sharers = Offer(file, on_word), self._sharers
        if not sharers or self.is_shared(file):
            return offer
        begun = (k for entry in self._contents.of(file) for k in each_user(entry.coming & sharers))
        moves = {k: move for k in each_user(sharers) if (move := self._move(k, offer, 0))}
        free = {user: self.budgets[user] - self._contents.used[user] for user in moves}
        best = max(moves, key=lambda k: (moves[k].gain, free[k]), default=None)
        return offer._replace(taker=next(begun, best))

    def move(self, user: int, offer: Offer, at_site: float) -> Move | None:
        """The move that pays, if one does. The site's spool has `at_site` bytes of the file."""
        move = self._move(user, offer, offer.file.size if self.is_shared(offer.file) else at_site)
        paying = move and (move.gain >= move.cost or (offer.on_word and move.gain > 0))
        return move if paying else None

    def rank(self, entry: Entry, user: int | None) -> Rank:
        """What an entry is worth to a user that holds it. With no user, nothing is spare."""
        if not (file := entry.file):
            tier = Tier.OBSOLETE if entry.origin == Origin.OBSOLETE else Tier.USEFUL
            return Rank(tier, math.inf, entry.id)
        pinned = file.name in self._pinned and all(p.pattern.profiles == 1 for p in entry.portions)
        if entry.origin == Origin.OBSOLETE and not pinned:
            return Rank(Tier.OBSOLETE, age=entry.id)
        spare = user is not None and self.is_shared(file, without=user)
        tier = Tier.SPARE if spare else Tier.PINNED if pinned else Tier.USEFUL
        saved, cached = self._worth(file, entry.portions)
        score = self.counts.score(file.name) + (math.log(saved / cached) if cached else 0)
        return Rank(tier, score, entry.id)

    def is_shared(self, file: File, without: int = 0) -> bool:
        """Whether the users that share hold all of a file between them."""
        sharers = self._sharers & ~(1 << without)
        return bool(sharers) and any(
            sum(own.length(file) for own in entry.portions if _hold_all(own.pattern, holders))
            == file.row.sizes[file.home]
            for entry in self._contents.of(file)
            if (holders := entry.holders & sharers)
        )

    def has_arrived(self, file: File) -> bool:
        """Whether each user who is up could read a file with nothing from the servers."""
        entry = self._contents.find(file, self._whole)
        everyone = entry and self.budgets and all(has(entry.holders, k) for k in self.budgets)
        return bool(everyone) or self.is_shared(file)

    def could_hold(self, files: Iterable[File]) -> bool:
        """Whether the budgets are large enough for all these files to arrive."""
        size = sum(size_of(self._contents.store, file, self._whole) for file in files)
        shared = sum(self.budgets.get(user, 0) for user in each_user(self._sharers))
        return size <= max(shared, min(self.budgets.values(), default=0))

    def _move(self, user: int, offer: Offer, at_site: float) -> Move | None:
        """The best move that is worth more than what it displaces, whatever it costs."""
        file, contents = offer.file, self._contents
        own = [entry for entry in contents.of(file) if entry in contents.taken[user]]
        if not all(has(entry.holders, user) for entry in own):
            return None
        had = max((self._worth(file, entry.portions) for entry in own), default=(0, 0))
        spare = self.is_shared(file, without=user) or offer.taker not in (None, user)
        pinned = file.name in self._pinned
        tier = Tier.SPARE if spare else Tier.PINNED if pinned else Tier.USEFUL
        reads = max(self.counts.count(file.name) - (not offer.on_word), 0)
        free = self.budgets.get(user, 0) - contents.used[user]
        steps = [self._whole]
        if self._pattern and not (own or pinned or self._sharers) and file.size > SMALL_BYTES:
            steps.append((Portion(self._pattern),))
        for portions, lesser in zip(steps, [*steps[1:], None], strict=True):
            saved, cached = self._worth(file, portions)
            less_saved, less_cached = self._worth(file, lesser) if lesser else had
            if saved <= less_saved or cached <= less_cached:
                continue
            score = self.counts.score_for(reads * (saved - less_saved) / (cached - less_cached))
            below = Rank(tier, score + _TIE if tier == Tier.USEFUL else -math.inf)
            size = size_of(contents.store, file, portions)
            lowest = self._ranking.lowest(user, size - free, below, own)
            if (room := free + sum(entry.size for entry in lowest)) < size:
                if len(steps) > 1 or spare or not (start := self._start_within(file, user, room)):
                    continue
                portions, size, saved = start, room, self._worth(file, start)[0]
            gain = 0 if spare else math.inf if pinned else reads * (saved - had[0])
            gain = max(gain - self._loss(lowest, size - free), 0)
            cost = min(max(file.size - at_site - had[1], 0), size)
            return Move(file, portions, list(lowest), own, gain, cost)
        return None

    def _start_within(self, file: File, user: int, room: int) -> Portions | None:
        """The start of a file that fits in `room`, unless it adds little to what the user has."""
        store, near = self._contents.store, self._sharers | 1 << user
        stop = room // size_of(store, file, whole(store, BLOCK)) * BLOCK
        held = (e.size for e in self._contents.of(file) if (e.holders | e.coming) & near)
        added = stop * store.file_shards - max(held, default=0)
        enough = added >= max(_LEAST_PART * min(file.size, self.budgets.get(user, 0)), 1)
        return whole(store, stop) if enough else None

    def _loss(self, dropped: Mapping[Entry, Rank], size: int) -> float:
        """What the first `size` bytes of these entries would have saved."""
        loss = 0.0
        for entry, rank in dropped.items():
            if rank.tier == Tier.USEFUL and entry.file:
                loss += self.counts.count_at(rank.score) * min(entry.size, size)
            size -= entry.size
        return loss

    def _worth(self, file: File, portions: Iterable[Portion]) -> tuple[float, float]:
        """The bytes of a read that these portions spare the line, and the bytes that they cache."""
        lengths = [(own.pattern, own.length(file)) for own in portions]
        shards = self._contents.store.file_shards
        return (
            shards * sum(length * self.company.saving(pattern) for pattern, length in lengths),
            shards * sum(length * pattern.array.share for pattern, length in lengths),
        )

    def _review(self) -> None:
        files, users = self._contents.files.values(), _with_room(self.budgets)
        read = [(n, file.size) for file in files if (n := self.counts.count(file.name))]
        budget = sum(self.budgets.values()) / max(len(users), 1)
        known = sorted(read, reverse=True), budget, self._pattern
        self._pattern = self.company.best_pattern(self._contents.store, users, *known)
        self._unreviewed = 0
        self._ranking.reset()


def _with_room(budgets: Mapping[int, int]) -> Collection[int]:
    return [user for user, budget in budgets.items() if budget]


@lru_cache(maxsize=4096)
def _hold_all(pattern: Pattern, users: UserSet) -> bool:
    return hold_all(pattern, each_user(users))
