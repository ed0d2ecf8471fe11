"""Views: a store as the schemes see it, and the way back from their messages to real senders.

Schemes know only stores of whole files. To them a striped store is a single server with no parity,
which holds one shard of each file. Whatever they plan for that is then done for every shard.

A store of whole files can be seen as a single server too, if its servers sum their parts of each
message at the origin. The line to the site then carries only that one server's load.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from codedcache.coding.caching import Unit
from codedcache.coding.ndarrays import Floats
from codedcache.coding.placement import Span
from codedcache.coding.program import Program
from codedcache.coding.store import Store
from codedcache.identity import SenderId, User
from codedcache.limits import UNLIMITED
from codedcache.plans.decoding import Decoder
from codedcache.plans.messages import OWN_SHARD, Messages, Terms, bundle_program
from codedcache.plans.plan import Frame, Leg, Network
from codedcache.plans.senders import Neighbour
from codedcache.plans.spreading import column_shares, spread_bundle, spread_decoder, unit_at
from codedcache.plans.summing import on_one_server, part_program, wanted_files, with_real_caches


class View:
    """A translation between a real store and the one, `store`, that the schemes plan for.

    This base class is the view of a store of whole files, and changes nothing.
    """

    summed = False

    def __init__(self, real: Store) -> None:
        self._real = self.store = real
        self.spread = 1.0
        """A real server's load for each byte that its counterpart in the view sends."""

    # From the real store to the view.

    def network(self, network: Network) -> Network:
        return network

    def spans(self, spans: tuple[Span, ...]) -> tuple[Span, ...]:
        return spans

    def legs(self, legs: Sequence[Leg]) -> Sequence[Leg]:
        return legs

    def frame(self, frame: Frame) -> Frame:
        return frame

    def sender(self, sender: SenderId) -> SenderId:
        return sender

    # From the view back to the real store. Each network, frame and sender is the real one.

    def misfit(self, reason: str) -> str:
        """The reason to show for a scheme that does not fit, given the scheme's own."""
        return reason

    def units(self, unit: Unit) -> list[Unit]:
        """The real cache units for which one of the view's stands."""
        return [unit]

    def loads(self, network: Network, loads: Floats) -> Floats:
        return loads

    def bundle(self, frame: Frame, messages: Messages, sender: SenderId) -> Program:
        """The program from what a sender holds to what it makes of the view's messages."""
        return bundle_program(self.frame(frame), messages, self.sender(sender))

    def decoder(self, frame: Frame, decoder: Decoder) -> Decoder:
        return decoder

    def sent_terms(
        self, frame: Frame, messages: Messages, terms: Terms
    ) -> Iterator[tuple[Sequence[SenderId], Terms]]:
        """The terms as they are really sent, in batches, with the real sender of each term."""
        yield messages.senders_of(terms), terms


@dataclass(frozen=True)
class _OneServer(Store):
    """A store seen as one server, with the real store's planes and stripes."""

    real: Store = field(default_factory=Store)

    @property
    def planes(self) -> int:
        return self.real.planes

    @property
    def file_shards(self) -> int:
        return self.real.file_shards


class _OneServerView(View):
    """What the two views of a store as one server have in common."""

    def __init__(self, real: Store) -> None:
        super().__init__(real)
        self.store = _OneServer(1, 0, real=real)

    def frame(self, frame: Frame) -> Frame:
        return replace(frame, store=self.store, down=(), leg=self.legs([frame.leg])[0])

    def sender(self, sender: SenderId) -> SenderId:
        return sender if isinstance(sender, User) else 0


class _StripedView(_OneServerView):
    """The view of a striped store as one server. `spreading.py` makes its programs real."""

    def __init__(self, real: Store) -> None:
        super().__init__(real)
        self.spread = real.data_servers / real.servers

    def network(self, network: Network) -> Network:
        """The network with the live servers as one, and its speeds in bytes of a single shard."""
        # One sender leaves a scheme nothing to balance, so the speeds do not matter.
        if not network.neighbours:
            return Network()
        live, shards = network.live(self._real), self._real.data_servers
        slowest = min((network.speeds[j] for j in live), default=1) if network.speeds else 1
        return Network(
            () if len(live) >= shards else (0,),
            (slowest * max(len(live), 1) / shards,),
            network.site and network.site / shards,
            network.favour,
            tuple(Neighbour(k, s if s >= UNLIMITED else s / shards) for k, s in network.neighbours),
        )

    def spans(self, spans: tuple[Span, ...]) -> tuple[Span, ...]:
        return tuple(replace(span, sizes=span.sizes[:1]) for span in spans)

    def misfit(self, reason: str) -> str:
        return "a striped store acts as a single server"

    def units(self, unit: Unit) -> list[Unit]:
        return [unit_at(unit, home) for home in range(self._real.data_servers)]

    def loads(self, network: Network, loads: Floats) -> Floats:
        live, shards = network.live(self._real), self._real.data_servers
        served = np.zeros(self._real.servers)
        served[live] = loads[0] * shards / max(len(live), 1)
        return np.append(served, loads[1:] * shards)

    def bundle(self, frame: Frame, messages: Messages, sender: SenderId) -> Program:
        return spread_bundle(frame, super().bundle(frame, messages, sender), sender)

    def decoder(self, frame: Frame, decoder: Decoder) -> Decoder:
        return spread_decoder(frame, decoder)

    def sent_terms(
        self, frame: Frame, messages: Messages, terms: Terms
    ) -> Iterator[tuple[Sequence[SenderId], Terms]]:
        shared = terms.where(terms.home != OWN_SHARD)
        for home in range(frame.store.data_servers):
            yield messages.senders_of(shared), shared._replace(home=shared.home + home)
        terms = terms.where(terms.home == OWN_SHARD)
        runs: dict[int, list[list[int]]] = defaultdict(list)
        for start, length, senders in column_shares(frame):
            for server, at in senders.items():
                if runs[server] and sum(runs[server][-1][:2]) == start:
                    runs[server][-1][1] += length
                else:
                    runs[server].append([start, length, at * frame.store.planes])
        ones = np.ones_like(terms.start)
        for server, parts in runs.items():
            for start, length, at in parts:
                cut = terms._replace(start=start * ones, length=length * ones, at=at * ones)
                yield [server] * len(ones), cut


class _SummedView(_OneServerView):
    """The view of whole files whose servers sum their parts. `summing.py` makes its programs real.

    The loads that come back from it are still those of the one server, and then the neighbours'.
    """

    summed = True

    def network(self, network: Network) -> Network:
        if not network.neighbours:
            return Network()
        return Network((), (network.site or 1,), None, network.favour, network.neighbours)

    def legs(self, legs: Sequence[Leg]) -> Sequence[Leg]:
        return list(map(on_one_server, legs))

    def bundle(self, frame: Frame, messages: Messages, sender: SenderId) -> Program:
        """For a server this is its part, which goes to the adder."""
        if isinstance(sender, User):
            return with_real_caches(frame.leg, super().bundle(frame, messages, sender))
        return part_program(frame, messages, sender)

    def decoder(self, frame: Frame, decoder: Decoder) -> Decoder:
        return replace(decoder, program=with_real_caches(frame.leg, decoder.program))

    def sent_terms(
        self, frame: Frame, messages: Messages, terms: Terms
    ) -> Iterator[tuple[Sequence[SenderId], Terms]]:
        spans, homes = np.array(wanted_files(frame.leg))[terms.span].T
        senders = [sender or frame.leg.adders[0] for sender in messages.senders_of(terms)]
        yield senders, terms._replace(span=spans, home=homes)


_VIEWS = {"whole": View, "striped": _StripedView}


@cache
def view_of(store: Store, *, summed: bool = False) -> View:
    return (_SummedView if summed else _VIEWS[store.layout])(store)


def view_for(store: Store, leg: Leg) -> View:
    """The view in which a leg was planned."""
    return view_of(store, summed=bool(leg.adders))


def sends_whole_segments(seen: Store) -> bool:
    """Whether a view's store stands for a striped one, whose messages cannot cut a segment."""
    return isinstance(seen, _OneServer) and seen.real.layout == "striped"
