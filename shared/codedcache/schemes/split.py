"""Each user takes part of a segment from its home and rebuilds the rest from the other servers.

Whatever a server says about one member's segment, the others in the set can compute, since they
cache that segment of the whole row. So every server sends every set one short message.

The closed form gives all servers the same share: R_C/2 with P, L/(2L+1)·R_C with P and Q, and
R_C/3 on the msr code. It works with leaders. The linear program instead fits a recipe to each
group of homes that a set can touch. A delivery uses whichever is faster.
"""

from collections.abc import Sequence

import numpy as np

from codedcache.coding.arrays import Floats, Ints
from codedcache.coding.messages import Draft
from codedcache.coding.plan import Frame, Leg, Network, Params
from codedcache.coding.store import Store
from codedcache.schemes.direct import Direct
from codedcache.schemes.recipes import Recipe, even_recipe, write_recipes
from codedcache.schemes.sets import needs_of
from codedcache.schemes.split_program import group_weights, optimal_recipes

_GOLDEN = (5**0.5 - 1) / 2


class Split(Direct):
    name = "split"

    def recipe(self, store: Store, network: Network, home: int) -> Recipe:
        """The closed form."""
        if store.code == "msr" and not network.down:
            return Recipe(home, 1 / 3, 2 / 3, [0.0] * store.servers)
        helpers = len(network.live(store)) - 1
        return even_recipe(
            store, network, home, store.data_servers / (store.data_servers + helpers)
        )

    def tune(self, store: Store, network: Network, legs: Sequence[Leg]) -> Params:
        weights = group_weights(store, legs)
        if not store.parity or not weights.any():
            return {}
        # Where the program had to merge groups, serving everyone from the home can be better.
        homes = range(store.data_servers)
        direct = [((1 << len(homes)) - 1, even_recipe(store, network, home, 1.0)) for home in homes]
        choices: list[Params] = [{}]
        for recipes in (optimal_recipes(store, network, weights), direct):
            choices.append({"groups": [g for g, _ in recipes], "recipes": [r for _, r in recipes]})
        return choices[network.fastest([self.loads(store, network, legs, c) for c in choices])]

    def write(self, frame: Frame, draft: Draft) -> None:
        if not frame.params:
            super().write(frame, draft)
            return
        needs = needs_of(frame.leg)
        recipes = [Recipe(*recipe) for recipe in frame.params["recipes"]]
        group = np.zeros(len(needs.sets), np.int64)
        np.bitwise_or.at(group, needs.set, 1 << needs.home)
        chosen = _recipe_index(frame.store, frame.params)[group[needs.set], needs.home]
        # Sets round differently, so that on average the cuts fall where the recipes say.
        write_recipes(frame, draft, needs, recipes, chosen, (needs.set * _GOLDEN + 0.5) % 1)

    def loads(self, store: Store, network: Network, legs: Sequence[Leg], params: Params) -> Floats:
        if not params:
            return super().loads(store, network, legs, params)
        weights = group_weights(store, legs)
        groups = np.flatnonzero(weights)
        lengths = np.array([Recipe(*recipe).lengths() for recipe in params["recipes"]])
        index = _recipe_index(store, params)[groups]
        longest = np.zeros((len(groups), store.servers))
        for home in range(store.data_servers):
            touching = groups >> home & 1 == 1
            longest[touching] = np.maximum(longest[touching], lengths[index[touching, home]])
        loads: Floats = weights[groups] @ longest
        return loads


def _recipe_index(store: Store, params: Params) -> Ints:
    """The recipe for [group, home]. A group without its own uses the widest group's."""
    groups = np.array(params["groups"])
    homes = np.array([recipe[0] for recipe in params["recipes"]])
    index = np.zeros((1 << store.data_servers, store.data_servers), np.int64)
    widest = np.flatnonzero(groups == groups.max())
    index[:, homes[widest]] = widest
    index[groups, homes] = np.arange(len(groups))
    return index
