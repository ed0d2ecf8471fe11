"""Choosing a placement for a cache size, before the requests are known.

A *corner* is one array applied to whole rows; it has a cost in cache and a load. Rows of similar
length form a *size class*. Each class gets a *menu*: the lower convex hull of load against cost,
over the corners that its files are large enough for. The budget goes wherever on the menus a byte
saves the most. The class in which it runs out cuts each row in two, between two corners, which is
the paper's *memory sharing*. The load is the worst case, or the mean where files differ in weight.

Say that 8 users have 32 large, equal files. The corner t = 2 costs 25% of the library and t = 3
costs 37.5%, so a budget of 30% puts two fifths of each row at t = 3 and the rest at t = 2.

Where users outnumber the profiles, they are served in *turns* of one user from each profile.

Start at `choose_placement` below. It draws on these, in this order:

    library.py    the rows as sizes and chances, and their size classes
    corners.py    the plain corners, the limits on them, and the convex hull
    coded.py      the corners of the coded placement
    worst.py      a corner's load for the worst requests
    expected.py   its mean load, for requests drawn by popularity
    menus.py      a class's menu
    sharing.py    spending the budget on the menus, and cutting rows into layers
    keeping.py    reusing the previous placement
"""

from collections.abc import Mapping, Sequence

import numpy as np

from codedcache.coding.pda import Listed, PlacementArray
from codedcache.coding.placement import PLAIN, Placement, Row, Shard
from codedcache.coding.store import Store
from codedcache.errors import TooLargeError, UsageError
from codedcache.planning.planner import check_scheme
from codedcache.planning.sizing.corners import Limit, limit_for
from codedcache.planning.sizing.keeping import extend, good_enough, intact
from codedcache.planning.sizing.library import Library, library_of
from codedcache.planning.sizing.menus import menu_for
from codedcache.planning.sizing.sharing import fit
from codedcache.schemes import AUTO, scheme_named

__all__ = ["choose_placement"]


def choose_placement(
    store: Store,
    rows: Sequence[Row],
    users: int,
    budget: int,
    scheme: str = AUTO,
    weights: Mapping[Shard, float] | None = None,
    previous: Placement | None = None,
    *,
    coded: bool = True,
) -> Placement:
    """The placement with the least load that takes at most `budget` bytes of each user's disk.

    A named scheme gets only placements that it can use. `weights` are relative popularities, 1
    where missing. What `previous` holds of unchanged rows stays, unless starting afresh would
    lower the expected load by more than about a tenth.

    `coded` lets `auto` choose caches that hold sums of segments. Those can lower the load of
    requests that start together, but are of no use to any other.
    """
    if users < 1:
        raise UsageError(f"Caches cannot be placed for {users} users; give at least 1.")
    if budget < 0:
        raise UsageError(f"A cache cannot have {budget} bytes; give 0 or more.")
    check_scheme(store, scheme)
    library = library_of(store, rows, users, weights)
    classes = library.size_classes()

    def usable(array: PlacementArray) -> bool:
        known = scheme == AUTO or scheme_named(scheme).any_array or not array.options
        return known and not isinstance(array, Listed)

    menus = [menu_for(part, scheme, _limit(part, usable), coded=coded) for part in classes]
    if any(len(menu.options) == 1 for menu in menus):
        raise TooLargeError(
            f"The {scheme} scheme has no placement for {np.count_nonzero(library.sizes)} files "
            "at a given cache size; choose auto, or place fewer files."
        )
    fresh = fit(store, menus, budget)
    kind = (None if coded else PLAIN) if scheme == AUTO else scheme_named(scheme).caching.kind
    kept = intact(
        library, previous or Placement(), lambda p: kind in (None, p.kind) and usable(p.array)
    )
    if not kept.layers or kept == fresh:
        return fresh
    # New rows take only the arrays in use, because a message joins requests of one layer only.
    in_use = {layer.pattern.array for layer in kept.layers}
    menus = [
        menu_for(part, scheme, _limit(part, in_use.__contains__), coded=coded) for part in classes
    ]
    extended = extend(library, kept, menus, budget)
    return extended if extended.layers and good_enough(library, extended, fresh) else fresh


def _limit(part: Library, among: Limit) -> Limit:
    """The arrays that pass `among` and that suit the median row of a size class."""
    allowed = limit_for(part.store, float(np.median(part.sizes.max(axis=1))))
    return lambda array: among(array) and allowed(array)
