"""The baseline: each segment that a requester lacks is sent once, as it is, from its home."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.legs import Claim, phases
from codedcache.coding.messages import Draft
from codedcache.coding.placement import Layer
from codedcache.coding.plan import Frame, Leg
from codedcache.coding.scheme import Scheme
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose, set_of
from codedcache.schemes.rotate import add_in_rotation, rotation_shares


class Uncoded(Scheme):
    name = "uncoded"

    def sent_together(self, claim: Claim) -> Hashable:
        """Claims that agree on this share their messages."""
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
        pattern = frame.leg.pattern
        asking = len({want.profile for want in frame.leg.wants})
        lacked = pattern.segments - choose(pattern.profiles - asking, pattern.t - asking)
        return lacked * rotation_shares(frame, *self.senders(frame))
