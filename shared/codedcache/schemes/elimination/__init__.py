"""The paper's Scheme 2, for small caches: users cache coded symbols and eliminate interference.

Every message is made from one server's files, so L servers divide Tian and Chen's single-server
load among them, and parity servers extend the caches:

    M = t·((N−1)·t + K − N) / (K·(K−1)), less what parity servers lend      R = N·(K−t) / (L·K)
"""

from collections.abc import Sequence

from codedcache.coding.arrays import Floats
from codedcache.coding.decoding import Decoder
from codedcache.coding.legs import Claim, groups, phases
from codedcache.coding.messages import Draft
from codedcache.coding.placement import Layer
from codedcache.coding.plan import Frame, Leg, Network, Want
from codedcache.coding.scheme import Scheme
from codedcache.coding.store import Store
from codedcache.schemes.elimination.caching import CODED, CodedCaching, corner
from codedcache.schemes.elimination.decoding import coded_decoder
from codedcache.schemes.elimination.delivery import Delivery

__all__ = ["CODED", "Elimination", "corner"]


class Elimination(Scheme):
    name = "elimination"
    caching = CodedCaching()

    def misfit(self, store: Store, network: Network) -> str | None:
        return "it needs every server to be up" if network.down else None

    def legs(self, store: Store, layer: Layer, claims: Sequence[Claim]) -> list[Leg]:
        """Every leg lists all the layer's spans, since the cached sums mix them."""
        return [
            leg
            for group in groups(claims)
            for leg in phases(self.name, layer.pattern, group, layer.spans)
        ]

    def write(self, frame: Frame, draft: Draft) -> None:
        Delivery(frame).write(draft)

    def segments_sent(self, frame: Frame) -> Floats:
        return Delivery(frame).segments_sent()

    def decoder(self, frame: Frame, want: Want) -> Decoder:
        return coded_decoder(frame, want)
