"""The ways to cache one size class that no mixture of the others beats."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codedcache.coding.placement import PLAIN
from codedcache.planning.caches import CHECKSUM_BYTES
from codedcache.planning.sizing.coded import coded_corners, coded_load
from codedcache.planning.sizing.corners import (
    UNCACHED,
    WHOLE,
    Corner,
    Limit,
    lower_hull,
    plain_corners,
)
from codedcache.planning.sizing.expected import Expected
from codedcache.planning.sizing.library import Library
from codedcache.planning.sizing.worst import WorstCase
from codedcache.schemes import AUTO, scheme_named
from codedcache.schemes.elimination import CODED

_EDGES = 20
"""About how many places are tried for the end of the rows cached whole, and of those shared."""


class Option(NamedTuple):
    """The rows up to `whole` are cached whole, and those from there up to `end` at `corner`."""

    cost: float
    """The bytes of cache, without padding."""
    load: float
    corner: Corner
    whole: int
    end: int

    def corner_of(self, row: int) -> Corner:
        return WHOLE if row < self.whole else self.corner if row < self.end else UNCACHED


@dataclass(frozen=True, eq=False)
class Menu:
    library: Library
    options: tuple[Option, ...]
    """By rising cost, from caching nothing."""


def menu_for(library: Library, scheme: str, limit: Limit) -> Menu:
    kind = None if scheme == AUTO else scheme_named(scheme).caching.kind
    count, worst = len(library.rows), WorstCase(library)
    if kind not in (None, PLAIN):
        options = [Option(0, worst.uncoded(), UNCACHED, 0, 0)]
    elif library.weighted:
        options = _by_popularity(library, list(plain_corners(library.users, limit)))
    else:
        # A named scheme has no use for what only other schemes could make of a corner.
        load = worst.auto if kind is None else worst.split
        costs = _costs(library)
        options = [
            Option(costs[0][-1] * c.share + costs[1][-1] * bool(c.t), load(c), c, 0, count)
            for c in (UNCACHED, WHOLE, *plain_corners(library.users, limit))
        ]
    if kind in (None, CODED):
        options += [
            Option(cost, coded_load(library, corner, stand_in=kind is None), corner, 0, count)
            for corner, cost in coded_corners(library, limit, spare=kind is None)
        ]
    hull = lower_hull([option.cost for option in options], [option.load for option in options])
    return Menu(library, tuple(options[index] for index in hull))


def _costs(library: Library) -> tuple[list[float], list[float]]:
    """For each number of leading rows: their bytes, and one checksum for each of their shards."""
    sizes = np.r_[0, np.cumsum(library.sizes.sum(axis=1))]
    checksums = np.r_[0, np.cumsum(np.count_nonzero(library.sizes, axis=1))] * CHECKSUM_BYTES
    return (sizes * library.copies).tolist(), (checksums * library.copies).tolist()


def _by_popularity(library: Library, corners: Sequence[Corner]) -> list[Option]:
    """The most popular rows whole, the next ones at one corner, and the rest not at all.

    One corner serves all the middle rows, because a message joins requests of one layer only.
    """
    count = len(library.rows)
    spaced = np.r_[np.geomspace(1, count, _EDGES // 2), np.linspace(0, count, _EDGES // 2 + 1)]
    edges = np.unique(spaced.round().astype(int)).tolist()
    expected = Expected(library, edges)
    sizes, checksums = (np.array(cost)[edges] for cost in _costs(library))
    rest = expected.auto(UNCACHED)[:, -1]
    options = [
        Option(sizes[a] + checksums[a], rest[a], UNCACHED, edge, edge)
        for a, edge in enumerate(edges)
    ]
    first, last = np.triu_indices(len(edges), 1)
    for corner in _promising(library.users, corners):
        costs = sizes[first] + (sizes[last] - sizes[first]) * corner.share + checksums[last]
        loads = expected.auto(corner)[first, last] + rest[last]
        options += [
            Option(costs[i], loads[i], corner, edges[first[i]], edges[last[i]])
            for i in lower_hull(costs, loads)
        ]
    return options


def _promising(users: int, corners: Sequence[Corner]) -> list[Corner]:
    """The corners on the hull for an endless library, in which all requests differ."""
    candidates = [UNCACHED, WHOLE, *corners]
    loads = [-(-users // c.profiles) * (c.profiles - c.t) / (c.t + 1) for c in candidates]
    return [candidates[i] for i in lower_hull([c.share for c in candidates], loads) if i > 1]
