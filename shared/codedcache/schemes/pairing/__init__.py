"""The paper's Scheme 1, for large caches: two sets share one round of messages.

`links` decides how many pairs to make between each two types of sets, `matching` finds them,
`lemmas` writes their messages, and `unpaired` evens out the loads with the sets that are left.
Δ is the share of the sets that are left. With two data servers and P the peak is (1/2 + Δ/6)·R_C.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from codedcache.coding.arrays import Floats, Ints
from codedcache.coding.messages import Draft
from codedcache.coding.plan import Frame, Leg, Network, Params
from codedcache.coding.scheme import Scheme, segment_bytes
from codedcache.coding.store import Store
from codedcache.coding.subsets import bit, contains, rank
from codedcache.schemes.pairing.lemmas import Roles, write_pairs
from codedcache.schemes.pairing.links import choices_of_links
from codedcache.schemes.pairing.matching import Link, match
from codedcache.schemes.pairing.shape import Shape, census_of, real_profiles, shape_of
from codedcache.schemes.pairing.unpaired import Balance, balance, unpaired_loads, write_unpaired
from codedcache.schemes.sets import needs_of


class Pairing(Scheme):
    name = "pairing"
    automatic = False
    """`split` can make each of these moves on half a segment, with no need of a partner."""

    def misfit(self, store: Store, network: Network) -> str | None:
        if not store.parity:
            return "it needs a parity server"
        if store.data_servers < 2:
            return "it needs two data servers"
        return "it needs every server to be up" if network.down else None

    def tune(self, store: Store, network: Network, legs: Sequence[Leg]) -> Params:
        """What was chosen for each shape of leg, and Δ over all the legs, by bytes."""
        shapes, unpaired, sets = {}, 0, 0
        for leg in legs:
            shape = shape_of(store, leg)
            choice = _best_choice(store, shape)
            shapes[shape.key] = {
                "links": [[*link.roles, *link[1:]] for link in choice.links],
                "balance": [list(amounts) for amounts in choice.balance],
                "loads": choice.loads.tolist(),
            }
            unpaired += choice.unpaired * segment_bytes(store, leg)
            sets += len(census_of(shape).sets) * segment_bytes(store, leg)
        return {"shapes": shapes, "notes": {"delta": unpaired / max(sets, 1)}}

    def segments_sent(self, frame: Frame) -> Floats:
        return np.array(frame.params["shapes"][shape_of(frame.store, frame.leg).key]["loads"])

    def write(self, frame: Frame, draft: Draft) -> None:
        shape = shape_of(frame.store, frame.leg)
        chosen, census = frame.params["shapes"][shape.key], census_of(shape)
        links = tuple(Link(Roles(*link[:4]), *link[4:]) for link in chosen["links"])
        matched, needs = match(shape, links), needs_of(frame.leg)
        members = contains(census.sets[:, None], np.arange(shape.profiles))
        real = rank(members @ bit(np.array(real_profiles(frame.leg))), shape.profiles, shape.t + 1)
        for roles, pairs in matched.items():
            write_pairs(frame, draft, needs, roles, real[pairs])
        left = _left_over(shape, matched)
        if len(left):
            touches = census.touches[census.type[left]]
            write_unpaired(frame, draft, needs, real[left], touches, Balance(*chosen["balance"]))


class _Choice(NamedTuple):
    links: tuple[Link, ...]
    balance: Balance
    loads: Floats
    unpaired: int


@lru_cache(maxsize=256)
def _best_choice(store: Store, shape: Shape) -> _Choice:
    census = census_of(shape)
    touches = census.touches[census.type]
    choices = []
    for links in choices_of_links(store, census):
        matched, paired = match(shape, links), np.zeros(store.servers, np.int64)
        for roles, pairs in matched.items():
            paired += roles.costs(store, *touches[pairs]).sum(axis=0)
        left = touches[_left_over(shape, matched)]
        shares = balance(store, left, paired)
        loads = paired + unpaired_loads(store, left, shares)
        choices.append(_Choice(links, shares, loads, len(left)))
    peak = min(choice.loads.max() for choice in choices)
    return next(choice for choice in choices if choice.loads.max() <= peak + 1e-3)


def _left_over(shape: Shape, matched: dict[Roles, Ints]) -> Ints:
    left = np.ones(len(census_of(shape).sets), bool)
    for pairs in matched.values():
        left[pairs] = False
    return np.flatnonzero(left)
