"""One delivery: a plan for its requests, and a new plan for any that fail on the way."""

import asyncio
import time
from collections import ChainMap, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from codedcache.coding.placement import Placement, Row
from codedcache.coding.plan import Network, Plan, Request
from codedcache.coding.subsets import choose
from codedcache.errors import CodedCacheError, TooLargeError
from codedcache.planning.bound import lower_bound
from codedcache.planning.notation import list_messages
from codedcache.planning.planner import BASELINE, fitting_schemes, plan_delivery, unreachable
from codedcache.web.app import Background
from codedcache.web.logs import log, working_on
from codedcache.wire.api import Activity, DeliveryReport, Message, Traffic, UserReport
from codedcache.wire.jobs import Assignment, RowObjects
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.jobs import ServerJob, new_id
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.requests import OpenRequest
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog

_RETRY_WINDOW = 0.2
"""Requests that fail within this many seconds of each other are planned again together."""
_MAX_LISTED_SETS = 1000


class Delivery:
    """Requests that are planned together, and the jobs on the servers that send to them."""

    def __init__(
        self,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        activities: Activities,
        background: Background,
        requests: list[OpenRequest],
        scheme: str,
        network: Network,
    ) -> None:
        self.id = new_id()
        self._catalogue, self._store, self._segment_log = catalogue, catalogue.store, segment_log
        self._nodes, self._activities, self._background = nodes, activities, background
        self.requests, self._scheme, self._network = requests, scheme, network
        self._began = min(request.began for request in requests)
        self._numbers = count(1)
        self._jobs: list[ServerJob] = []
        self.plans: list[Plan] = []
        self._asked: list[list[Request]] = []
        self._failed: list[OpenRequest] = []
        self._planning = 0.0

    async def run(self) -> DeliveryReport:
        working_on(self.id)
        placement, asked = self._segment_log.placement, [r.remaining for r in self.requests]
        rows = {r.row.version: r.shape for r in self.requests}
        log.info("Delivering %d requests.", len(asked))
        with self._activities.showing(self._progress):
            await self._dispatch(self.requests, self._scheme)
            for request in self.requests:
                await request.done.wait()
        servers = {name: Traffic() for name in self._store.names}
        for job in self._jobs:
            for name, traffic in (await job.close()).items():
                servers[name].add(traffic)
        formulas = await asyncio.to_thread(self._formulas, rows, placement, asked)
        report = self.report(servers, *formulas)
        log.info("Delivered at a peak load of %.3f in %.2f s.", report.peak_load, report.seconds)
        return report

    def messages(self) -> list[Message]:
        """The messages of the first plan, with rows under their numbers rather than versions."""
        if not self.plans:
            return []
        plan = self.plans[0]
        if (
            sum(choose(leg.pattern.profiles, leg.pattern.t + 1) for leg in plan.legs.values())
            > _MAX_LISTED_SETS
        ):
            raise TooLargeError(
                f"Messages are listed for up to {_MAX_LISTED_SETS:,} sets of users."
            )
        rows = [*self._catalogue.rows.values(), *(request.row for request in self.requests)]
        numbers = {row.version: row.number for row in rows}
        legs = {
            key: replace(leg, spans=tuple(replace(s, row=numbers.get(s.row, 0)) for s in leg.spans))
            for key, leg in plan.legs.items()
        }
        return list(
            map(Message.model_validate, list_messages(replace(plan, legs=legs), self._asked[0]))
        )

    def retry(self, request: OpenRequest) -> None:
        self._failed.append(request)
        if len(self._failed) == 1:
            self._background.start(self._retry_failed())

    def report(
        self, servers: dict[str, Traffic] | None = None, bound: float = 0, uncoded: float = 0
    ) -> DeliveryReport:
        """Without `servers`, the report of a delivery that is still under way."""
        largest = max(request.ticket.stop - request.ticket.start for request in self.requests)
        peak = max((traffic.payload_bytes for traffic in (servers or {}).values()), default=0)
        users: dict[str, UserReport] = {}
        asked: dict[int, int] = defaultdict(int)
        for request in self.requests:
            user = request.ticket.user
            asked[user] += 1
            users[f"{user}#{asked[user]}" if asked[user] > 1 else str(user)] = request.report()
        ended = max(request.ended for request in self.requests) if servers else time.monotonic()
        kernels = {node.heartbeat.kernel for node in self._nodes.known.values()} - {""}
        return DeliveryReport(
            id=self.id,
            finished=servers is not None,
            scheme=self.plans[0].scheme if self.plans else self._scheme,
            kernel="+".join(sorted(kernels)),
            peak_load=peak / max(largest, 1),
            lower_bound=bound / max(largest, 1),
            uncoded_load=uncoded / max(largest, 1),
            largest_file=largest,
            seconds=ended - self._began,
            planning_seconds=self._planning,
            servers=servers or {},
            users=users,
            notes=self.plans[0].notes if self.plans else {},
        )

    async def _retry_failed(self) -> None:
        working_on(self.id)
        await asyncio.sleep(_RETRY_WINDOW)
        failed, self._failed = self._failed, []
        await self._dispatch(failed, "auto")

    async def _dispatch(self, requests: Sequence[OpenRequest], scheme: str) -> None:
        groups = defaultdict(list)
        for request in requests:
            groups[request.avoid].append(request)
        for avoid, group in groups.items():
            try:
                await self._assign(group, scheme, set(avoid))
            except Exception as error:
                if not isinstance(error, CodedCacheError):
                    log.exception("Planning failed.")
                    error = CodedCacheError(f"Planning failed: {error!r}.")
                for request in group:
                    request.finish(error)

    async def _assign(self, requests: list[OpenRequest], scheme: str, avoid: set[int]) -> None:
        """Plan, and plan again without any server that does not take the plan."""
        while True:
            down = tuple(sorted({*self._network.down, *self._nodes.down(), *avoid}))
            network = replace(self._network, down=down)
            for request in requests:
                if not network.reaches(self._store, request.remaining.home):
                    request.finish(unreachable(self._store, network))
            if not (requests := [request for request in requests if not request.done.is_set()]):
                return
            if scheme not in fitting_schemes(self._store, network):
                scheme = "auto"
            plan = await self._plan(requests, scheme, network)
            if (objects := self._objects(plan, requests)) is None:
                continue
            job = ServerJob(self._nodes, f"{self.id}-{next(self._numbers)}")
            self._jobs.append(job)
            if not (refused := await job.open(network.live(self._store), plan, objects)):
                break
            log.warning("Planning again: %s", " ".join(map(str, refused.values())))
            avoid |= refused.keys()
        self.plans.append(plan)
        self._asked.append([request.remaining for request in requests])
        for index, (request, part) in enumerate(
            zip(requests, plan.by_request(len(requests)), strict=True)
        ):
            rows = {span.row for leg in part.legs.values() for span in leg.spans}
            request.assign(
                Assignment(
                    job=job.id,
                    plan=part,
                    request=index,
                    objects={row: objects[row] for row in rows},
                    checksums=request.remaining_checksums,
                )
            )

    async def _plan(self, requests: list[OpenRequest], scheme: str, network: Network) -> Plan:
        began = time.monotonic()
        rows = ChainMap({r.row.version: r.shape for r in requests}, self._catalogue.shapes)
        asked = [request.remaining for request in requests]
        placement = self._segment_log.placement
        plan = await asyncio.to_thread(
            plan_delivery, self._store, rows, placement, asked, scheme, network
        )
        self._planning += time.monotonic() - began
        return plan

    def _objects(self, plan: Plan, requests: list[OpenRequest]) -> RowObjects | None:
        """The objects of the plan's rows, or None if one that nobody asked for has just changed."""
        rows = ChainMap({r.row.version: r.row for r in requests}, self._catalogue.versions)
        used = {span.row for leg in plan.legs.values() for span in leg.spans}
        return {row: rows[row].objects for row in used} if all(r in rows for r in used) else None

    def _formulas(
        self, rows: dict[int, Row], placement: Placement, asked: list[Request]
    ) -> tuple[float, float]:
        """The lower bound and the uncoded peak, in bytes, on the servers that the plan had."""
        store = self._store
        network = Network(self.plans[0].down if self.plans else self._network.down)
        asked = [request for request in asked if network.reaches(store, request.home)]
        uncoded = plan_delivery(store, rows, placement, asked, BASELINE, network)
        return lower_bound(store, rows, placement, asked, network), max(uncoded.loads)

    def _progress(self) -> Activity:
        done = total = 0
        for request in self.requests:
            ticket = request.ticket
            node = self._nodes.known.get(str(ticket.user))
            total += ticket.stop - ticket.start
            if request.done.is_set():
                done += ticket.stop - ticket.start
            elif node:
                done += node.heartbeat.progress.get(ticket.id, 0)
        return Activity(kind="delivery", done=done, total=total)
