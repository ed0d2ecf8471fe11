"""The linear program behind `split`.

Sets whose members' homes form the same *group* are treated alike, across all the legs of a
delivery, so the program's size depends on neither the users nor t. With x[g, j] the length of
server j's message to a set of group g, and for each home h in g:

    x[g, h] + mds + repair ≥ 1
    x[g, j] + spared[j] ≥ mds + repair/2       for each live helper j
    Σ spared[j] ≤ (helpers − L)·mds

It minimises the time of the slowest link, and then the total traffic.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.plan import Leg, Network
from codedcache.coding.scheme import segment_bytes
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose, members_of
from codedcache.schemes.linear import LinearProgram
from codedcache.schemes.recipes import Recipe

MAX_RECIPES = 1024
"""Enough for every group of 8 data servers. Past it, the lightest groups are planned as if they
touched every home, which keeps planning to about a second."""
_NOISE = 1e-7


def group_weights(store: Store, legs: Sequence[Leg]) -> Floats:
    """By group of homes, as a bit mask: the sets that touch just it, times a segment's bytes."""
    shapes: Counter[tuple[int, int, tuple[int, ...]]] = Counter()
    for leg in legs:
        homes = tuple(sorted(want.home for want in leg.wants))
        shapes[leg.pattern.profiles, leg.pattern.t, homes] += segment_bytes(store, leg)
    weights = np.zeros(1 << store.data_servers)
    for (profiles, t, homes), size in shapes.items():
        # Count the sets within each group, then use inclusion and exclusion.
        groups, inside = np.zeros(1, np.int64), np.array([profiles - len(homes)])
        for home, asking in Counter(homes).items():
            groups, inside = np.r_[groups, groups | 1 << home], np.r_[inside, inside + asking]
        sets = np.array([choose(members, t + 1) for members in range(profiles + 1)], object)[inside]
        for step in range(len(groups).bit_length() - 1):
            halves = sets.reshape(-1, 2, 1 << step)
            halves[:, 1] -= halves[:, 0]
        weights[groups[1:]] += sets[1:].astype(float) * size
    return weights


def optimal_recipes(store: Store, network: Network, weights: Floats) -> list[tuple[int, Recipe]]:
    """A recipe for each home in each group. Demands of the same proportions are solved once."""
    groups = np.flatnonzero(weights)
    groups = groups[np.argsort(-weights[groups], kind="stable")]
    shares = weights[groups] / weights.sum()
    kept = int(np.searchsorted(np.cumsum(np.bitwise_count(groups)), MAX_RECIPES, side="right"))
    profile = dict(zip(groups[:kept].tolist(), shares[:kept].tolist(), strict=True))
    if kept < len(groups):
        widest = int(np.bitwise_or.reduce(groups))
        profile[widest] = profile.get(widest, 0.0) + float(shares[kept:].sum())
    return _solve(store, network, tuple(sorted((g, round(w, 9)) for g, w in profile.items())))


@lru_cache(maxsize=256)
def _solve(
    store: Store, network: Network, profile: tuple[tuple[int, float], ...]
) -> list[tuple[int, Recipe]]:
    live = network.live(store)
    program = LinearProgram()
    time = program.variable()
    lengths = {(group, server): program.variable() for group, _ in profile for server in live}
    parts = {}
    for group, _ in profile:
        for home in members_of(group):
            helpers = [server for server in live if server != home]
            spare = len(helpers) - store.data_servers
            mds = program.variable(1 if spare >= 0 else 0)
            repair = program.variable(1 if store.code == "msr" and spare == 1 else 0)
            own = {lengths[group, home]: 1.0} if home in live else {}
            program.at_least({mds: 1, repair: 1} | own, 1)
            spared = {helper: program.variable() for helper in helpers if spare > 0}
            for helper in helpers:
                relief = {spared[helper]: 1.0} if spared else {}
                program.at_least({lengths[group, helper]: 1, mds: -1, repair: -0.5} | relief, 0)
            if spared:
                program.at_least({mds: spare} | dict.fromkeys(spared.values(), -1.0), 0)
            parts[group, home] = mds, repair

    speeds = np.array(network.speeds or [1.0] * store.servers)
    for server in live:
        load = {lengths[group, server]: -share for group, share in profile}
        program.at_least(load | {time: speeds[server] / speeds.max()}, 0)
    total = {lengths[group, server]: share for group, share in profile for server in live}
    if network.site:
        traffic = {length: -share for length, share in total.items()}
        program.at_least(traffic | {time: network.site / speeds.max()}, 0)
    values = program.minimise({time: 1.0}, total)

    recipes = []
    for (group, home), (mds, repair) in parts.items():
        sent = np.zeros(store.servers)
        sent[live] = [values[lengths[group, server]] for server in live]
        recipes.append((group, _recipe(store, live, home, sent, values[mds], values[repair])))
    return recipes


def _recipe(
    store: Store, live: list[int], home: int, sent: Floats, mds: float, repair: float
) -> Recipe:
    """An exact recipe within the message lengths `sent`, taking all it can from the home."""
    direct = min(float(sent[home]), 1.0)
    if direct > 1 - _NOISE * 10 or mds + repair < _NOISE:
        return Recipe(home, 1.0, 0.0, [0.0] * store.servers)
    direct = direct if direct > _NOISE else 0.0
    repair = min(repair, 1 - direct) if repair > _NOISE else 0.0
    rest = 1 - direct - repair
    if rest < _NOISE * 10 and repair:
        return Recipe(home, direct, 1 - direct, [0.0] * store.servers)
    helpers = [server for server in live if server != home]
    shares = np.zeros(store.servers)
    shares[helpers] = np.clip(sent[helpers] - repair / 2, 0, rest)
    lacking = store.data_servers * rest - shares.sum()
    if lacking > 0:
        room = rest - shares[helpers]
        shares[helpers] += room * lacking / max(room.sum(), lacking)
    else:
        shares *= store.data_servers * rest / shares.sum()
    return Recipe(home, direct, float(repair), shares.tolist())
