"""The *group* of a set is the homes of its members' files, as a bit mask.

Data servers that a demand treats alike form a *class*. Two groups with as many homes from each
class have the same shape, and a server's *part* towards a group is all that then matters of it:
the group's shape, its own class, and whether it is in the group.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from codedcache.coding.arrays import Floats, Ints
from codedcache.coding.plan import Leg, Network
from codedcache.coding.scheme import segment_bytes
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose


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


def parts_of(classes: Sequence[int], groups: Ints) -> Ints:
    """Each server's part as [group, server]. It is odd for a server in the group."""
    labels = np.array(classes)
    inside = groups[:, None] >> np.arange(len(labels)) & 1
    places = np.cumprod(np.r_[1, np.bincount(labels) + 1])
    shapes = inside @ places[labels]
    parts: Ints = (shapes[:, None] * len(labels) + labels) * 2 + inside
    return parts


def exact_classes(store: Store, network: Network, weights: Floats) -> list[int]:
    """For each server, the first server that can trade places with it and change nothing."""
    groups = np.flatnonzero(weights)

    def alike(one: int, other: int) -> bool:
        if (one < store.data_servers) != (other < store.data_servers):
            return False
        moved = groups[(groups >> one ^ groups >> other) & 1 == 1]
        return (
            (one in network.down) == (other in network.down)
            and (not network.speeds or network.speeds[one] == network.speeds[other])
            and np.allclose(weights[moved], weights[moved ^ (1 << one | 1 << other)], 1e-9, 0)
        )

    classes: list[int] = []
    for server in range(store.servers):
        classes.append(next((c for c in sorted(set(classes)) if alike(c, server)), server))
    return classes


def coarser(store: Store, network: Network, weights: Floats, classes: list[int]) -> list[int]:
    """Join the two classes of data servers that would be most nearly as busy under `direct`.

    Returns the classes as they are if there are no two to join.
    """
    homes, groups = np.arange(store.data_servers), np.arange(len(weights))
    busy = weights @ (groups[:, None] >> homes & 1)
    if network.speeds:
        busy /= np.array(network.speeds)[homes]
    labels = np.array(classes[: store.data_servers])
    pairs = [
        (np.ptp(busy[(labels == one) | (labels == other)]), one, other)
        for one, other in combinations(sorted(set(labels.tolist())), 2)
        if (one in network.down) == (other in network.down)
    ]
    _, kept, joined = min(pairs, default=(0, 0, 0))
    return [kept if label == joined else label for label in classes]
