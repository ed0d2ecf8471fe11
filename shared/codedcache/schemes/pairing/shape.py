"""All that pairing depends on: t, and how many profiles ask each home.

Profiles are renumbered by home, with the idle ones last, so legs of one shape share their pairs.
A set's *type* is how many members it has from each home, and how many that are idle.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from codedcache.coding.arrays import Flags, Ints, Sets
from codedcache.coding.plan import Leg
from codedcache.coding.store import Store
from codedcache.coding.subsets import subsets


@dataclass(frozen=True)
class Shape:
    t: int
    asking: tuple[int, ...]
    """By home."""
    idle: int

    @property
    def key(self) -> str:
        return f"t={self.t} asking={','.join(map(str, self.asking))} idle={self.idle}"

    @property
    def profiles(self) -> int:
        return sum(self.asking) + self.idle

    @property
    def members(self) -> list[range]:
        """The renumbered profiles of each home, and then the idle ones."""
        ends = np.cumsum([0, *self.asking, self.idle]).tolist()
        return [range(start, stop) for start, stop in pairwise(ends)]


def shape_of(store: Store, leg: Leg) -> Shape:
    homes = [want.home for want in leg.wants]
    asking = tuple(homes.count(home) for home in range(store.data_servers))
    return Shape(leg.pattern.t, asking, leg.pattern.profiles - len(homes))


def real_profiles(leg: Leg) -> list[int]:
    """The profile that each renumbered one stands for."""
    homes = {want.profile: want.home for want in leg.wants}
    return sorted(range(leg.pattern.profiles), key=lambda profile: homes.get(profile, np.inf))


class Census(NamedTuple):
    sets: Sets
    """The sets of t + 1 renumbered profiles in which somebody wants something."""
    type: Ints
    """By set."""
    counts: Ints
    """[type, home], with the idle members in a last column."""

    @property
    def touches(self) -> Flags:
        """[type, home]"""
        return self.counts[:, :-1] > 0


@lru_cache(maxsize=32)
def census_of(shape: Shape) -> Census:
    sets = subsets(shape.profiles, shape.t + 1)
    masks = np.array([sum(1 << member for member in same) for same in shape.members], np.uint64)
    sets = sets[sets & ~masks[-1] != 0]
    counts = np.bitwise_count(sets[:, None] & masks).astype(np.int64)
    code = np.ravel_multi_index(tuple(counts.T), [len(same) + 1 for same in shape.members])
    _, first, types = np.unique(code, return_index=True, return_inverse=True)
    return Census(sets, types, counts[first])
