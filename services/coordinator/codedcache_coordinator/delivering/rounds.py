"""Running the scheduler, and carrying its rounds to the servers and the requests' feeds."""

import asyncio
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from codedcache.coding.pieces import Excerpt
from codedcache.coding.plan import Network, Plan
from codedcache.errors import CodedCacheError
from codedcache.scheduling.events import Conditions, Event, Refused, Round
from codedcache.scheduling.scheduler import Scheduler
from codedcache.scheduling.states import State
from codedcache.web.app import Background
from codedcache.web.logs import log, working_on
from codedcache.wire.jobs import RowObjects
from codedcache_coordinator.cluster.jobs import offer_plan
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.request import Issued, Source
from codedcache_coordinator.records.catalogue import Catalogue

_LOOKING_SECONDS = 0.2
"""While requests are open, the scheduler sees the conditions at least this often."""


class Rounds:
    """The scheduler runs in a thread of its own, since a linear program can take a second."""

    def __init__(
        self,
        catalogue: Catalogue,
        nodes: Nodes,
        requests: OpenRequests,
        conditions: Callable[[], Conditions],
        background: Background,
    ) -> None:
        self._catalogue, self._nodes, self._requests = catalogue, nodes, requests
        self._conditions, self._background = conditions, background
        self._scheduler, self._worker = Scheduler(catalogue.store), ThreadPoolExecutor(1)
        self._events: list[Event] = []
        self._told = asyncio.Event()
        self._sources: dict[int, Source] = {}
        """By the identity of each plan that the scheduler still has."""

    def tell(self, event: Event) -> None:
        self._events.append(event)
        self._told.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        states: dict[str, State] = {}
        while True:
            now = time.monotonic()
            pause = min((self._scheduler.wake or now + 1) - now, _LOOKING_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(pause if states else None):
                    await self._told.wait()
            self._told.clear()
            events, self._events, began = self._events, [], time.monotonic()
            try:
                answers, states = await loop.run_in_executor(
                    self._worker, self._advance, events, self._conditions()
                )
                self._carry(answers, states, time.monotonic() - began)
            except Exception as error:
                log.exception("Planning failed.")
                self._scheduler = Scheduler(self._catalogue.store)
                for request in list(self._requests):
                    request.finish(CodedCacheError(f"Planning failed: {error!r}."))

    def _advance(
        self, events: Sequence[Event], conditions: Conditions
    ) -> tuple[list[Round | Refused], dict[str, State]]:
        now = time.monotonic()
        return self._scheduler.advance(events, conditions, now), self._scheduler.states(now)

    def _carry(
        self, answers: Sequence[Round | Refused], states: dict[str, State], seconds: float
    ) -> None:
        known = self._requests.known
        for identifier in states.keys() & known.keys():
            known[identifier].state = states[identifier]
        for answer in answers:
            if isinstance(answer, Round):
                self._issue(answer, seconds)
            elif answer.request in known:
                known[answer.request].finish(answer.error)

    def _issue(self, issued: Round, seconds: float) -> None:
        known = self._requests.known
        parts = [
            p for p in issued.parts if p.request in known and not known[p.request].done.is_set()
        ]
        if not parts:
            return
        request, step = known[parts[0].request], parts[0].step
        if isinstance(step, Excerpt):
            job = self._requests.deliveries[request.id].job
            job.involve(piece.server for piece in step.pieces(self._catalogue.store))
            source = Source(job.id, {request.row.version: request.row.objects})
        else:
            source = self._sources.get(id(step.plan)) or self._offer(issued, step.plan, seconds)
        senders = tuple(server for server, load in enumerate(issued.loads) if load)
        for part in parts:
            announce = senders if issued.opening and part is parts[0] else ()
            known[part.request].queue(Issued(issued.number, part, source, announce, issued.popular))

    def _offer(self, issued: Round, plan: Plan, seconds: float) -> Source:
        """Start giving a new plan to the servers. Only its own rounds wait for that."""
        members = [self._requests.known[key] for key in issued.asked if key in self._requests.known]
        pinned = {member.row.version: member.row for member in members}
        used = {span.row for leg in plan.legs.values() for span in leg.spans}
        rows = {v: row for v in used if (row := pinned.get(v) or self._catalogue.versions.get(v))}
        objects = {version: row.objects for version, row in rows.items()}
        numbers = {version: row.number for version, row in rows.items()}
        open_ones = (member for member in members if not member.done.is_set())
        deliveries = list(dict.fromkeys(self._requests.deliveries[m.id] for m in open_ones))
        job, *_ = [delivery.note_plan(issued, numbers, seconds) for delivery in deliveries]
        offering = self._give(job, plan, objects, deliveries)
        source = self._sources[id(plan)] = Source(job, objects, self._background.start(offering))
        weakref.finalize(plan, self._sources.pop, id(plan), None)
        return source

    async def _give(
        self, job: str, plan: Plan, objects: RowObjects, deliveries: list[Delivery]
    ) -> frozenset[int] | None:
        working_on(job)
        if any(span.row not in objects for leg in plan.legs.values() for span in leg.spans):
            # A row that nobody asked for, but that a coded cache needs, has just changed.
            return frozenset()
        live = Network(plan.down).live(plan.store)
        for delivery in deliveries:
            delivery.job.involve(live)
        sharers = [delivery.id for delivery in deliveries]
        refused = await offer_plan(self._nodes, job, live, plan, objects, sharers)
        if refused:
            log.warning("Planning again: %s", " ".join(map(str, refused.values())))
        return frozenset(refused) or None
