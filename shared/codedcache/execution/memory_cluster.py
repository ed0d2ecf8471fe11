"""A whole cluster in memory, running the same programs as the services."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from codedcache.coding import field
from codedcache.coding.caching import Unit
from codedcache.coding.lanes import LANE, deal_lanes
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import Pattern, Placement, Row, Shard, Span
from codedcache.coding.store import Store, generator, layout_of
from codedcache.execution.filling import Filler
from codedcache.execution.inputs import Bundle, Fetch, Payload, RowPiece
from codedcache.execution.receiving import Receiver, Share, Step, decoders, shares_of
from codedcache.execution.sending import Sender, contributors
from codedcache.execution.units import cache_units
from codedcache.identity import SenderId, User
from codedcache.plans.pieces import Piece
from codedcache.plans.plan import Plan, Request


@dataclass(frozen=True)
class Delivered:
    """The result of a delivery in memory, with its bytes counted."""

    files: list[bytes]
    """What each request decoded."""
    sent: list[int]
    """The bytes of the bundles that each server produced."""
    received: list[int]
    """The bytes that each request took from them, and from neighbours."""
    shared: dict[int, int]
    """By user, the bytes of the bundles that it produced as a neighbour."""
    internal: int = 0
    """How much of `sent` went to other servers, to be summed."""


class MemoryCluster:
    """A store, its users' caches and a relay, all in memory.

    Files go into rows in order: A1, B1, …, A2, …, or one to a row if the store is striped. Rows are
    numbered from 1. Each node sees only what it would hold in a real cluster.
    """

    def __init__(self, store: Store, files: Sequence[bytes]) -> None:
        self.store, self.files = store, list(files)
        self.rows: dict[int, Row] = {}
        self.placement = Placement()
        self._shards: dict[int, list[Bytes]] = {}
        self._caches: dict[tuple[Pattern, int], dict[tuple[int, Unit], list[Bytes]]] = {}
        arrays = [np.frombuffer(file, np.uint8) for file in files]
        count, dealt = store.data_servers, store.file_shards
        for number, start in enumerate(range(0, len(files), self.store.row_files), 1):
            shards = (
                s for a in arrays[start : start + store.row_files] for s in deal_lanes(a, dealt)
            )
            data = [*shards, *[np.empty(0, np.uint8)] * count][:count]
            self.rows[number] = Row(number, layout_of(store).row_sizes(list(map(len, data))))
            self._shards[number] = data + [self._parity(data, j) for j in range(store.parity)]

    def request(self, user: int, file: int, start: int = 0, stop: int | None = None) -> Request:
        """A request for the file at this index of `files`."""
        row, home = divmod(file, self.store.row_files)
        return Request(user, row + 1, home, start, stop)

    def place(self, placement: Placement, users: int) -> None:
        """Fill the caches of users 1 to `users`. Users of one profile share a cache here."""
        self.placement, self._caches = placement, {}
        for layer in placement.layers:
            network = _Bundles(self)
            for user in range(1, min(users, layer.pattern.profiles) + 1):
                filler = Filler(self.store, user)
                units = self._caches.setdefault((layer.pattern, user - 1), {})
                for unit in cache_units(self.store, layer):
                    stripes = units[unit.spans[0].start, unit.unit] = []
                    for stripe in unit.stripes:
                        fetches = filler.fetches(unit, stripe)
                        payloads = {shard: network.take(f) for shard, f in fetches.items()}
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

    def deliver(self, plan: Plan, requests: Sequence[Request]) -> Delivered:
        return self.run([(r, shares_of(plan, index)) for index, r in enumerate(requests)])

    def run(self, work: Sequence[tuple[Request, Iterable[Step]]]) -> Delivered:
        """Decode each request from its steps."""
        network, programs = _Bundles(self), decoders()
        files, received = [], []
        for request, steps in work:
            receiver, read = Receiver(self.store, programs), partial(self.read_cache, request.user)
            size = len(self.files[(request.row - 1) * self.store.row_files + request.home])
            decoded, taken = bytearray(size), 0
            for step in steps:
                decoding = receiver.prepare(step)
                plan = step.plan if isinstance(step, Share) else None
                payloads = [network.take(fetch, plan) for fetch in decoding.fetches.values()]
                taken += sum(len(part) for payload in payloads for part in payload)
                offset, data = receiver.decode(decoding, payloads, read)
                decoded[offset : offset + len(data)] = data.tobytes()
            files.append(bytes(decoded[:size][request.start : request.stop]))
            received.append(taken)
        return Delivered(files, network.sent, received, dict(network.shared), network.internal)

    def read_shard(self, server: int, row: int, start: int, stop: int) -> Bytes:
        return self._shards[row][server][start:stop]

    def _parity(self, data: list[Bytes], which: int) -> Bytes:
        parity = np.zeros(max(map(len, data)), np.uint8)
        for home, shard in enumerate(data):
            factors = generator(self.store)[:, self.store.data_servers + which, home]
            by_offset = np.resize(np.repeat(factors, LANE), len(shard))
            parity[: len(shard)] ^= field.PRODUCTS[by_offset, shard]
        return parity

    def read_cache(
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
    """The senders behind a relay: each bundle is produced once, when it is first asked for."""

    def __init__(self, cluster: MemoryCluster) -> None:
        self.sent = [0] * cluster.store.servers
        self.shared: Counter[int] = Counter()
        self.internal = 0
        self._cluster, self._sender = cluster, Sender()
        self._made: dict[Hashable, Bytes] = {}
        self._plans: dict[int, Plan] = {}
        """Keeps each plan alive, so that its id stays its own."""

    def take(self, fetch: Fetch, plan: Plan | None = None) -> Payload:
        """Ranges of a piece, or of a bundle of `plan`."""
        source = fetch.source
        if isinstance(source, RowPiece):
            made = self._once(source, source.sender, partial(self._piece, *source))
        else:
            assert plan is not None
            assert source.sender not in plan.down
            self._plans[id(plan)] = plan
            key = id(plan), source
            made = self._once(key, source.sender, partial(self._bundle, plan, source))
        return [made[start:stop] for start, stop in fetch.ranges.tolist()]

    def _bundle(self, plan: Plan, bundle: Bundle) -> Bytes:
        sender, where = bundle.sender, bundle[1:]
        if isinstance(sender, User):
            cache = partial(self._cluster.read_cache, sender.number)
            return self._sender.shared_bundle(plan, sender.number, bundle.leg, bundle.slice, cache)

        def own(server: int) -> Bytes:
            assert server not in plan.down
            read = partial(self._cluster.read_shard, server)
            return self._sender.bundle(plan, server, bundle.leg, bundle.slice, read)

        if (servers := contributors(plan, sender, *where)) is None:
            return own(sender)
        return self._sender.sum(plan, bundle.leg, bundle.slice, self._gather(sender, servers, own))

    def _piece(self, row: int, piece: Piece) -> Bytes:
        if piece.helpers:
            cluster, at = self._cluster, piece.start + piece.grid.offset(piece.first)
            sending = [j for j in piece.helpers if len(cluster.read_shard(j, row, at, at + 1))]
            helping = self._gather(
                piece.helpers[0], sending, lambda server: self._piece(row, piece.of_helper(server))
            )
            return self._sender.rebuilt_piece(cluster.store, piece, helping)
        if not piece.neighbour:
            return self._sender.piece(piece, partial(self._cluster.read_shard, piece.server, row))
        unit = piece.pattern, (Shard(row, piece.server),), [Span(row, piece.start, ())]
        read = partial(self._cluster.read_cache, piece.neighbour, *unit)
        return self._sender.shared_piece(piece, read)

    def _gather(
        self, adder: int, servers: list[int], make: Callable[[int], Bytes]
    ) -> dict[int, Bytes]:
        """Each server's part, counted as sent unless it is the adder's own."""
        parts = {server: make(server).copy() for server in servers}
        for server in parts.keys() - {adder}:
            self.sent[server] += len(parts[server])
            self.internal += len(parts[server])
        return parts

    def _once(self, key: Hashable, sender: SenderId, make: Callable[[], Bytes]) -> Bytes:
        if key not in self._made:
            self._made[key] = make().copy()
            if isinstance(sender, User):
                self.shared[sender.number] += len(self._made[key])
            else:
                self.sent[sender] += len(self._made[key])
        return self._made[key]
