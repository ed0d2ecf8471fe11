"""The paper's scheme without parity: each home sends each set the sum of its own terms.

With m distinct requests a server sends C(K, t+1) − C(K−m, t+1) segments. With one data server
this is Maddah-Ali and Niesen's scheme. A home that is down is read from the others, evenly.
"""

from collections.abc import Sequence

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.messages import Draft
from codedcache.coding.plan import Frame, Leg, Network, Params
from codedcache.coding.scheme import Scheme, segment_bytes
from codedcache.coding.store import Store
from codedcache.schemes.leaders import segments_with_leaders, write_with_leaders
from codedcache.schemes.recipes import Recipes, even_recipes


class Direct(Scheme):
    name = "direct"

    def recipes(self, store: Store, network: Network) -> Recipes:
        """One for each home."""
        return even_recipes(store, network, 1.0)

    def write(self, frame: Frame, draft: Draft) -> None:
        write_with_leaders(frame, draft, self.recipes(frame.store, Network(frame.down)))

    def loads(self, store: Store, network: Network, legs: Sequence[Leg], params: Params) -> Floats:
        lengths = self.recipes(store, network).lengths()
        total = np.zeros(store.servers)
        for leg in legs:
            total += segments_with_leaders(leg, lengths) * segment_bytes(store, leg)
        return total
