"""Opening requests, which is where a read enters the coordinator.

There are two ways in. A user's node calls `stream` for a reader. A client calls `deliver` with
several users' files, and the coordinator then tells each user's node to come for its own. Either
way each read becomes a `request.OpenRequest`, and those that start together are grouped in a
`delivery.Delivery`, whose `release` is the next step.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable
from itertools import count

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.errors import (
    CodedCacheError,
    ConflictError,
    NotFoundError,
    ShortageError,
    UnavailableError,
)
from codedcache.limits import MAX_WAVE
from codedcache.planning.network import parse_network
from codedcache.planning.planner import check_delivery
from codedcache.scheduling.events import PlanOptions
from codedcache.web.background import Background
from codedcache.web.clock import awake
from codedcache.wire.api import DeliveryOrder, DeliveryReport
from codedcache.wire.nodes import StreamOrder, Ticket
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.reports import Reports
from codedcache_coordinator.delivering.request import OpenRequest, whole_blocks
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.segment_log import SegmentLog


class Deliveries:
    """Checks what is asked for, opens the requests, and releases them to the scheduler.

    A streamed request is released at once, unless `window` is set. The first then waits that many
    seconds for others, or until every user that is up has asked, and they go as one delivery.

    Each request under way takes connections and memory at both ends. So the requests of `deliver`
    start in *waves* of bounded size, and each wave is planned by itself.
    """

    def __init__(
        self,
        window: float,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        commands: Commands,
        servers: Servers,
        requests: OpenRequests,
        reports: Reports,
        background: Background,
        new_request: Callable[[Slot, StreamOrder, bytes], OpenRequest],
        new_delivery: Callable[[list[OpenRequest], PlanOptions | None], Delivery],
    ) -> None:
        self.window, self._commands, self._servers = window, commands, servers
        self._catalogue, self._segment_log, self._nodes = catalogue, segment_log, nodes
        self._requests, self._reports, self._background = requests, reports, background
        self._new_request, self._new_delivery = new_request, new_delivery
        self._waiting: list[OpenRequest] = []
        """The streamed requests that wait for the window to close."""
        self._timer: asyncio.TimerHandle | None = None
        self._called, self._room = 0, asyncio.Condition()
        """How many requests of `deliver` are in the waves under way."""

    async def deliver(self, order: DeliveryOrder) -> DeliveryReport:
        """Have each user save its file, and report when the last has ended."""
        store = self._catalogue.store
        network = parse_network(store, order.down, order.links, order.site_link)
        check_delivery(store, self._segment_log.placement, order.scheme, network)
        speeds = network.speeds if order.links else ()
        options = PlanOptions(order.scheme, network.down, speeds, network.site, order.favour)
        await self._admit([asked.user for asked in order.requests])
        orders = [StreamOrder(user=asked.user, file=asked.file) for asked in order.requests]
        requests = await self._open(orders, or_slot=True)
        delivery = self._begin(requests, options)
        for request in requests:
            request.alive = math.inf
        self._background.start(self._send_waves(delivery, requests))
        await self._reports.follow(delivery)
        report = await self._reports.find(delivery.id)
        await self._reports.save()
        return report

    async def stream(self, order: StreamOrder) -> Ticket:
        """Open a request for a reader. With the ticket, its node asks for `OpenRequest.feed`."""
        await self._admit([order.user])
        (request,) = await self._open([order], or_slot=False)
        if order.filling:
            delivery = self._requests.deliveries[request.id] = self._new_delivery([request], None)
            delivery.release([request])
            return request.ticket
        self._waiting.append(request)
        if not self.window or self._all_have_asked():
            self._close_window()
        elif not self._timer:
            self._timer = asyncio.get_running_loop().call_later(self.window, self._close_window)
        return request.ticket

    async def _admit(self, users: list[int]) -> None:
        """Refuse users that are unknown or retired, and more requests than may be open."""
        nodes = self._nodes
        await self._servers.expect()
        await nodes.expect(map(str, users))
        for user in users:
            if str(user) in nodes.retired:
                raise NotFoundError(f"User {user} is not served. {nodes.problem(str(user))}")
            if str(user) not in nodes.known:
                raise NotFoundError(
                    f"User {user} has not joined; `codedcache status` lists the users. To deliver "
                    "at a site, call that site's own URL."
                )
        self._requests.make_room(len(users))

    async def _open(self, orders: list[StreamOrder], *, or_slot: bool) -> list[OpenRequest]:
        """Open a request for each order, with the checksums of its range.

        A file may be replaced while checksums are read. So the files are looked up again until a
        pass has nothing left to read, and no await lies between that pass and pinning the rows.
        """
        catalogue = self._catalogue
        read: dict[tuple[str, int, int], bytes | None] = {}
        while True:
            slots = [self._find(order, or_slot=or_slot) for order in orders]
            files, places = list(map(catalogue.file, slots)), list(map(catalogue.place_of, slots))
            keys = [
                (f.sha256, *whole_blocks(o, f.size)) for o, f in zip(orders, files, strict=True)
            ]
            unread = {key: at for at, key in enumerate(keys) if read.get(key) is None}
            if not unread:
                break
            for key, at in unread.items():
                read[key] = await self._checksums(places[at], *key)
        return [
            self._requests.add(self._new_request(slot, order, read[key] or b""))
            for slot, order, key in zip(slots, orders, keys, strict=True)
        ]

    def _find(self, order: StreamOrder, *, or_slot: bool) -> Slot:
        """A read that has begun goes on while its content has any name, as after a rename."""
        catalogue = self._catalogue
        slot = catalogue.slots.get(catalogue.resolve(order.file))
        if order.sha256 and not (slot and catalogue.file(slot).sha256 == order.sha256):
            for name in filter(None, map(catalogue.title, catalogue.places.get(order.sha256, ()))):
                return catalogue.slots[name]
            if slot:
                raise ConflictError(f"{order.file!r} has just been replaced; ask again.")
        return catalogue.find(order.file, or_slot=or_slot)

    async def _checksums(self, place: Slot, sha256: str, start: int, stop: int) -> bytes | None:
        """A range's checksums from the catalogue, or if its disk fails, from a server's record."""
        try:
            return await self._catalogue.checksums(place, sha256, start, stop)
        except ShortageError:
            if own := await self._servers.recall(
                self._catalogue.rows[place.number], place.position
            ):
                return own[start // BLOCK * CHECKSUM : blocks_in(stop) * CHECKSUM]
            raise

    def _all_have_asked(self) -> bool:
        asking = {request.ticket.user for request in self._waiting}
        return all(user in asking or not self._nodes.up(str(user)) for user in self._nodes.users())

    def _close_window(self) -> None:
        if self._timer:
            self._timer.cancel()
        waiting, self._waiting, self._timer = self._waiting, [], None
        delivery = self._begin(waiting, None)
        delivery.release(waiting)
        self._background.start(self._reports.follow(delivery))

    def _begin(self, requests: list[OpenRequest], options: PlanOptions | None) -> Delivery:
        """Make a delivery of these requests. Only `deliver` gives `options`."""
        delivery = self._new_delivery(requests, options)
        known = (request.id for request in requests if request.id in self._requests.known)
        self._requests.deliveries.update(dict.fromkeys(known, delivery))
        self._reports.begin(delivery)
        return delivery

    async def _send_waves(self, delivery: Delivery, requests: list[OpenRequest]) -> None:
        """Start the requests of `deliver`, a wave at a time, once other deliveries leave room."""
        for wave in _waves(requests):
            async with self._room:
                await self._room.wait_for(lambda: self._called <= MAX_WAVE)
                self._called += len(wave)
            try:
                for request in wave:
                    user, request.alive = request.ticket.user, awake()
                    if problem := self._nodes.problem(str(user)):
                        request.finish(UnavailableError(f"User {user} is down. {problem}"))
                    else:
                        self._background.start(self._call_user(request))
                delivery.release(wave)
                for request in wave:
                    await request.done.wait()
            finally:
                async with self._room:
                    self._called -= len(wave)
                    self._room.notify_all()

    async def _call_user(self, request: OpenRequest) -> None:
        """Have a user's node fetch a request of `deliver`. This lasts until that has ended."""
        try:
            await self._commands.run("download", request.ticket.user, [request.id])
        except CodedCacheError as error:
            request.finish(error)


def _waves(requests: list[OpenRequest]) -> list[list[OpenRequest]]:
    """Every user's first request comes before any second one, since users share messages."""
    if len(requests) <= MAX_WAVE:
        return [requests]
    turns: dict[int, count[int]] = defaultdict(count)
    ordered = sorted(requests, key=lambda request: next(turns[request.ticket.user]))
    return [ordered[at : at + MAX_WAVE] for at in range(0, len(ordered), MAX_WAVE)]
