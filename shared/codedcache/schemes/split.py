"""`split`: a user takes part of a segment from its home, and rebuilds the rest from the others.

Whatever a server says about one member's segment, the others in the set can compute, since they
cache that segment of the whole row. So every server sends every set one short message: the sum of
what each member takes from it. Unlike in `pairing`, no set needs a partner. `plans/decoding.py`
follows such messages byte by byte.

The *closed form* takes the same share from every server, whatever the demand. On 4 + 2 servers the
home sends 4/9 of a segment. The other 5/9 must come from four servers, which is 4/9 from each of
the five. The peak is R_C/2 with P, L/(2L+1)·R_C with P and Q, and R_C/3 on the msr code. Only this
form saves messages on repeated requests, as in `leaders.py`.

The LP of `split_lp.py` instead fits the shares to the demand and the links, and brings in the
neighbours. A delivery uses whichever of the two is better.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from codedcache.coding.ndarrays import Floats, Ints
from codedcache.coding.store import Store
from codedcache.plans.messages import Draft
from codedcache.plans.plan import Frame, Leg, Network, Params
from codedcache.plans.views import sends_whole_segments
from codedcache.schemes.direct import Direct
from codedcache.schemes.groups import group_weights
from codedcache.schemes.mix_lp import Mixture, alike_legs
from codedcache.schemes.mixes import (
    Portions,
    balanced_draws,
    check_portions,
    cut_at,
    write_neighbours,
)
from codedcache.schemes.recipes import Recipes, even_recipes, write_recipes
from codedcache.schemes.sets import Needs, needs_of
from codedcache.schemes.split_lp import check_solution, fitted_recipes, solve

_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples, modulo 1, spread evenly over the range from 0 to 1."""


class Split(Direct):
    """The scheme that divides each segment among all the servers, and any neighbours.

    Its params are the LP's solution, or empty for the closed form.
    """

    name = "split"
    shares = True

    def recipes(self, store: Store, network: Network) -> Recipes:
        """The closed form."""
        if store.code == "msr" and not network.down:
            return even_recipes(store, network, 1 / 3, 2 / 3)
        helpers = max(len(network.live(store)) - 1, 0)
        return even_recipes(store, network, store.data_servers / (store.data_servers + helpers))

    def tune(self, store: Store, network: Network, legs: Sequence[Leg]) -> Params:
        """The LP's solution, or no params where the closed form is as good."""
        weights, mixture = group_weights(store, legs), None
        if weights.any() and any(leg.neighbours for leg in legs):
            mixture = Mixture.of(store, network, legs)
            weights = mixture.group_weights(store)
        elif not store.parity or not weights.any():
            return {}
        solution = solve(store, network, weights, mixture)
        # Only neighbours can supply a file that the servers cannot, and the closed form has none.
        if not all(network.reaches(store, want.home) for leg in legs for want in leg.wants):
            return solution
        choices = [{}, solution]
        return choices[network.best([self.loads(store, network, legs, c) for c in choices])]

    def check_frame(self, frame: Frame) -> None:
        if frame.params:
            check_solution(frame.store, frame.params)
        if "neighbours" in frame.params:
            check_portions(frame.store, frame.leg, frame.params["neighbours"])

    def write(self, frame: Frame, draft: Draft) -> None:
        if not frame.params:
            super().write(frame, draft)
            return
        needs = needs_of(frame.leg)
        # Sets round differently, so that on average the cuts fall where the recipes say.
        shift = (needs.set * _GOLDEN + 0.5) % 1
        if "neighbours" not in frame.params:
            _write_servers(frame, draft, needs, shift)
            return
        portions = _portions(frame.store, frame.leg, needs, frame.params)
        for chosen, *shares in portions.served():
            if chosen.any():
                first, last = (cut_at(share, frame.width, shift)[chosen] for share in shares)
                _write_servers(frame, draft, needs.where(chosen), shift[chosen], (first, last))
        write_neighbours(frame, draft, needs, portions, shift)

    def loads(self, store: Store, network: Network, legs: Sequence[Leg], params: Params) -> Floats:
        shared: dict[int, float] = defaultdict(float)
        if not params:
            served = super().loads(store, network, legs, params)
        elif "neighbours" not in params:
            served = _server_loads(store, network, params, group_weights(store, legs))
        else:
            weights = np.zeros(1 << store.data_servers)
            for leg, size in alike_legs(store, legs).items():
                portions = _portions(store, leg, needs := needs_of(leg), params)
                for chosen, first, last in portions.served():
                    lengths = needs.longest(last - first) * size
                    weights += np.bincount(_groups(needs.where(chosen)), lengths, len(weights))
                for user, segments in portions.neighbour_loads(needs).items():
                    shared[user] += segments * size
            served = _server_loads(store, network, params, weights)
        return np.append(served, [shared[neighbour.user] for neighbour in network.neighbours])

    def fetch_factor(
        self, store: Store, network: Network, legs: Sequence[Leg], params: Params
    ) -> float:
        """A user fetches a whole message from each server that has a part of its segment."""
        if not params:
            return super().fetch_factor(store, network, legs, params)
        if "neighbours" in params:
            return 1
        weights = group_weights(store, legs)
        line, lengths, longest = _message_lengths(store, network, params, weights)
        fetched = (longest[line] * (lengths > 0)).sum(axis=1)
        return float(np.average(fetched, weights=weights[weights > 0][line]))


def _portions(store: Store, leg: Leg, needs: Needs, params: Params) -> Portions:
    draws = balanced_draws(leg.pattern.array) if sends_whole_segments(store) else None
    return Portions.of(leg, needs, params["neighbours"], draws)


def _groups(needs: Needs) -> Ints:
    """Each set's group of homes, counting just these needs."""
    groups = np.zeros(len(needs.sets), np.int64)
    np.bitwise_or.at(groups, needs.set, 1 << needs.home)
    return groups


def _write_servers(
    frame: Frame,
    draft: Draft,
    needs: Needs,
    shift: Floats,
    columns: tuple[Ints, Ints] | None = None,
) -> None:
    """Write the servers' messages for these needs, each by the recipe for its group and home."""
    count, group = frame.store.data_servers, _groups(needs)
    kinds, kind = np.unique(group[needs.set] * count + needs.home, return_inverse=True)
    network = Network(frame.down)
    recipes = fitted_recipes(frame.store, network, frame.params, *np.divmod(kinds, count))
    write_recipes(frame, draft, needs, recipes, kind, shift, columns)


def _server_loads(store: Store, network: Network, params: Params, weights: Floats) -> Floats:
    """Each server's bytes under the LP's solution, given each group's weight."""
    if not weights.any():
        return np.zeros(store.servers)
    loads: Floats = weights[weights > 0] @ _message_lengths(store, network, params, weights)[2]
    return loads


def _message_lengths(
    store: Store, network: Network, params: Params, weights: Floats
) -> tuple[Ints, Floats, Floats]:
    """The LP's solution for the groups that have a weight, with a line for each home of each.

    Returns each line's group, what each line takes from each server, and what each group does.
    """
    groups = np.flatnonzero(weights)
    line, homes = np.nonzero(groups[:, None] >> np.arange(store.data_servers) & 1)
    lengths = fitted_recipes(store, network, params, groups[line], homes).lengths()
    return line, lengths, np.maximum.reduceat(lengths, np.searchsorted(line, range(len(groups))))
