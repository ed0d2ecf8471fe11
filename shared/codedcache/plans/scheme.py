"""The interface of a delivery scheme.

The planner calls `misfit`, `legs`, `tune`, `loads` and `fetch_factor`, to make a plan and compare
it with others. Each node that gets the plan calls `check_frame`, and then `messages` or `decoder`
to compile it.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from codedcache.coding.caching import Caching
from codedcache.coding.ndarrays import Floats
from codedcache.coding.placement import Layer
from codedcache.coding.store import Store
from codedcache.plans.decoding import Decoder, plain_decoder
from codedcache.plans.legs import Claim, groups, phases
from codedcache.plans.messages import Draft, Messages
from codedcache.plans.plan import Frame, Leg, Network, Params, Want


class Scheme(ABC):
    """A rule for writing the messages that serve some wants.

    One for plain caches needs only a `name` and `write`: its loads and decoders follow from its
    messages. Every method must be pure and deterministic, because each node compiles the plan for
    itself. A scheme sees a striped store as one server, and its messages are then spread over the
    real ones.
    """

    name: str
    caching = Caching()
    """What the users must have cached for it."""
    automatic = True
    """False for a scheme that `auto` need not try, because another is never slower."""
    shares = False
    """Whether neighbours can send in its legs. Its `loads` then include theirs."""
    counts_by_formula = False
    """Whether `tune` and `loads` never list the messages, and so work for any number of them."""
    any_array = False
    """Whether it works on every placement delivery array, and not only on the paper's."""
    summable = False
    """Whether the servers may sum its legs at the origin, for which rows must not matter to it."""

    @abstractmethod
    def write(self, frame: Frame, draft: Draft) -> None:
        """Add the messages for one leg to `draft`."""

    def misfit(self, store: Store, network: Network) -> str | None:
        """Why the scheme cannot run here, if so, as a clause such as 'it needs a parity server'."""
        return None

    def needs_rows(self, network: Network, homes: Collection[int]) -> bool:
        """Whether users must cache the whole rows of each other's files, which are at `homes`.

        They must if a message has a term from any server but the home of the file that it is for.
        """
        return True

    def legs(self, store: Store, layer: Layer, claims: Sequence[Claim]) -> list[Leg]:
        """The legs for one layer's claims. By default each has at most one want of any profile."""
        return [leg for group in groups(claims) for leg in phases(self.name, layer.pattern, group)]

    def tune(self, store: Store, network: Network, legs: Sequence[Leg]) -> Params:
        """Make the choices that are too costly for every node to repeat, such as solving an LP.

        The result travels in the plan, and comes back as `frame.params`.
        """
        return {}

    def check_frame(self, frame: Frame) -> None:
        """Raise a CodedCacheError if `frame.params`, which came over the network, are malformed."""
        return

    def segments_sent(self, frame: Frame) -> Floats:
        """Each server's load for one leg, in segments.

        The default writes all the messages and measures them, so a formula is much quicker.
        """
        messages = self.messages(frame)
        sizes = [messages.bundle_size(server) for server in range(frame.store.servers)]
        return np.array([size / frame.piece for size in sizes])

    def loads(self, store: Store, network: Network, legs: Sequence[Leg], params: Params) -> Floats:
        """Each server's load for all the legs, in bytes."""
        total = np.zeros(store.servers)
        for leg in legs:
            frame = Frame(store, network.down, leg, params, leg.pattern.width)
            total += self.segments_sent(frame) * segment_bytes(store, leg)
        return total

    def fetch_factor(
        self, store: Store, network: Network, legs: Sequence[Leg], params: Params
    ) -> float:
        """About how many bytes a user fetches for each that it lacks. The default is L."""
        return store.data_servers

    def messages(self, frame: Frame) -> Messages:
        draft = Draft(frame)
        self.write(frame, draft)
        return draft.finish()

    def decoder(self, frame: Frame, want: Want) -> Decoder:
        """How a want's users get their file. The default works for plain caches only."""
        return plain_decoder(frame, self.messages(replace(frame, reader=want.profile)), want)


def segment_bytes(store: Store, leg: Leg) -> int:
    """The bytes of one segment that a leg covers."""
    return store.planes * (leg.last - leg.first)
