"""What a delivery scheme is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.caching import Caching
from codedcache.coding.decoding import Decoder, plain_decoder
from codedcache.coding.legs import Claim, groups, phases
from codedcache.coding.messages import Draft, Messages
from codedcache.coding.placement import Layer
from codedcache.coding.plan import Frame, Leg, Network, Params, Want
from codedcache.coding.store import Store


class Scheme(ABC):
    """A scheme over the plain placement needs only a `name` and `write`.

    Every method is pure and deterministic, because each node compiles the plan for itself. A
    scheme sees a striped store as one server, and its messages are then spread over the real ones.
    """

    name: str
    caching = Caching()
    automatic = True
    """False for a scheme that `auto` need not try, because another is never slower."""

    @abstractmethod
    def write(self, frame: Frame, draft: Draft) -> None:
        """Add the messages for one leg to `draft`."""

    def misfit(self, store: Store, network: Network) -> str | None:
        """Why the scheme cannot run here, as a clause such as 'it needs a parity server'."""
        return None

    def legs(self, store: Store, layer: Layer, claims: Sequence[Claim]) -> list[Leg]:
        """By default, serve one user of each profile at a time."""
        return [leg for group in groups(claims) for leg in phases(self.name, layer.pattern, group)]

    def tune(self, store: Store, network: Network, legs: Sequence[Leg]) -> Params:
        """Make the choices that are too costly for every node to repeat."""
        return {}

    def segments_sent(self, frame: Frame) -> Floats:
        """Each server's load for one leg, in segments. Override this with a formula."""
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

    def messages(self, frame: Frame) -> Messages:
        draft = Draft(frame)
        self.write(frame, draft)
        return draft.finish()

    def decoder(self, frame: Frame, want: Want) -> Decoder:
        return plain_decoder(frame, self.messages(frame), want)


def segment_bytes(store: Store, leg: Leg) -> int:
    """The bytes of one segment that a leg covers."""
    return store.planes * (leg.last - leg.first)
