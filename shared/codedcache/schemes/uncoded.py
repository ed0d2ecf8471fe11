"""The baseline: each segment that a requester lacks is sent once, as it is, from its home.

With m distinct requests a server sends m·(1 − t/K) files. A home that is down is read from the
others in turn.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

import numpy as np

from codedcache.coding.ndarrays import Floats
from codedcache.coding.placement import Layer
from codedcache.coding.store import Store
from codedcache.coding.subsets import set_of
from codedcache.plans.legs import Claim, phases
from codedcache.plans.messages import Draft
from codedcache.plans.plan import Frame, Leg, Network, Params
from codedcache.plans.scheme import Scheme
from codedcache.schemes.rotate import add_in_rotation, rotation_shares


class Uncoded(Scheme):
    """The scheme that sums nothing. Each file has its own legs, and each message is one segment."""

    name = "uncoded"
    counts_by_formula = any_array = True

    def needs_rows(self, network: Network, homes: Collection[int]) -> bool:
        return False

    def sent_together(self, claim: Claim) -> Hashable:
        """A key that is equal for the claims that share their messages."""
        return claim.span, claim.shift, claim.home

    def senders(self, frame: Frame) -> tuple[list[int], int]:
        """The servers that take turns, and how many of them send each byte."""
        home = frame.leg.wants[0].home
        return (frame.live, frame.store.data_servers) if home in frame.down else ([home], 1)

    def legs(self, store: Store, layer: Layer, claims: Sequence[Claim]) -> list[Leg]:
        shared = defaultdict(list)
        for claim in claims:
            shared[self.sent_together(claim)].append(claim)
        return [leg for same in shared.values() for leg in phases(self.name, layer.pattern, same)]

    def write(self, frame: Frame, draft: Draft) -> None:
        lacking = set_of(want.profile for want in frame.leg.wants) & ~frame.leg.pattern.holders
        segments = np.flatnonzero(lacking)
        servers, takers = self.senders(frame)
        messages = draft.messages(np.array(servers)[:, None], lacking[segments])
        add_in_rotation(frame, draft, messages, takers, 0, segments)

    def segments_sent(self, frame: Frame) -> Floats:
        array = frame.leg.pattern.array
        lacked = array.segments - array.held_by_all({want.profile for want in frame.leg.wants})
        return lacked * rotation_shares(frame, *self.senders(frame))

    def fetch_factor(
        self, store: Store, network: Network, legs: Sequence[Leg], params: Params
    ) -> float:
        takers = [self.senders(Frame(store, network.down, leg, params, 0))[1] for leg in legs]
        return sum(takers) / len(takers)
