"""A delivery: requests that were opened together, and the report on what they cost.

`deliveries` makes one and calls `release`, which sends its requests on to `rounds`. Meanwhile
`reports` waits in `ended` for them to end.
"""

import time
from collections import Counter
from dataclasses import replace
from itertools import count

from codedcache.coding.placement import Shard
from codedcache.errors import TooLargeError
from codedcache.planning.bound import lower_bound
from codedcache.planning.holdings import Holding, common_placement, has, user_set
from codedcache.planning.notation import list_messages
from codedcache.planning.planner import uncoded_peak
from codedcache.plans.plan import Network, Plan, Request
from codedcache.plans.senders import Neighbour
from codedcache.scheduling.events import PlanOptions, Round
from codedcache.web.logs import log, working_on
from codedcache.wire.api import Activity, DeliveryReport, Message, Traffic, UserReport
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.jobs import Counts, Job
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.delivering.request import OpenRequest
from codedcache_coordinator.records.segment_log import SegmentLog

_MAX_LISTED_SETS = 1000
"""A plan's messages are listed only if its legs' arrays have at most this many between them."""
_PLAIN = "plain"
"""What a report gives as the scheme, where there was no plan because all went in excerpts."""


class Delivery:
    """The requests of one call to `deliver`, or of one window; or a single streamed request.

    It is the unit of reporting, and plans nothing: the scheduler may put requests of several
    deliveries in one round. Such a round's bytes count in full for each of them.
    """

    def __init__(
        self,
        segment_log: SegmentLog,
        nodes: Nodes,
        commands: Commands,
        servers: Servers,
        activities: Activities,
        requests: list[OpenRequest],
        options: PlanOptions | None,
    ) -> None:
        self._servers, self._segment_log, self._nodes = servers, segment_log, nodes
        self._activities, self._requests, self._options = activities, requests, options
        self.job = Job(servers, commands)
        self.id = self.job.id
        self._began = min(request.began for request in requests)
        self._numbers = count(1)
        self._first: tuple[Plan, list[Request], dict[int, int]] | None = None
        """Its first plan, with the plan's requests and the number of each row version in it."""
        self._planning = 0.0
        files = {request.file for request in requests if request.file}
        self._holdings = segment_log.contents.holdings(files, ~segment_log.doubted)
        self._down = servers.down()
        """With the holdings, what its formulas are worked out for."""

    @property
    def lone_read(self) -> bool:
        """Whether it is just one reader's request."""
        return len(self._requests) == 1 and not self._options

    def release(self, requests: list[OpenRequest]) -> None:
        """Give some of its requests to the scheduler, each with the site of its user."""
        # The name tells the scheduler that these were opened as one, and wait for no others.
        batch = None if self.lone_read else self.id
        for request in requests:
            node = self._nodes.known[str(request.ticket.user)]
            request.release(node.heartbeat.relay, batch, self._options)

    def note_plan(self, issued: Round, numbers: dict[int, int], seconds: float) -> str:
        """Note a new plan that serves one of its requests, and return an id that the plan may take.

        `numbers` has the row number of each version in the plan, and `seconds` the planning time.
        """
        assert issued.plan is not None
        self._first = self._first or (issued.plan, list(issued.asked.values()), numbers)
        self._planning += seconds
        return f"{self.id}-{next(self._numbers)}"

    async def ended(self) -> list[OpenRequest]:
        """Its requests, once they have all ended."""
        working_on(self.id)
        log.info("Delivering %d requests.", len(self._requests))
        with self._activities.showing(self._progress):
            for request in self._requests:
                await request.done.wait()
        return self._requests

    def formulas(self, shared: Counts) -> tuple[float, float]:
        """The lower bound and the uncoded peak, in bytes, on the servers that the plan had."""
        store, given = self._servers.store, (self._options or PlanOptions()).down
        down = self._first[0].down if self._first else self._down.union(given)
        # The bound must allow for every cache that anything came from.
        up = Network(tuple(sorted(down)), neighbours=tuple(Neighbour(int(k)) for k in shared))
        rows = {request.row.version: request.row_sizes for request in self._requests}
        asked, held = [], dict[Shard, Holding]()
        near = [neighbour.user for neighbour in up.neighbours]
        for request in (r for r in self._requests if r.file and up.reaches(store, r.file.home)):
            assert request.file is not None
            shard, user = request.file.shard, request.ticket.user
            holding = held.setdefault(shard, self._holdings.best(shard, user, near))
            asked.append(request.whole(has(holding.users, user)))
        cached = user_set(request.user for request in asked if request.cached)
        setting = store, rows, common_placement(held, cached), asked, up
        return lower_bound(*setting), uncoded_peak(*setting)

    def messages(self) -> list[Message]:
        """The messages of the first plan, with rows under their numbers rather than versions."""
        if not self._first:
            return []
        plan, asked, numbers = self._first
        sets = sum(leg.pattern.array.messages for leg in plan.legs.values())
        if sets > _MAX_LISTED_SETS:
            raise TooLargeError(
                f"Messages are listed for up to {_MAX_LISTED_SETS:,} sets of users."
            )
        legs = {
            key: replace(leg, spans=tuple(replace(s, row=numbers.get(s.row, 0)) for s in leg.spans))
            for key, leg in plan.legs.items()
        }
        return list(map(Message.model_validate, list_messages(replace(plan, legs=legs), asked)))

    def report(
        self, servers: dict[str, Traffic] | None = None, bound: float = 0, uncoded: float = 0
    ) -> DeliveryReport:
        """The report, given what the servers sent and the two `formulas`.

        Without `servers`, it is that of a delivery that is still under way.
        """
        largest = max(request.asked for request in self._requests)
        peak = max((traffic.payload_bytes for traffic in (servers or {}).values()), default=0)
        users: dict[str, UserReport] = {}
        asked: Counter[int] = Counter()
        for request in self._requests:
            user = request.ticket.user
            asked[user] += 1
            report = request.report(self._segment_log.contents.held[user])
            users[f"{user}#{asked[user]}" if asked[user] > 1 else str(user)] = report
        ended = max(request.ended for request in self._requests) if servers else time.monotonic()
        kernels = {node.heartbeat.kernel for node in self._nodes.known.values()} - {""}
        plan = self._first[0] if self._first else None
        return DeliveryReport(
            id=self.id,
            finished=servers is not None,
            scheme=plan.scheme if plan else self._options.scheme if self._options else _PLAIN,
            kernel="+".join(sorted(kernels)),
            peak_load=peak / max(largest, 1),
            lower_bound=bound / max(largest, 1),
            uncoded_load=uncoded / max(largest, 1),
            largest_file=largest,
            seconds=ended - self._began,
            planning_seconds=self._planning,
            servers=servers or {},
            users=users,
            notes=plan.notes if plan else {},
        )

    def _progress(self) -> Activity:
        total = sum(request.ticket.stop - request.ticket.start for request in self._requests)
        done = sum(bytes_done(request, self._nodes) for request in self._requests)
        return Activity(kind="delivery", done=done, total=total)


def bytes_done(request: OpenRequest, nodes: Nodes) -> int:
    """How much of a request has arrived, as of its user's last heartbeat."""
    total, node = request.ticket.stop - request.ticket.start, nodes.known[str(request.ticket.user)]
    return (
        total if request.done.is_set() else min(node.heartbeat.progress.get(request.id, 0), total)
    )
