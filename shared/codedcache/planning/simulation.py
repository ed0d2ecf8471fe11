"""A whole cluster in memory, running the same programs as the services."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from codedcache.coding import field
from codedcache.coding.arrays import Bytes
from codedcache.coding.caching import Unit
from codedcache.coding.grid import deal_lanes
from codedcache.coding.pieces import Piece
from codedcache.coding.placement import Pattern, Placement, Row, Span
from codedcache.coding.plan import Plan, Request
from codedcache.coding.store import LANE, Store, generator
from codedcache.planning.caches import Filler, fill_plan
from codedcache.planning.receiving import Receiver, Share, Step, decoders, shares_of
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
            network, plan = _Bundles(self), fill_plan(self.store, alone)
            for user in range(1, min(users, layer.pattern.profiles) + 1):
                filler = Filler(self.store, alone, user)
                units = self._caches.setdefault((layer.pattern, user - 1), {})
                for unit in filler.units:
                    stripes = units[unit.spans[0].start, unit.unit] = []
                    for stripe in unit.stripes:
                        fetches = filler.fetches(unit, stripe)
                        payloads = {shard: network.take(plan, f) for shard, f in fetches.items()}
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
        return self.run([(r, shares_of(plan, index)) for index, r in enumerate(requests)])

    def run(self, work: Sequence[tuple[Request, Iterable[Step]]]) -> Outcome:
        """Decode each request from its steps."""
        network, programs = _Bundles(self), decoders()
        files, received = [], []
        for request, steps in work:
            receiver, read = Receiver(self.store, programs), partial(self._read_cache, request.user)
            size = len(self.files[(request.row - 1) * self.store.row_files + request.home])
            decoded, taken = bytearray(size), 0
            for step in steps:
                decoding = receiver.prepare(step)
                source = step.plan if isinstance(step, Share) else request.row
                payloads = [network.take(source, fetch) for fetch in decoding.fetches.values()]
                taken += sum(len(part) for payload in payloads for part in payload)
                offset, data = receiver.decode(decoding, payloads, read)
                decoded[offset : offset + len(data)] = data.tobytes()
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

    def _read_cache(
        self, user: int, pattern: Pattern, unit: Unit, spans: Sequence[Span], first: int, out: Bytes
    ) -> None:
        stripes = self._caches[pattern, pattern.profile_of(user)][spans[0].start, unit]
        stripe, column = divmod(first, pattern.width)
        # A step is no wider than a stripe, so it touches at most two.
        touched = [stored.reshape(*out.shape[:2], -1) for stored in stripes[stripe : stripe + 2]]
        present = np.concatenate([out[:, :, :0], *touched], axis=2)[:, :, column:]
        out[...] = 0
        out[:, :, : present.shape[2]] = present[:, :, : out.shape[2]]


class _Bundles:
    """The servers behind a relay: each bundle is produced once, when it is first asked for."""

    def __init__(self, cluster: MemoryCluster) -> None:
        self.sent = [0] * cluster.store.servers
        self._cluster, self._sender = cluster, Sender()
        self._made: dict[Hashable, Bytes] = {}
        self._plans: dict[int, Plan] = {}
        """Keeps each plan alive, so that its id stays its own."""

    def take(self, source: Plan | int, fetch: Fetch | Piece) -> Payload:
        """Ranges of a bundle of a plan, or a piece of a row."""
        read = partial(self._cluster.read_shard, fetch.server)
        if isinstance(fetch, Piece):
            assert isinstance(source, int)
            make = partial(self._sender.piece, fetch, partial(read, source))
            return [self._once((source, fetch), fetch.server, make)]
        assert isinstance(source, Plan)
        assert fetch.server not in source.down
        self._plans[id(source)] = source
        address = fetch.server, fetch.leg, fetch.slice
        make = partial(self._sender.bundle, source, *address, read)
        bundle = self._once((id(source), *address), fetch.server, make)
        return [bundle[start:stop] for start, stop in fetch.ranges.tolist()]

    def _once(self, key: Hashable, server: int, make: Callable[[], Bytes]) -> Bytes:
        if key not in self._made:
            self._made[key] = make().copy()
            self.sent[server] += len(self._made[key])
        return self._made[key]
