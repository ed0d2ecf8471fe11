"""The ways to cache one size class that no mixture of the others beats."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codedcache.checksums import CHECKSUM
from codedcache.coding.placement import PLAIN
from codedcache.planning.sizing.coded import coded_corners, coded_load
from codedcache.planning.sizing.corners import (
    NO_CACHE,
    WHOLE,
    Corner,
    Limit,
    lower_hull,
    plain_corners,
    simplest,
)
from codedcache.planning.sizing.expected import Expected
from codedcache.planning.sizing.library import Library
from codedcache.planning.sizing.worst import WorstCase
from codedcache.schemes import AUTO, scheme_named
from codedcache.schemes.elimination import CODED

_EDGES = 20
"""About how many places are tried for the end of the rows cached whole, and of those shared."""


class Option(NamedTuple):
    """One way to cache a size class, with its cost and its load in bytes.

    The class's rows up to `whole` are cached whole, those from there up to `end` follow `corner`,
    and the rest are not cached. Unless the files differ in weight, all the rows follow `corner`.
    """

    cost: float
    """The bytes of cache, without padding."""
    load: float
    corner: Corner
    whole: int
    end: int

    def corner_of(self, row: int) -> Corner:
        return WHOLE if row < self.whole else self.corner if row < self.end else NO_CACHE


@dataclass(frozen=True, eq=False)
class Menu:
    """A size class, with the options on its lower convex hull of load against cost.

    Each further option saves less for a byte than the one before, so they can be bought greedily.
    """

    library: Library
    options: tuple[Option, ...]
    """By rising cost, from caching nothing."""


def menu_for(library: Library, scheme: str, limit: Limit, *, coded: bool = True) -> Menu:
    """The menu of one size class, from the corners that `scheme` can use and `limit` allows.

    Without `coded`, `auto` gets only plain corners.
    """
    kind = None if scheme == AUTO else scheme_named(scheme).caching.kind
    count, worst = len(library.rows), WorstCase(library)
    if kind not in (None, PLAIN):
        options = [Option(0, worst.uncoded(), NO_CACHE, 0, 0)]
    elif library.weighted:
        options = _by_popularity(library, list(plain_corners(library.users, limit)))
    else:
        # A named scheme has no use for what only other schemes could make of a corner.
        load = worst.auto if kind is None else worst.split
        size, checksums = (cost[-1] for cost in _costs(library))
        corners = [NO_CACHE, WHOLE, *plain_corners(library.users, limit)]
        options = [
            Option(size * c.array.share + checksums * bool(c.array.t), load(c), c, 0, count)
            for c in corners
        ]
        options = [options[i] for i in simplest(corners, [option.load for option in options])]
    if kind == CODED or (kind is None and coded):
        options += [
            Option(cost, coded_load(library, corner, stand_in=kind is None), corner, 0, count)
            for corner, cost in coded_corners(library, limit, spare=kind is None)
        ]
    hull = lower_hull([option.cost for option in options], [option.load for option in options])
    return Menu(library, tuple(options[index] for index in hull))


def _costs(library: Library) -> tuple[list[float], list[float]]:
    """For each number of leading rows: their bytes, and one checksum for each of their shards."""
    sizes = np.r_[0, np.cumsum(library.sizes.sum(axis=1))]
    checksums = np.r_[0, np.cumsum(np.count_nonzero(library.sizes, axis=1))] * CHECKSUM
    return (sizes * library.copies).tolist(), (checksums * library.copies).tolist()


def _by_popularity(library: Library, corners: Sequence[Corner]) -> list[Option]:
    """Options that cache the most popular rows whole, the next at one corner, and the rest not.

    One corner serves all the middle rows, because a message joins requests of one layer only.
    """
    count = len(library.rows)
    # Popularity falls fastest among the first rows, so half of the places crowd there.
    spaced = np.r_[np.geomspace(1, count, _EDGES // 2), np.linspace(0, count, _EDGES // 2 + 1)]
    edges = np.unique(spaced.round().astype(int)).tolist()
    expected = Expected(library, edges)
    sizes, checksums = (np.array(cost)[edges] for cost in _costs(library))
    rest = expected.auto(NO_CACHE)[:, -1]
    options = [
        Option(sizes[a] + checksums[a], rest[a], NO_CACHE, edge, edge)
        for a, edge in enumerate(edges)
    ]
    first, last = np.triu_indices(len(edges), 1)
    for corner in _promising(library.users, corners):
        costs = sizes[first] + (sizes[last] - sizes[first]) * corner.array.share + checksums[last]
        loads = expected.auto(corner)[first, last] + rest[last]
        options += [
            Option(costs[i], loads[i], corner, edges[first[i]], edges[last[i]])
            for i in lower_hull(costs, loads)
        ]
    return options


def _promising(users: int, corners: Sequence[Corner]) -> list[Corner]:
    """The corners that are worth an estimate: those on the hull when all requests differ."""
    candidates = [NO_CACHE, WHOLE, *corners]
    loads = [
        -(-users // c.array.profiles) * c.array.messages / c.array.segments for c in candidates
    ]
    promising: set[int] = set()
    # The paper's own hull stays, since repeated requests cost less there.
    for among in (
        simplest(candidates, loads),
        [i for i, c in enumerate(candidates) if not c.array.options],
    ):
        hull = lower_hull([candidates[i].array.share for i in among], [loads[i] for i in among])
        promising.update(among[i] for i in hull)
    # The first two candidates were there only to anchor the hull.
    return [candidates[i] for i in sorted(promising) if i > 1]
