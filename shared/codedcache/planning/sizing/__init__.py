"""Choosing a placement for a cache size, before the requests are known.

Rows are sorted into size classes. Each class gets a *menu*: the lower convex hull of the load
against the cache, over the corners that its files are large enough for. The budget goes to the
steepest steps of all the menus, and the class in which it runs out divides its rows between the
two ends of that step. The load is the worst case, or the mean where files differ in weight.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from codedcache.coding.placement import Placement, Row, Shard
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
) -> Placement:
    """The placement with the least load that takes at most `budget` bytes of each user's disk.

    A named scheme gets only its own kind of placement. `weights` are relative popularities, 1
    where missing. What `previous` holds of unchanged rows stays, unless starting afresh would
    lower the expected load by more than about a tenth.
    """
    if users < 1:
        raise UsageError(f"Caches cannot be placed for {users} users; give at least 1.")
    if budget < 0:
        raise UsageError(f"A cache cannot have {budget} bytes; give 0 or more.")
    check_scheme(store, scheme)
    library = library_of(store, rows, users, weights)
    classes = library.size_classes()
    menus = [menu_for(part, scheme, _limit(part)) for part in classes]
    if any(len(menu.options) == 1 for menu in menus):
        raise TooLargeError(
            f"The {scheme} scheme has no placement for {np.count_nonzero(library.sizes)} files "
            "at a given cache size; choose auto, or place fewer files."
        )
    fresh = fit(store, menus, budget)
    kind = None if scheme == AUTO else scheme_named(scheme).caching.kind
    kept = intact(library, previous or Placement(), kind)
    if not kept.layers or kept == fresh:
        return fresh
    in_use = {(layer.pattern.profiles, layer.pattern.t) for layer in kept.layers}
    menus = [menu_for(part, scheme, _limit(part, in_use)) for part in classes]
    extended = extend(library, kept, menus, budget)
    return extended if extended.layers and good_enough(library, extended, fresh) else fresh


def _limit(part: Library, among: set[tuple[int, int]] | None = None) -> Limit:
    allowed = limit_for(part.store, float(np.median(part.sizes.max(axis=1))))
    return lambda profiles, t: (among is None or (profiles, t) in among) and allowed(profiles, t)
