"""Maddah-Ali and Niesen's sets: in each set of t + 1 profiles, each lacks what the rest share."""

from typing import NamedTuple

import numpy as np

from codedcache.coding.arrays import Ints, Sets
from codedcache.coding.plan import Leg
from codedcache.coding.subsets import bit, contains, rank, subsets


class Needs(NamedTuple):
    """One line for each set and each member of it that wants something."""

    sets: Sets
    """Every set of t + 1 profiles; not a column."""
    set: Ints
    span: Ints
    home: Ints
    segment: Ints
    """The segment that belongs to the set without this member."""


def needs_of(leg: Leg) -> Needs:
    profiles, t = leg.pattern.profiles, leg.pattern.t
    profile, span, home = np.array([(w.profile, w.span, w.home) for w in leg.wants]).T
    sets = subsets(profiles, t + 1)
    index, want = np.nonzero(contains(sets[:, None], profile))
    segment = rank(sets[index] ^ bit(profile[want]), profiles, t)
    return Needs(sets, index, span[want], home[want], segment)
