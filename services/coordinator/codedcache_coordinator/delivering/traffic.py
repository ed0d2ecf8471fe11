"""What is flowing now, and what has been saved: for the dashboard and the metrics."""

import time
from functools import partial
from itertools import islice
from statistics import median

from prometheus_client import CollectorRegistry, Gauge

from codedcache.scheduling.states import State
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.traffic import LISTED_REQUESTS, OpenRequestInfo, TrafficReport
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.conditions import ConditionsWatch
from codedcache_coordinator.delivering.delivery import bytes_done
from codedcache_coordinator.delivering.ledger import Ledger
from codedcache_coordinator.delivering.open_requests import OpenRequests


class TrafficWatch:
    """The source of the traffic report. It feeds the ledger with the counts in the heartbeats."""

    def __init__(
        self,
        nodes: Nodes,
        requests: OpenRequests,
        conditions: ConditionsWatch,
        ledger: Ledger,
        metrics: CollectorRegistry,
    ) -> None:
        self._nodes, self._requests = nodes, requests
        self._conditions, self._ledger = conditions, ledger
        self._users: dict[str, Heartbeat] = {}
        """The last heartbeat of each user node, since its counts are running totals."""
        nodes.on_beat.append(self._hear)
        gauge = partial(Gauge, registry=metrics)
        opened = gauge("codedcache_open_requests", "Requests that have not ended.", ["state"])
        for state in State:
            opened.labels(state).set_function(partial(self._count, state))
        speeds = gauge("codedcache_link_speed_bytes", "A second; 0 if unknown.", ["server"])
        for name in nodes.names:
            speeds.labels(name).set_function(partial(self._speed, name))

    def report(self, seconds: float) -> TrafficReport:
        now = time.monotonic()
        oldest = [
            OpenRequestInfo(
                user=request.ticket.user,
                file=request.ticket.file.name,
                state=request.state,
                done_bytes=bytes_done(request, self._nodes),
                total_bytes=request.ticket.stop - request.ticket.start,
                seconds=now - request.began,
            )
            for request in islice(self._requests.reads(), LISTED_REQUESTS)
        ]
        count = sum(1 for _ in self._requests.reads())
        return self._ledger.report(seconds, oldest, count, self._conditions.speeds())

    def _count(self, state: State) -> int:
        return sum(request.state == state for request in self._requests.reads())

    def _speed(self, server: str) -> float:
        return self._conditions.speeds()[server][0] or 0

    def _hear(self, beat: Heartbeat) -> None:
        if beat.role == "storage":
            self._ledger.sent(beat.name, beat.boot, beat.sent)
            self._ledger.filled(beat.name, beat.boot, beat.filled)
        elif beat.role == "user":
            self._ledger.shared(beat.name, beat.boot, beat.sent, beat.share)
            # What a node did before this coordinator first heard from it is not counted.
            last, self._users[beat.name] = self._users.get(beat.name, beat), beat
            served, waited = (last.served, last.waited) if last.boot == beat.boot else (0, 0)
            if (beat.served, beat.waited) > (served, waited):
                asked = beat.served - served
                speeds = [speed for speed, _ in self._conditions.speeds().values() if speed]
                plain = asked / median(speeds) if speeds else None
                self._ledger.served(asked, max(beat.waited - waited, 0), plain)
