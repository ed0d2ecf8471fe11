"""The order in which a user gives up its entries, when it needs room."""

import heapq
import math
from collections.abc import Callable, Collection
from enum import IntEnum
from typing import NamedTuple

from codedcache.learning.contents import Contents
from codedcache.learning.entries import Entry
from codedcache.planning.holdings import each_user, has


class Tier(IntEnum):
    """The kinds of entry, from the first to be given up."""

    OBSOLETE = 0
    SPARE = 1
    """Neighbours that share hold all of the file, so this copy spares the line nothing."""
    USEFUL = 2
    PINNED = 3


class Rank(NamedTuple):
    """What an entry is worth to a user. The lowest is given up first."""

    tier: Tier
    score: float = -math.inf
    """For the bytes that each of its own bytes has saved, as `ReadCounts` scores a count."""
    age: int = 0
    """Its id, so that of two unread files the newer stays."""


class Ranking:
    """Each user's entries in a heap, so that finding the least worth does not look at them all.

    A rank that has risen is noticed when its entry comes to the top. Whatever else lowers ranks
    than a change to the entries must call `reset`.
    """

    def __init__(self, contents: Contents, rank: Callable[[Entry, int], Rank]) -> None:
        self._contents, self._rank = contents, rank
        self._heaps: dict[int, list[Rank]] = {}
        contents.on_change.append(self._changed)

    def reset(self) -> None:
        self._heaps.clear()

    def lowest(
        self, user: int, size: int, below: Rank, keep: Collection[Entry] = ()
    ) -> dict[Entry, Rank]:
        """The least worth entries that have `size` bytes; or all `below`, if they have fewer."""
        if size <= 0:
            return {}
        heap, entries = self._heap(user), self._contents.entries
        seen: dict[Entry, Rank] = {}
        while size > 0 and heap and heap[0] < below:
            noted = heapq.heappop(heap)
            entry = entries.get(noted.age)
            if not entry or entry in seen or not has(entry.holders, user):
                continue
            if (rank := self._rank(entry, user)) != noted:
                heapq.heappush(heap, rank)
                continue
            seen[entry] = rank
            size -= entry.size * (entry not in keep)
        for rank in seen.values():
            heapq.heappush(heap, rank)
        return {e: r for e, r in seen.items() if e.size and e not in keep}

    def _heap(self, user: int) -> list[Rank]:
        taken = self._contents.taken[user]
        if user not in self._heaps:
            self._heaps[user] = sorted(self._rank(e, user) for e in taken if has(e.holders, user))
        return self._heaps[user]

    def _changed(self, entry: Entry) -> None:
        for other in self._contents.of(entry.file) if self._heaps else ():
            for user in filter(self._heaps.__contains__, each_user(other.holders)):
                # The lowest rank of all has it looked at when room is next needed.
                heapq.heappush(self._heaps[user], Rank(Tier.OBSOLETE, age=other.id))
                if len(self._heaps[user]) > 2 * len(self._contents.taken[user]) + 16:
                    del self._heaps[user]
