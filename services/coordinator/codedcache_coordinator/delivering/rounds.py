"""Running the scheduler, and carrying its rounds to the senders and the requests' feeds.

    OpenRequest ── event ──▶ Rounds.tell ──▶ Scheduler.advance ──▶ round ──▶ OpenRequest.queue
                                                                     └─ new plan ──▶ the servers

`codedcache.scheduling.scheduler` decides what is sent and when, and does no I/O. This module gives
it the events, the time and the `conditions`, and acts on its answers. A round of a leg needs the
leg's plan on the servers, so that is sent with the plan's first round. An excerpt needs nothing
there, since each piece's name describes it. The read goes on in `request.OpenRequest.feed`.
"""

import asyncio
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from codedcache.errors import CodedCacheError, NotFoundError
from codedcache.identity import User
from codedcache.plans.pieces import Excerpt
from codedcache.plans.plan import Network, Plan
from codedcache.scheduling.events import Conditions, Event, Progressed, Refused, Round, Stocked
from codedcache.scheduling.scheduler import Scheduler
from codedcache.scheduling.states import State
from codedcache.shortages import exhaustion
from codedcache.web.background import Background
from codedcache.web.logs import log, working_on
from codedcache.web.tasks import each
from codedcache.wire.jobs import RowObjects, SendJob
from codedcache.wire.records import RowVersion
from codedcache.wire.remedies import COORDINATOR
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.request import StepSource
from codedcache_coordinator.records.catalogue import Catalogue

_LOOKING_SECONDS = 0.2
"""While requests are open, the scheduler sees the conditions at least this often."""
_FRESH_SECONDS = 0.05
"""Conditions that are younger than this are used again, if the only news is progress."""
_KEPT_PLANS = 256
"""How many plans are kept for neighbours to fetch."""


class Rounds:
    """The loop around the scheduler, which has a thread of its own since an LP can take a second.

    Only that thread changes the scheduler. Events that come while it works wait for its next call.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        servers: Servers,
        requests: OpenRequests,
        conditions: Callable[[], Conditions],
        background: Background,
    ) -> None:
        self._catalogue, self._servers, self._requests = catalogue, servers, requests
        self._conditions, self._background = conditions, background
        self._scheduler, self._worker = Scheduler(catalogue.store, _explain), ThreadPoolExecutor(1)
        self._events: list[Event] = []
        self._told = asyncio.Event()
        self.on_kept: Callable[[Stocked, RowVersion], None] = lambda event, row: None
        """Called with each excerpt that a site is about to fetch, and with its row."""
        self.on_line: Callable[[int, int], None] = lambda user, size: None
        """Called with a user of each round for readers, and the bytes on its site's line."""
        self._looks: list[asyncio.Event] = []
        """Each is set once the scheduler has seen the conditions as they were when it was added."""
        self._sources: dict[int, StepSource] = {}
        """By the `id` of each plan that the scheduler still has. A plan cannot be hashed."""
        self._shared: OrderedDict[str, SendJob] = OrderedDict()
        """The latest plans in which neighbours send. Each fetches a plan when it first needs it."""

    def shared_plan(self, job: str) -> SendJob:
        if job not in self._shared:
            raise NotFoundError(f"The coordinator does not know plan {job}.")
        self._shared.move_to_end(job)
        return self._shared[job]

    def tell(self, event: Event) -> None:
        """Queue an event for the scheduler, and wake the loop."""
        self._events.append(event)
        self._told.set()

    async def cleared(self, patience: float, user: int) -> None:
        """Wait until no round needs what a user's cache has given up, or for `patience` seconds."""
        if not any(self._requests):
            return
        self._looks.append(seen := asyncio.Event())
        self._told.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await seen.wait()
                for request, last in [(r, r.last_round_with(user)) for r in self._requests]:
                    while request.awaits(last):
                        await asyncio.sleep(_FRESH_SECONDS)

    async def run(self) -> None:
        """Call the scheduler whenever there are events, or the time that it asked for has come."""
        loop = asyncio.get_running_loop()
        conditions, looked, open_ones = self._conditions(), 0.0, False
        while True:
            now = time.monotonic()
            pause = min((self._scheduler.wake or now + 1) - now, _LOOKING_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(pause if open_ones else None):
                    await self._told.wait()
            self._told.clear()
            events, self._events, began = self._events, [], time.monotonic()
            looks, self._looks = self._looks, []
            # Gathering the conditions and the states takes time for every user and request, and
            # progress comes after every step of each. So progress alone seldom causes a look.
            look = began - looked > _FRESH_SECONDS or any(type(e) is not Progressed for e in events)
            if look := look or bool(looks):
                try:
                    conditions, looked = self._conditions(), began
                except Exception:
                    log.exception("Planning goes on with the conditions that it last saw.")
            try:
                answers, states = await loop.run_in_executor(
                    self._worker, self._advance, events, conditions, look
                )
                open_ones = bool(states) if look else open_ones
                self._carry(answers, states, time.monotonic() - began)
            except Exception as error:
                # No one request was at fault, so none of the scheduler's state can be trusted.
                self._scheduler = Scheduler(self._catalogue.store, _explain)
                explained = _explain(error)
                for request in list(self._requests):
                    request.finish(explained)
            for seen in looks:
                seen.set()

    def _advance(
        self, events: Sequence[Event], conditions: Conditions, look: bool
    ) -> tuple[list[Round | Refused], dict[str, State]]:
        now = time.monotonic()
        answers = self._scheduler.advance(events, conditions, now)
        return answers, self._scheduler.states(now) if look else {}

    def _carry(
        self, answers: Sequence[Round | Refused], states: dict[str, State], seconds: float
    ) -> None:
        """Act on what the scheduler has answered, which took it `seconds`."""
        known = self._requests.known
        for identifier in states.keys() & known.keys():
            known[identifier].state = states[identifier]
        for answer in answers:
            if isinstance(answer, Round):
                try:
                    self._issue(answer, seconds)
                except Exception as error:
                    explained = _explain(error)
                    for key in known.keys() & {part.request for part in answer.parts}:
                        known[key].finish(explained)
            elif answer.request in known:
                self._background.start(known[answer.request].refuse(answer.error))

    def _issue(self, issued: Round, seconds: float) -> None:
        """Queue a round's steps on its requests, but for those that ended while it was planned."""
        known = self._requests.known
        parts = [
            p for p in issued.parts if p.request in known and not known[p.request].done.is_set()
        ]
        if not parts:
            return
        request, step = known[parts[0].request], parts[0].step
        if issued.loads.line and not request.filling:
            self.on_line(request.ticket.user, int(issued.loads.line))
        if isinstance(step, Excerpt):
            job = self._requests.deliveries[request.id].job
            job.involve(issued.loads.senders)
            source = StepSource(job.id, {request.row.version: request.row.objects})
            if issued.stocks:
                self.on_kept(issued.stocks, request.row)
        else:
            source = self._sources.get(id(step.plan)) or self._offer(issued, step.plan, seconds)
        for part in parts:
            known[part.request].queue(issued, part, source)

    def _offer(self, issued: Round, plan: Plan, seconds: float) -> StepSource:
        """Start giving a new plan to the servers. Only its own rounds wait for that."""
        members = [self._requests.known[key] for key in issued.asked if key in self._requests.known]
        # A request's own row comes first, since the catalogue may have replaced that version.
        pinned = {member.row.version: member.row for member in members}
        used = plan.rows
        rows = {v: row for v in used if (row := pinned.get(v) or self._catalogue.versions.get(v))}
        objects = {version: row.objects for version, row in rows.items()}
        numbers = {version: row.number for version, row in rows.items()}
        open_ones = (member for member in members if not member.done.is_set())
        deliveries = list(dict.fromkeys(self._requests.deliveries[m.id] for m in open_ones))
        # Every delivery notes the plan, and the first gives it its id.
        job, *_ = [delivery.note_plan(issued, numbers, seconds) for delivery in deliveries]
        offering = self._give(job, plan, objects, deliveries)
        source = self._sources[id(plan)] = StepSource(
            job, objects, self._background.start(offering)
        )
        weakref.finalize(plan, self._sources.pop, id(plan), None)
        return source

    async def _give(
        self, job: str, plan: Plan, objects: RowObjects, deliveries: list[Delivery]
    ) -> frozenset[int] | None:
        """Send a plan to the servers, and keep it for neighbours. See `StepSource.refusals`."""
        working_on(job)
        if not plan.rows <= objects.keys():
            # A row that nobody asked for, but that a coded cache needs, has just changed.
            return frozenset()
        live = Network(plan.down).live(plan.store) if any(plan.loads) else []
        for delivery in deliveries:
            delivery.job.involve([*live, *map(User, plan.shared)])
        served = [delivery.id for delivery in deliveries]
        order = SendJob(plan=plan, objects=objects, deliveries=served)
        if plan.shared:
            self._shared[job] = order
            if len(self._shared) > _KEPT_PLANS:
                self._shared.popitem(last=False)
        # An adder hands the plan on to the servers whose parts it sums.
        takers = sorted({server for leg in plan.legs.values() for server in leg.adders or live})
        body, names = order.model_dump_json().encode(), plan.store.names
        errors = await each(self._servers.offer(names[server], job, body) for server in takers)
        refused = {server: error for server, error in zip(takers, errors, strict=True) if error}
        if refused:
            log.warning("Planning again: %s", " ".join(map(str, refused.values())))
        return frozenset(refused) or None


def _explain(error: Exception) -> CodedCacheError:
    log.error("Planning failed.", exc_info=error)
    return exhaustion(error, COORDINATOR) or CodedCacheError(f"Planning failed: {error!r}.")
