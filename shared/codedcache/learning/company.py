"""Which users read at the same time, and what follows for their patterns.

A read's *company* is the users whose reads could have shared its messages, itself included.
"""

from collections import Counter, deque
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from codedcache.coding.pda import Subsets
from codedcache.coding.placement import Pattern, pattern_of
from codedcache.coding.store import Store
from codedcache.planning.holdings import UserSet, each_user

_REMEMBERED = 256
_MOST_PROFILES = 8
"""With these a file has at most 70 segments, which suits any file that is worth coding."""
_CLEARLY_BETTER = 1.1
"""Files under different patterns share no message, so a change must promise this much."""


class Company:
    """The company of a site's latest reads."""

    def __init__(self) -> None:
        self._latest: deque[tuple[int, ...]] = deque(maxlen=_REMEMBERED)
        self._savings: dict[Pattern, float] = {}

    def note(self, company: UserSet) -> None:
        self._latest.append(tuple(each_user(company)) if company.bit_count() > 1 else ())

    def saving(self, pattern: Pattern) -> float:
        """The share of a read that a pattern has spared the line, as of the last `best_pattern`.

        Alone, that is the share that it caches. Two users that each cache another half of two
        files need one message of half a file, and so each is spared three quarters.
        """
        if pattern not in self._savings:
            array, reads = pattern.array, Counter(filter(None, self._latest))
            lacking = 1 - array.share
            coded = sum(n * (lacking - _load(pattern, users)) for users, n in reads.items())
            self._savings[pattern] = array.share + coded / max(len(self._latest), 1)
        return self._savings[pattern]

    def seated(self, pattern: Pattern, users: Collection[int]) -> Pattern:
        """The pattern with profiles such that users who have read together have different ones."""
        pairs = Counter(pair for users in self._latest for pair in combinations(users, 2))
        return seated(pattern, users, pairs)

    def best_pattern(
        self,
        store: Store,
        users: Collection[int],
        files: Sequence[tuple[float, int]],
        budget: float,
        present: Pattern | None,
    ) -> Pattern | None:
        """The pattern that would have saved the most, or None if holding files whole would.

        `files` are the counts and sizes, the most read first. A read gains by coding only if its
        company's files are cached too, so that gain is scaled by the share of reads that are.
        """
        self._savings.clear()
        if not (any(self._latest) and files):
            return None
        counts, sizes = np.array(files).T
        reach, reads = np.r_[0, np.cumsum(sizes)], np.r_[0, np.cumsum(counts * sizes)]

        def saved(pattern: Pattern | None) -> float:
            share = pattern.array.share if pattern else 1
            cached = float(np.interp(budget / share, reach, reads) / max(reads[-1], 1e-300))
            return cached * (share + (self.saving(pattern) - share) * cached if pattern else 1)

        choices: list[Pattern | None] = [None]
        for profiles in range(2, min(len(users), _MOST_PROFILES) + 1):
            seats = self.seated(pattern_of(store, Subsets(profiles, 1)), users).seats
            arrays = (Subsets(profiles, t) for t in range(1, profiles))
            choices += (replace(pattern_of(store, array), seats=seats) for array in arrays)
        best = max(choices, key=saved)
        return best if saved(best) > _CLEARLY_BETTER * saved(present) else present


def seated(
    pattern: Pattern, users: Collection[int], pairs: Counter[tuple[int, int]] | None = None
) -> Pattern:
    """The pattern with these users spread evenly over its profiles, whatever their numbers.

    `pairs` says how often two users have read together. Those who have most often choose first,
    and take the profile where they meet the others least. A user keeps its turn's profile in a tie.
    """
    met = pairs or Counter()
    busy: Counter[int] = Counter()
    for pair, times in met.items():
        busy.update(dict.fromkeys(pair, times))
    members: list[list[int]] = [[] for _ in range(pattern.profiles)]
    seats = []
    # Those whose turn's profile is free go before those who must take another's.
    firsts = {(user - 1) % pattern.profiles: user for user in sorted(users, reverse=True)}.values()
    for user in sorted(users, key=lambda user: (-busy[user], user not in firsts, user)):
        own = (user - 1) % pattern.profiles
        costs = [
            (sum(met[min(user, k), max(user, k)] for k in others) if busy[user] else 0, len(others))
            for others in members
        ]
        profile = own if costs[own] == min(costs) else costs.index(min(costs))
        members[profile].append(user)
        seats += [(user, profile)] * (profile != own)
    return replace(pattern, seats=tuple(sorted(seats)))


def _load(pattern: Pattern, users: Sequence[int]) -> float:
    """The files sent for each of these users, when all want different ones."""
    left, messages = Counter(map(pattern.profile_of, users)), 0
    while left:
        messages += pattern.array.messages_to(left)
        left -= Counter(left.keys())
    return messages / pattern.segments / len(users)
