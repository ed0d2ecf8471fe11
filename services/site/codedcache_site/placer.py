"""Carrying out the origin's `place` for a site's own users, and placing again after changes."""

import asyncio
from collections.abc import Callable

from codedcache.errors import CodedCacheError, UsageError
from codedcache.web.clock import awake
from codedcache.web.logs import log
from codedcache.wire.problems import Problem
from codedcache.wire.sites import Placed, PlaceOrder
from codedcache_coordinator.backoff import Backoff
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.database import setting_facts
from codedcache_coordinator.serving import Serving
from codedcache_site.copy import Copy
from codedcache_site.origin import Origin

_FACT = "placed"
"""The id of the last order that has been carried out."""
_LOOK_SECONDS = 0.05
_JOINING_SECONDS = 3
"""An order that is older than a user waits this long, so that it plans for those who follow too."""
_LONGEST_PAUSE = 60


class Placer:
    """Follows the order in the origin's state. `on_placed` is called when there is an outcome."""

    def __init__(
        self,
        origin: Origin,
        copy: Copy,
        nodes: Nodes,
        serving: Serving,
        on_placed: Callable[[], object],
    ) -> None:
        self._origin, self._copy, self._serving, self._on_placed = origin, copy, serving, on_placed
        self._done: str | None = copy.database.load_fact(_FACT)
        self._outcome = Placed(id=self._done) if self._done else None
        self._backoff, self._joined = Backoff(_LONGEST_PAUSE), awake()
        nodes.on_join.append(self._hear_of_user)

    async def outcome(self) -> Placed | None:
        """How the last order went, with the caches as they are now."""
        if not self._outcome or self._outcome.problem or not self._serving.segment_log.placed:
            return self._outcome
        report = await self._serving.placing.report()
        if first := self._outcome.report:
            report.servers, report.seconds = first.servers, first.seconds
            report.missed = {
                k: why for k, why in first.missed.items() if k not in report.cache_bytes
            }
        return Placed(id=self._outcome.id, report=report)

    async def run(self) -> None:
        order, following = None, False
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            state = self._copy.state
            last, order = order, state.placing if state else None
            if order != last and following:
                # It has only just been given, and so is for the users that are here now.
                self._joined = 0
            if not ((following := not self._origin.cut_off) and state):
                continue
            if order and order.id != self._done:
                if awake() - self._joined > _JOINING_SECONDS and self._backoff.ready(order.id):
                    await self._place(order)
            elif state.policy.upkeep:
                await self._serving.renewing.work()

    async def _place(self, placing: PlaceOrder) -> None:
        try:
            report = await self._serving.placing.place(self._serving.placing.current(placing.order))
            await self._copy.database.try_commit(setting_facts({_FACT: placing.id}))
            self._done, self._outcome = placing.id, Placed(id=placing.id, report=report)
        except CodedCacheError as error:
            log.warning("The origin's placement cannot be carried out. %s", error)
            self._outcome = Placed(id=placing.id, problem=Problem.of(error))
            self._backoff.fail(placing.id)
            if isinstance(error, UsageError):
                self._done = placing.id
        self._on_placed()

    def _hear_of_user(self, _: str) -> None:
        self._joined = awake()
        self._backoff.clear()
