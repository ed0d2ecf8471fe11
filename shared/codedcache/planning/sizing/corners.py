"""The corner points that a placement can use, and their lower convex hull."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.placement import MAX_PROFILES, PLAIN, within_limits
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose

MIN_COLUMNS = 64
"""A typical file has at least this many, which holds its padding to about 1%."""
BYTES_PER_SET = 256
"""Every node compiles a message for each set, so a typical file must be long enough to repay it."""
FREE_SETS = 128
"""Up to this many sets compile in no time, whatever the files' size."""

Limit: TypeAlias = Callable[[int, int], bool]
"""Whether a pattern may have these profiles and this t."""


class Corner(NamedTuple):
    kind: str
    profiles: int
    t: int

    @property
    def share(self) -> float:
        """How much of a file belongs to each profile."""
        return self.t / self.profiles


UNCACHED = Corner(PLAIN, 1, 0)
WHOLE = Corner(PLAIN, 1, 1)


def limit_for(store: Store, length: float) -> Limit:
    """The limit for rows of about `length` bytes."""
    segments = length / (MIN_COLUMNS * store.planes)
    sets = max(length / BYTES_PER_SET, FREE_SETS)
    return lambda profiles, t: (
        within_limits(profiles, t)
        and choose(profiles, t) <= max(segments, 1)
        and choose(profiles, t + 1) <= sets
    )


def plain_corners(users: int, limit: Limit) -> Iterator[Corner]:
    """Every corner between caching nothing and caching everything, the fewest profiles first."""
    for profiles in range(2, min(users, MAX_PROFILES) + 1):
        yield from (Corner(PLAIN, profiles, t) for t in range(1, profiles) if limit(profiles, t))


def lower_hull(costs: Sequence[float] | Floats, loads: Sequence[float] | Floats) -> list[int]:
    """The indices of the falling part of the lower convex hull, by cost. Ties go to the first."""
    order = np.lexsort(np.array([loads, costs]))
    ordered = np.asarray(loads)[order]
    falling = np.r_[True, ordered[1:] < np.minimum.accumulate(ordered)[:-1]]
    hull: list[int] = []
    for c in order[falling].tolist():
        while len(hull) > 1:
            a, b = hull[-2:]
            before = (loads[a] - loads[b]) * (costs[c] - costs[b])
            after = (loads[b] - loads[c]) * (costs[b] - costs[a])
            if before > after * (1 + 1e-6):
                break
            hull.pop()
        hull.append(c)
    return hull
