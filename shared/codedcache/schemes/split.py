"""Each user takes part of a segment from its home and rebuilds the rest from the other servers.

Whatever a server says about one member's segment, the others in the set can compute, since they
cache that segment of the whole row. So every server sends every set one short message.

The closed form gives all servers the same share: R_C/2 with P, L/(2L+1)·R_C with P and Q, and
R_C/3 on the msr code. It works with leaders. The linear program instead fits a recipe to each
group of homes that a set can touch. A delivery uses whichever is faster.
"""

from collections.abc import Sequence

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.messages import Draft
from codedcache.coding.plan import Frame, Leg, Network, Params
from codedcache.coding.store import Store
from codedcache.schemes.direct import Direct
from codedcache.schemes.groups import group_weights
from codedcache.schemes.recipes import Recipes, even_recipes, write_recipes
from codedcache.schemes.sets import needs_of
from codedcache.schemes.split_program import fitted_recipes, solve

_GOLDEN = (5**0.5 - 1) / 2


class Split(Direct):
    name = "split"

    def recipes(self, store: Store, network: Network) -> Recipes:
        """The closed form."""
        if store.code == "msr" and not network.down:
            return even_recipes(store, network, 1 / 3, 2 / 3)
        helpers = len(network.live(store)) - 1
        return even_recipes(store, network, store.data_servers / (store.data_servers + helpers))

    def tune(self, store: Store, network: Network, legs: Sequence[Leg]) -> Params:
        """The linear program's solution, or nothing where the closed form is as good."""
        weights = group_weights(store, legs)
        if not store.parity or not weights.any():
            return {}
        choices = [{}, solve(store, network, weights)]
        return choices[network.best([self.loads(store, network, legs, c) for c in choices])]

    def write(self, frame: Frame, draft: Draft) -> None:
        if not frame.params:
            super().write(frame, draft)
            return
        needs, count = needs_of(frame.leg), frame.store.data_servers
        group = np.zeros(len(needs.sets), np.int64)
        np.bitwise_or.at(group, needs.set, 1 << needs.home)
        kinds, kind = np.unique(group[needs.set] * count + needs.home, return_inverse=True)
        network = Network(frame.down)
        recipes = fitted_recipes(frame.store, network, frame.params, *np.divmod(kinds, count))
        # Sets round differently, so that on average the cuts fall where the recipes say.
        write_recipes(frame, draft, needs, recipes.take(kind), (needs.set * _GOLDEN + 0.5) % 1)

    def loads(self, store: Store, network: Network, legs: Sequence[Leg], params: Params) -> Floats:
        if not params:
            return super().loads(store, network, legs, params)
        weights = group_weights(store, legs)
        groups = np.flatnonzero(weights)
        line, homes = np.nonzero(groups[:, None] >> np.arange(store.data_servers) & 1)
        lengths = fitted_recipes(store, network, params, groups[line], homes).lengths()
        longest = np.maximum.reduceat(lengths, np.searchsorted(line, np.arange(len(groups))))
        loads: Floats = weights[groups] @ longest
        return loads
