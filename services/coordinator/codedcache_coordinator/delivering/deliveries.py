"""Opening requests: those of `deliver`, and those that user nodes stream."""

import asyncio
from collections.abc import Callable

from codedcache.errors import CodedCacheError, ConflictError, NotFoundError, UnavailableError
from codedcache.planning.network import parse_network
from codedcache.planning.planner import check_delivery
from codedcache.scheduling.events import Terms
from codedcache.web.app import Background
from codedcache.wire.api import DeliveryOrder, DeliveryReport
from codedcache.wire.nodes import StreamOrder, Ticket
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.reports import Reports
from codedcache_coordinator.delivering.request import OpenRequest
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.segment_log import SegmentLog


class Deliveries:
    """Checks what is asked for, and hands it to the scheduler.

    A streamed request goes there at once, unless `window` is set. It then waits that long for
    others, or until every user has asked, and they go as one batch.
    """

    def __init__(
        self,
        window: float,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        requests: OpenRequests,
        reports: Reports,
        background: Background,
        new_request: Callable[[Slot, StreamOrder], OpenRequest],
        new_delivery: Callable[[list[OpenRequest], Terms | None], Delivery],
    ) -> None:
        self.window = window
        self._catalogue, self._segment_log, self._nodes = catalogue, segment_log, nodes
        self._requests, self._reports, self._background = requests, reports, background
        self._new_request, self._new_delivery = new_request, new_delivery
        self._waiting: list[OpenRequest] = []
        self._timer: asyncio.TimerHandle | None = None

    async def deliver(self, order: DeliveryOrder) -> DeliveryReport:
        """Have each user save its file, and report when the last has ended."""
        store = self._catalogue.store
        network = parse_network(store, order.down, order.links, order.site_link)
        check_delivery(store, self._segment_log.placement, order.scheme, network)
        speeds = network.speeds if order.links else ()
        terms = Terms(order.scheme, network.down, speeds, network.site, order.favour)
        await self._admit([asked.user for asked in order.requests])
        slots = [self._catalogue.find(asked.file, or_slot=True) for asked in order.requests]
        requests = [
            self._requests.add(
                self._new_request(slot, StreamOrder(user=asked.user, file=asked.file))
            )
            for asked, slot in zip(order.requests, slots, strict=True)
        ]
        for request in requests:
            user = request.ticket.user
            if problem := self._nodes.problem(str(user)):
                request.finish(UnavailableError(f"User {user} is down. {problem}"))
            else:
                self._background.start(self._call_user(request))
        report = await self._reports.follow(self._begin(requests, terms))
        self._reports.save()
        return report

    async def stream(self, order: StreamOrder) -> Ticket:
        await self._admit([order.user])
        slot = self._catalogue.find(order.file)
        if order.sha256 not in (None, self._catalogue.info(slot).sha256):
            raise ConflictError(f"{order.file!r} has just been replaced; ask again.")
        request = self._requests.add(self._new_request(slot, order))
        self._waiting.append(request)
        if not self.window or self._all_have_asked():
            self._close_window()
        elif not self._timer:
            self._timer = asyncio.get_running_loop().call_later(self.window, self._close_window)
        return request.ticket

    async def _admit(self, users: list[int]) -> None:
        nodes = self._nodes
        await nodes.expect([*nodes.names, *map(str, users)])
        for user in users:
            if str(user) not in nodes.known:
                raise NotFoundError(
                    f"User {user} has not joined; `codedcache status` lists the users."
                )
        self._requests.make_room(len(users))

    def _all_have_asked(self) -> bool:
        asking = {request.ticket.user for request in self._waiting}
        return all(user in asking or not self._nodes.up(str(user)) for user in self._nodes.users())

    def _close_window(self) -> None:
        if self._timer:
            self._timer.cancel()
        waiting, self._waiting, self._timer = self._waiting, [], None
        self._background.start(self._reports.follow(self._begin(waiting, None)))

    def _begin(self, requests: list[OpenRequest], terms: Terms | None) -> Delivery:
        delivery = self._new_delivery(requests, terms)
        known = (request.id for request in requests if request.id in self._requests.known)
        self._requests.deliveries.update(dict.fromkeys(known, delivery))
        self._reports.begin(delivery)
        delivery.release()
        return delivery

    async def _call_user(self, request: OpenRequest) -> None:
        user = request.ticket.user
        try:
            await self._nodes.call(
                str(user), "POST", f"/users/{user}/requests/{request.id}", long=True
            )
        except CodedCacheError as error:
            request.finish(error)
