"""Placing new and changed rows, under the last placement's settings."""

from collections.abc import Callable

from codedcache.errors import CodedCacheError
from codedcache.execution.units import cache_bytes
from codedcache.planning.placing import scheme_of
from codedcache.web.clock import awake
from codedcache.web.logs import log
from codedcache.wire.api import PlacementOrder
from codedcache.wire.sites import Policy
from codedcache_coordinator.backoff import Backoff
from codedcache_coordinator.caching.placing import Placing
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog

_LONGEST_PAUSE = 600
"""The most seconds between two tries of a placement that keeps failing."""


class Renewing:
    """The duty to place again after the catalogue has changed.

    It waits until the catalogue has been still for `settle` seconds, so that a run of uploads is
    followed by one placement. It starts only while no request is `flowing`, since users are served
    uncached until their fills end.
    """

    def __init__(
        self,
        policy: Policy,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        placing: Placing,
        flowing: Callable[[], bool],
    ) -> None:
        self._policy, self._flowing = policy, flowing
        self._settle, self._catalogue, self._log = policy.settle, catalogue, segment_log
        self._placing, self._backoff = placing, Backoff(_LONGEST_PAUSE)
        self._problem: str | None = None
        nodes.on_join.append(lambda _: self._backoff.clear())

    @property
    def wanted(self) -> bool:
        """Whether the catalogue has changed since the placement."""
        catalogue = self._catalogue
        return bool(self._log.id and catalogue.slots and catalogue.version > self._log.version)

    @property
    def settled(self) -> bool:
        return awake() - self._catalogue.changed >= self._settle

    @property
    def problem(self) -> str | None:
        return self._problem if self.wanted else None

    def obstacle(self) -> str | None:
        """What placing must wait for, in the words of `status`."""
        if not self._policy.quiet:
            return "the quiet hours"
        if not self.settled:
            return "a still catalogue"
        return "a pause in the requests" if self._flowing() else None

    def current(self, order: PlacementOrder) -> PlacementOrder:
        """An earlier order, less the weights of files that have been deleted."""
        slots, resolve = self._catalogue.slots, self._catalogue.resolve
        weights = {name: w for name, w in order.weights.items() if resolve(name) in slots}
        return order.model_copy(update={"weights": weights})

    async def work(self) -> bool:
        """Place again if that is due. Returns whether it tried."""
        version = self._catalogue.version
        if not (self.wanted and not self.obstacle() and self._backoff.ready(version)):
            return False
        try:
            await self._placing.renew(self._order)
            self._problem = None
            self._backoff.clear()
            log.info("Placed the rows that had changed.")
        except CodedCacheError as error:
            self._problem = f"The changed rows cannot be placed. {error}"
            log.warning("%s", self._problem)
            self._backoff.fail(version)
        return True

    def _order(self) -> PlacementOrder:
        if order := self._log.order:
            return self.current(order)
        # All that is known of a placement of release 1 is how much of each disk it was allowed.
        placement = self._log.placement
        size = cache_bytes(self._catalogue.store, placement)
        return PlacementOrder(cache=size, users=self._log.users, scheme=scheme_of(placement))
