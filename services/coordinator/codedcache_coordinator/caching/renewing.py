"""Placing new and changed rows, under the last placement's settings."""

from codedcache.errors import CodedCacheError
from codedcache.web.clock import awake
from codedcache.web.logs import log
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
    followed by one placement.
    """

    def __init__(
        self,
        policy: Policy,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        placing: Placing,
    ) -> None:
        self._policy = policy
        self._settle, self._catalogue, self._log = policy.settle, catalogue, segment_log
        self._placing, self._backoff = placing, Backoff(_LONGEST_PAUSE)
        self._problem: str | None = None
        nodes.on_join.append(lambda _: self._backoff.clear())

    @property
    def wanted(self) -> bool:
        """Whether the catalogue has changed since the placement."""
        catalogue, placed = self._catalogue, self._log.placed
        return bool(placed and catalogue.slots and catalogue.version > placed.version)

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
        return None if self.settled else "a still catalogue"

    async def work(self) -> bool:
        """Place again if that is due. Returns whether it tried."""
        version = self._catalogue.version
        if not (self.wanted and not self.obstacle() and self._backoff.ready(version)):
            return False
        try:
            await self._placing.renew()
            self._problem = None
            self._backoff.clear()
            log.info("Placed the rows that had changed.")
        except CodedCacheError as error:
            self._problem = f"The changed rows cannot be placed. {error}"
            log.warning("%s", self._problem)
            self._backoff.fail(version)
        return True
