"""A whole cluster in memory, running the same programs as the services."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from codedcache.coding import field
from codedcache.coding.arrays import Bytes
from codedcache.coding.caching import Unit
from codedcache.coding.grid import deal_lanes
from codedcache.coding.placement import Pattern, Placement, Row
from codedcache.coding.plan import Leg, Plan, Request
from codedcache.coding.store import LANE, Store, generator
from codedcache.planning.caches import Filler, fill_plan
from codedcache.planning.receiving import Receiver
from codedcache.planning.sending import Sender
from codedcache.planning.stripes import Fetch, Payload


@dataclass(frozen=True)
class Outcome:
    files: list[bytes]
    """What each request decoded."""
    sent: list[int]
    """The bytes of the bundles that each server produced."""
    received: list[int]
    """The bytes that each request took from them."""


class MemoryCluster:
    """Files go into rows in order: A1, B1, …, A2, …, or one to a row if the store is striped.

    Rows are numbered from 1. Each node sees only what it would hold in a real cluster.
    """

    def __init__(self, store: Store, files: Sequence[bytes]) -> None:
        self.store, self.files = store, list(files)
        self.rows: dict[int, Row] = {}
        self.placement = Placement()
        self._shards: dict[int, list[Bytes]] = {}
        self._caches: dict[tuple[Pattern, int], dict[tuple[int, Unit], list[Bytes]]] = {}
        arrays = [np.frombuffer(file, np.uint8) for file in files]
        count = store.data_servers
        for number, start in enumerate(range(0, len(files), self.store.row_files), 1):
            if store.layout == "striped":
                data = deal_lanes(arrays[start], count)
                sizes = (len(data[0]),) * count
            else:
                data = (arrays[start : start + count] + [np.empty(0, np.uint8)] * count)[:count]
                sizes = tuple(map(len, data))
            self.rows[number] = Row(number, sizes)
            self._shards[number] = data + [self._parity(data, j) for j in range(store.parity)]

    def request(self, user: int, file: int, start: int = 0, stop: int | None = None) -> Request:
        """A request for the file at this index of `files`."""
        row, home = divmod(file, self.store.row_files)
        return Request(user, row + 1, home, start, stop)

    def place(self, placement: Placement, users: int) -> None:
        """Fill the caches of users 1 to `users`. Users of one profile share a cache here."""
        self.placement, self._caches = placement, {}
        for layer in placement.layers:
            alone = Placement((layer,))
            network = _Bundles(self, fill_plan(self.store, alone))
            for user in range(1, min(users, layer.pattern.profiles) + 1):
                filler = Filler(self.store, alone, user)
                units = self._caches.setdefault((layer.pattern, user - 1), {})
                for unit in filler.units:
                    stripes = units[unit.spans[0].start, unit.unit] = []
                    for stripe in unit.stripes:
                        fetches = filler.fetches(unit, stripe)
                        payloads = {shard: network.take(fetch) for shard, fetch in fetches.items()}
                        stripes.append(filler.symbols(unit, stripe, payloads).copy())

    def cached_bytes(self, user: int) -> int:
        """The symbols in a user's cache, counted."""
        return sum(
            stripe.size
            for (pattern, profile), units in self._caches.items()
            if profile == pattern.profile_of(user)
            for stripes in units.values()
            for stripe in stripes
        )

    def deliver(self, plan: Plan, requests: Sequence[Request]) -> Outcome:
        network = _Bundles(self, plan)
        files, received = [], []
        for index, request in enumerate(requests):
            receiver, read = Receiver(plan, index), partial(self._read_cache, request.user)
            size = len(self.files[(request.row - 1) * self.store.row_files + request.home])
            decoded, taken = bytearray(size), 0
            for stripe in receiver.stripes():
                payloads = [network.take(fetch) for fetch in stripe.fetches]
                taken += sum(len(piece) for payload in payloads for piece in payload)
                data = receiver.decode(stripe, payloads, read)
                decoded[stripe.offset : stripe.offset + len(data)] = data.tobytes()
            files.append(bytes(decoded[:size][request.start : request.stop]))
            received.append(taken)
        return Outcome(files, network.sent, received)

    def read_shard(self, server: int, row: int, start: int, stop: int) -> Bytes:
        return self._shards[row][server][start:stop]

    def _parity(self, data: list[Bytes], which: int) -> Bytes:
        parity = np.zeros(max(map(len, data)), np.uint8)
        for home, shard in enumerate(data):
            factors = generator(self.store)[:, self.store.data_servers + which, home]
            by_offset = np.resize(np.repeat(factors, LANE), len(shard))
            parity[: len(shard)] ^= field.PRODUCTS[by_offset, shard]
        return parity

    def _read_cache(self, user: int, leg: Leg, unit: Unit, first: int, out: Bytes) -> None:
        start = next(span.start for span in leg.spans if span.row == unit[0].row)
        stripes = self._caches[leg.pattern, leg.pattern.profile_of(user)][start, unit]
        stripe, column = divmod(first, leg.pattern.width)
        out[...] = 0
        if stripe < len(stripes):
            stored = stripes[stripe].reshape(*out.shape[:2], -1)[:, :, column:][
                :, :, : out.shape[2]
            ]
            out[:, :, : stored.shape[2]] = stored


class _Bundles:
    """The servers behind a relay: each bundle is produced once, when it is first asked for."""

    def __init__(self, cluster: MemoryCluster, plan: Plan) -> None:
        self.sent = [0] * plan.store.servers
        self._senders = {
            server: Sender(plan, server, partial(cluster.read_shard, server))
            for server in range(plan.store.servers)
            if server not in plan.down
        }
        self._bundle = cache(self._produce)

    def take(self, fetch: Fetch) -> Payload:
        bundle = self._bundle(fetch.server, fetch.leg, fetch.stripe)
        return [bundle[start:stop] for start, stop in fetch.ranges.tolist()]

    def _produce(self, server: int, leg: int, stripe: int) -> Bytes:
        bundle = self._senders[server].bundle(leg, stripe).copy()
        self.sent[server] += len(bundle)
        return bundle
