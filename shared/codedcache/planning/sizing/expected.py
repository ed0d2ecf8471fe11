"""An estimate of the mean peak load, in bytes, when users draw their requests by popularity.

Look at one offset. A profile wants a binomial number of the files that reach it, and a set of
t + 1 profiles gets as many messages as the greatest of its members' numbers. Repeats are
discounted, since they share messages. The sum over offsets is a single server's load, of which the
busiest server sends at most the share of `split`, and less where sets touch few homes.

The estimate only ranks placements. No report shows it.
"""

import math
from collections.abc import Sequence

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.store import Store
from codedcache.planning.sizing.corners import UNCACHED, Corner
from codedcache.planning.sizing.library import Library
from codedcache.planning.sizing.worst import split_share

_STEPS = np.linspace(0, 1, 9)
_MAX_TRIALS = 12
"""Past this many users to a profile, the spread between profiles is scaled by a square root."""


class Expected:
    """Estimates for runs of a library's rows. Results are [a, b], for edges[a] up to edges[b]."""

    def __init__(self, library: Library, edges: Sequence[int]) -> None:
        self._library, self._edges = library, list(edges)
        sizes = library.sizes
        quantiles = np.quantile(sizes[sizes > 0], _STEPS, method="lower")
        offsets = np.unique(np.r_[_STEPS * sizes.max(), quantiles])
        self._bands = np.diff(offsets)
        # How much of each band of offsets each file covers, as [row, home, band].
        self._reach = np.clip((sizes[..., None] - offsets[:-1]) / self._bands, 0, 1)

    def auto(self, corner: Corner) -> Floats:
        store, users = self._library.store, self._library.users
        members, depth = corner.t + 1, users / corner.profiles
        draws = max(corner.profiles, depth)
        asked = _at_least_once(self._library.chances, draws) / draws
        wanting = self._runs(np.einsum("rh,rhb->rb", asked, self._reach))
        messages = _mean_greatest(wanting, depth, members)
        terms = members * depth * wanting / np.maximum(messages, 1e-300)
        sent = messages * _busiest_share(store, terms, users * wanting)
        peak: Floats = sent @ self._bands * (corner.profiles - corner.t) / members
        return np.minimum(peak, self._rows()) if corner == UNCACHED else peak

    def _rows(self) -> Floats:
        store, chances = self._library.store, self._library.chances
        asked = _at_least_once(np.einsum("rh,rhb->rb", chances, self._reach), self._library.users)
        return self._runs(asked) @ self._bands * (store.data_servers / store.servers)

    def _runs(self, by_row: Floats) -> Floats:
        before = np.cumsum(np.r_[np.zeros((1, by_row.shape[1])), by_row], axis=0)[self._edges]
        runs: Floats = np.maximum(before[None] - before[:, None], 0)
        return runs


def _busiest_share(store: Store, terms: Floats, requests: Floats) -> Floats | float:
    """What the busiest server sends of messages with so many terms, for so many requests in all.

    Without parity, that is every message with a term of the home that is asked the most. With
    parity, many messages of one term divide evenly among the homes. The share then rises to that
    of `split` as requests get fewer, and each further term halves the gap, which is about what the
    linear program achieves.
    """
    even, most = 1 / store.data_servers, split_share(store)
    if store.layout == "striped" or most <= even:
        return most
    terms, spread = np.maximum(terms, 1), np.maximum(requests, 1) ** -0.5
    share: Floats
    if store.parity:
        share = most - (most - even) * (1 - spread) * 0.5 ** (terms - 1)
    else:
        # About the mean of the greatest of L counts that share the requests at random.
        busiest = even + spread * (even * math.log(store.data_servers)) ** 0.5
        share = 1 - np.maximum(1 - busiest, 0) ** terms
    return share


def _at_least_once(chance: Floats, draws: float) -> Floats:
    once: Floats = 1 - np.maximum(1 - chance, 0) ** draws
    return once


def _mean_greatest(chance: Floats, trials: float, count: int) -> Floats:
    """The mean of the greatest of `count` binomials. A share of them may have one trial more."""
    if count == 1:
        return trials * chance
    capped = min(trials, _MAX_TRIALS)
    chance = np.minimum(chance, 1)
    masses = np.zeros((int(capped) + 2, *chance.shape))
    masses[0] = 1
    for trial in range(int(capped) + 1):
        moved = masses[: trial + 1] * (chance * min(capped - trial, 1))
        masses[: trial + 1] -= moved
        masses[1 : trial + 2] += moved
    greatest = (1 - np.cumsum(masses[:-1], axis=0) ** count).sum(axis=0)
    mean: Floats = trials * chance + (greatest - capped * chance) * (trials / capped) ** 0.5
    return np.maximum(mean, 0)
