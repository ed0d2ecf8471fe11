"""The linear program behind `split`.

Sets whose members' homes form the same *group* are treated alike, across all the legs of a
delivery, so the program's size depends on neither the users nor t. With x[g, j] the length of
server j's message to a set of group g, and for each home h in g:

    x[g, h] + mds + repair ≥ 1
    x[g, j] + spared[j] ≥ mds + repair/2       for each live helper j
    Σ spared[j] ≤ (helpers − L)·mds

It minimises the time of the slowest link, and then the total traffic, or those two the other way
round. Servers that play the same part share their variables.
"""

from collections import Counter, defaultdict
from functools import lru_cache

import numpy as np

from codedcache.coding.arrays import Floats, Ints
from codedcache.coding.plan import Network, Params
from codedcache.coding.store import Store
from codedcache.coding.subsets import members_of
from codedcache.schemes.groups import coarser, exact_classes, parts_of
from codedcache.schemes.linear import LinearProgram
from codedcache.schemes.recipes import Recipes, helpers_of

MAX_CONSTRAINTS = 4100
"""Keeps planning to about a second, and is enough for any demand on 7 data servers. Past it, the
most similar servers are made to play the same parts."""
_NOISE = 1e-6


def solve(store: Store, network: Network, weights: Floats) -> Params:
    """The message length and the repair share of each part. Like demands are solved once."""
    groups = np.flatnonzero(weights)
    # Rounding in the mantissa leaves even the lightest group some weight.
    shares = (weights[groups] / weights.sum()).astype(np.float32)
    return _solve(store, network, groups.tobytes(), shares.tobytes())


@lru_cache(maxsize=64)
def _solve(store: Store, network: Network, packed_groups: bytes, packed_shares: bytes) -> Params:
    groups, weights = np.frombuffer(packed_groups, np.int64), np.zeros(1 << store.data_servers)
    weights[groups] = np.frombuffer(packed_shares, np.float32)
    classes, live = _classes(store, network, weights), network.live(store)
    parts, variable = np.unique(parts_of(classes, groups), return_inverse=True)
    variable = variable.reshape(len(groups), -1)

    program = LinearProgram()
    for _ in parts:
        program.variable()
    repairs = {}
    # Groups of one shape have the same parts, so one of them stands for all.
    for line in np.unique(variable.min(axis=1), return_index=True)[1]:
        lengths = {server: int(variable[line, server]) for server in live}
        for home in members_of(int(groups[line])):
            if (part := int(variable[line, home])) not in repairs:
                repairs[part] = _add_read(program, store, lengths, home)

    time, speeds = program.variable(), np.array(network.speeds or [1.0] * store.servers)
    total: dict[int, float] = defaultdict(float)
    for server in live:
        load = np.bincount(variable[:, server], weights[groups])
        terms = {length: -load[length] for length in np.flatnonzero(load).tolist()}
        program.at_least(terms | {time: speeds[server] / speeds.max()}, 0)
        for length, share in terms.items():
            total[length] -= share
    if network.site:
        traffic = {length: -share for length, share in total.items()}
        program.at_least(traffic | {time: network.site / speeds.max()}, 0)
    aims = [{time: 1.0}, total] if network.favour == "time" else [total, {time: 1.0}]
    values = program.minimise(*aims).round(9).tolist()
    return {
        "classes": classes,
        "parts": parts.tolist(),
        "lengths": values[: len(parts)],
        "repairs": [values[repairs[part]] if part in repairs else 0 for part in range(len(parts))],
    }


def _classes(store: Store, network: Network, weights: Floats) -> list[int]:
    classes, groups = exact_classes(store, network, weights), np.flatnonzero(weights)
    for _ in range(store.data_servers):
        reads = int((np.unique(parts_of(classes, groups)) & 1).sum())
        if reads * min(store.servers, 2 * len(set(classes))) <= MAX_CONSTRAINTS:
            break
        classes = coarser(store, network, weights, classes)
    return classes


def _add_read(program: LinearProgram, store: Store, lengths: dict[int, int], home: int) -> int:
    """Require that messages of these lengths, by server, carry a segment of this home.

    Returns the variable for its repair share.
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
    return repair


def fitted_recipes(
    store: Store, network: Network, solution: Params, groups: Ints, homes: Ints
) -> Recipes:
    """Exact recipes within the solution's message lengths, taking all they can from the home."""
    part = np.searchsorted(solution["parts"], parts_of(solution["classes"], groups))
    sent, own = np.array(solution["lengths"])[part], part[np.arange(len(homes)), homes]
    helping = helpers_of(store, network, homes)
    direct = np.array(solution["lengths"])[own] * ~np.isin(homes, network.down)
    direct[(direct > 1 - _NOISE) | (helping.sum(axis=1) < store.data_servers)] = 1
    repair = np.minimum(np.array(solution["repairs"])[own], 1 - direct)
    repair[repair < _NOISE] = 0
    repair = np.where(direct + repair > 1 - _NOISE, 1 - direct, repair)
    rest = (1 - direct - repair).round(12)[:, None]

    shares = np.clip(sent - repair[:, None] / 2, 0, rest) * helping
    # The solver's tolerance can leave them a little short, and spare length makes them too long.
    room, needed = rest * helping - shares, store.data_servers * rest
    lacking = np.maximum(needed - shares.sum(axis=1, keepdims=True), 0)
    shares += room * lacking / np.maximum(room.sum(axis=1, keepdims=True), 1e-30)
    shares *= needed / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
    return Recipes(homes, direct, repair, shares)
