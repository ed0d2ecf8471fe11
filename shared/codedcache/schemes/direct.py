"""The paper's scheme without parity (section IV-A): each home serves its own requesters.

A single server would send a set the sum of all that its members need. Here each home sends the
terms that are of its own files. A server with m distinct requests speaks to every set that has one
of those users, which is C(K, t+1) − C(K−m, t+1) segments. With one data server this is Maddah-Ali
and Niesen's scheme. A home that is down is read from the others, evenly.
"""

from collections.abc import Collection, Sequence

import numpy as np

from codedcache.coding.ndarrays import Floats
from codedcache.coding.store import Store
from codedcache.plans.messages import Draft
from codedcache.plans.plan import Frame, Leg, Network, Params
from codedcache.plans.scheme import Scheme, segment_bytes
from codedcache.schemes.leaders import segments_with_leaders, write_with_leaders
from codedcache.schemes.recipes import Recipes, even_recipes


class Direct(Scheme):
    """The scheme in which a user takes all of each segment from its home.

    A subclass can take them from elsewhere by overriding `recipes`.
    """

    name = "direct"
    counts_by_formula = any_array = summable = True

    def recipes(self, store: Store, network: Network) -> Recipes:
        """The recipe for each home's files, which is the same in every set."""
        return even_recipes(store, network, 1.0)

    def needs_rows(self, network: Network, homes: Collection[int]) -> bool:
        return type(self) is not Direct or not set(homes).isdisjoint(network.down)

    def write(self, frame: Frame, draft: Draft) -> None:
        write_with_leaders(frame, draft, self.recipes(frame.store, Network(frame.down)))

    def loads(self, store: Store, network: Network, legs: Sequence[Leg], params: Params) -> Floats:
        lengths = self.recipes(store, network).lengths()
        total = np.zeros(store.servers)
        for leg in legs:
            total += segments_with_leaders(leg, lengths) * segment_bytes(store, leg)
        return total

    def fetch_factor(
        self, store: Store, network: Network, legs: Sequence[Leg], params: Params
    ) -> float:
        homes = [want.home for leg in legs for want in leg.wants]
        return float(self.recipes(store, network).lengths()[homes].sum(axis=1).mean())
