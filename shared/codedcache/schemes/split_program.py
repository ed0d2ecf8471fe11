"""The linear program behind `split`.

Sets whose members' homes form the same *group* are treated alike, across all the legs of a
delivery, so the program's size depends on neither the users nor t. With x[g, j] the length of
server j's message to a set of group g, and for each home h in g:

    x[g, h] + mds + repair ≥ 1
    x[g, j] + spared[j] ≥ mds + repair/2       for each live helper j
    Σ spared[j] ≤ (helpers − L)·mds

It minimises the time of the slowest link, and then the total traffic.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from functools import lru_cache, reduce
from operator import or_
from typing import TypeAlias

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.plan import Leg, Network
from codedcache.coding.scheme import segment_bytes
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose, members_of
from codedcache.schemes.linear import LinearProgram
from codedcache.schemes.recipes import Recipe

MAX_RECIPES = 1024
"""Bounds a plan's size, and is enough for every group of 8 data servers."""
MAX_CONSTRAINTS = 4100
"""Bounds distinct recipes times servers, and so planning, to about a second. It is enough for any
demand on 7 data servers. Past either limit the lightest groups are planned as one."""
Profile: TypeAlias = dict[int, float]
"""Each group's share of the messages."""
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
    shares = (weights[groups] / weights.sum()).tolist()
    profile = _heaviest(dict(zip(groups.tolist(), shares, strict=True)), MAX_RECIPES)
    return _solve(store, network, tuple(sorted((g, round(w, 9)) for g, w in profile.items())))


def _heaviest(profile: Profile, recipes: int) -> Profile:
    """The heaviest groups that have this many recipes, and one group of all homes for the rest."""
    kept: Profile = {}
    widest = reduce(or_, profile)
    for group in sorted(profile, key=lambda group: -profile[group]):
        recipes -= group.bit_count()
        key = group if recipes >= 0 else widest
        kept[key] = kept.get(key, 0.0) + profile[group]
    return kept


class _Symmetry:
    """Servers that the demand treats alike can play the same part, which shrinks the program."""

    def __init__(self, store: Store, network: Network, profile: Profile) -> None:
        def alike(one: int, other: int) -> bool:
            both = 1 << one | 1 << other
            return (
                (one in network.down) == (other in network.down)
                and (not network.speeds or network.speeds[one] == network.speeds[other])
                and all(
                    profile.get(group ^ both) == share
                    for group, share in profile.items()
                    if 0 != group & both != both
                )
            )

        self.twin: list[int] = []
        """For each server, the first that is like it."""
        for server in range(store.servers):
            firsts = (first for first in set(self.twin) if alike(first, server))
            self.twin.append(next(firsts, server))
        self._shapes = {g: tuple(sorted(self.twin[h] for h in members_of(g))) for g in profile}

    def part(self, group: int, server: int) -> Hashable:
        """The same for any two servers that stand alike to two groups that are alike."""
        return self._shapes[group], self.twin[server], group >> server & 1


@lru_cache(maxsize=256)
def _solve(
    store: Store, network: Network, shares: tuple[tuple[int, float], ...]
) -> list[tuple[int, Recipe]]:
    profile, live = dict(shares), network.live(store)
    symmetry = _Symmetry(store, network, profile)
    distinct = {symmetry.part(group, home) for group in profile for home in members_of(group)}
    if len(distinct) * len(live) > MAX_CONSTRAINTS:
        profile = _heaviest(profile, MAX_CONSTRAINTS // len(live))
        symmetry = _Symmetry(store, network, profile)

    program = LinearProgram()
    time = program.variable()
    variables: dict[Hashable, int] = defaultdict(program.variable)
    lengths = {g: {j: variables[symmetry.part(g, j)] for j in live} for g in profile}
    reads = {}
    for group in profile:
        for home in members_of(group):
            if (part := symmetry.part(group, home)) not in reads:
                reads[part] = _add_read(program, store, lengths[group], home)

    loads: dict[int, dict[int, float]] = {server: defaultdict(float) for server in live}
    total: dict[int, float] = defaultdict(float)
    for group, share in profile.items():
        for server, length in lengths[group].items():
            loads[server][length] -= share
            total[length] += share
    speeds = np.array(network.speeds or [1.0] * store.servers)
    for server in set(live).intersection(symmetry.twin):
        program.at_least(loads[server] | {time: speeds[server] / speeds.max()}, 0)
    if network.site:
        traffic = {length: -share for length, share in total.items()}
        program.at_least(traffic | {time: network.site / speeds.max()}, 0)
    values = program.minimise({time: 1.0}, total)

    recipes = []
    for group in profile:
        sent = np.zeros(store.servers)
        sent[live] = values[list(lengths[group].values())]
        for home in members_of(group):
            mds, repair = values[reads[symmetry.part(group, home)]].tolist()
            recipes.append((group, _recipe(store, live, home, sent, mds, repair)))
    return recipes


def _add_read(
    program: LinearProgram, store: Store, lengths: dict[int, int], home: int
) -> list[int]:
    """Require that messages of these lengths, by server, carry a segment of this home.

    Returns the variables mds and repair.
    """
    helpers = Counter(length for server, length in lengths.items() if server != home)
    spare = helpers.total() - store.data_servers
    mds = program.variable(1 if spare >= 0 else 0)
    repair = program.variable(1 if store.code == "msr" and spare == 1 else 0)
    program.at_least({mds: 1, repair: 1} | ({lengths[home]: 1} if home in lengths else {}), 1)
    spared = {length: program.variable() for length in helpers if spare > 0}
    for length in helpers:
        relief = {spared[length]: 1.0} if spared else {}
        program.at_least({length: 1, mds: -1, repair: -0.5} | relief, 0)
    if spared:
        program.at_least({mds: spare} | {spared[x]: -count for x, count in helpers.items()}, 0)
    return [mds, repair]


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
