"""The operator's `place`: choosing a placement, making its entries, and waiting for the fills."""

import asyncio
import hashlib
import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from statistics import median_low

from codedcache.coding.pda import Listed
from codedcache.coding.placement import Pattern, Shard
from codedcache.errors import CodedCacheError, ConflictError, UnavailableError
from codedcache.learning.orders import (
    Growth,
    adopt,
    extend,
    ordered,
    retire,
    unseated,
    with_patterns,
)
from codedcache.planning.placing import cache_size, plan_placement, still_valid
from codedcache.wire.api import PlacementOrder, PlacementReport
from codedcache_coordinator.caching.batches import homes_of
from codedcache_coordinator.caching.describing import Descriptions
from codedcache_coordinator.caching.fills import Fills
from codedcache_coordinator.caching.sites import Site, Sites
from codedcache_coordinator.caching.weights import weights_by_place
from codedcache_coordinator.cluster.jobs import Job, new_id
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import Placed, SegmentLog

_LOOK_SECONDS = 0.02


class Placing:
    """Makes the ordered entries. One placement or renewal runs at a time."""

    def __init__(
        self,
        patience: float,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        sites: Sites,
        fills: Fills,
        servers: Servers,
        window: Callable[[], float],
    ) -> None:
        """`window` gives the seconds for which a read now waits for others to start with it."""
        self._patience, self._window, self._servers = patience, window, servers
        self._catalogue, self._store, self._log = catalogue, catalogue.store, segment_log
        self._nodes, self._sites, self._fills = nodes, sites, fills
        self._lock, descriptions = asyncio.Lock(), Descriptions(catalogue, segment_log)
        self.report, self.segments = descriptions.report, descriptions.segments

    async def place(self, order: PlacementOrder) -> PlacementReport:
        """Choose a placement, record it, and fill the caches. Users that fail are reported."""
        await self._expect(order.users or 1)
        async with self._lock:
            started, job = time.monotonic(), Job(self._servers)
            users = order.users or self._count_users()
            await self._choose(job, order, users)
            joined = self._nodes.users()
            expected = range(1, users + 1) if order.users or users > len(joined) else ()
            errors = await self._await_fills(
                {*expected, *joined} - set(map(int, self._nodes.retired))
            )
            servers = await job.served()
            # A restart that lost a user's entries would send it whole files until it is checked.
            await self._log.drain()
        for error in errors.values():
            if error.node in self._store.names:
                raise error
        missed = {str(user): str(error) for user, error in sorted(errors.items())}
        update = {"servers": servers, "missed": missed, "seconds": time.monotonic() - started}
        return (await self.report()).model_copy(update=update)

    async def renew(self) -> None:
        """Extend the placement to the rows that have changed. The users then follow it."""
        await self._expect(self._log.placed.users if self._log.placed else 0)
        async with self._lock:
            if (placed := self._log.placed) and self._catalogue.version > placed.version:
                await self._choose(None, self.current(placed.order), placed.users)
                self._fills.wake()

    def current(self, order: PlacementOrder) -> PlacementOrder:
        """An earlier order, less the weights of files that have been deleted."""
        slots, resolve = self._catalogue.slots, self._catalogue.resolve
        weights = {name: w for name, w in order.weights.items() if resolve(name) in slots}
        return order.model_copy(update={"weights": weights})

    def check(self, order: PlacementOrder) -> None:
        """Refuse an order that the catalogue rules out."""
        if not self._catalogue.slots:
            raise ConflictError("There are no files to place; store some with `codedcache put`.")
        for name in order.weights:
            self._catalogue.find(name)

    async def _expect(self, users: int) -> None:
        await self._servers.expect()
        await self._nodes.expect(map(str, range(1, users + 1)))

    def _count_users(self) -> int:
        """The users that have joined, and a few gaps that have opened in their numbers.

        Closing those would change every cache.
        """
        joined, before = self._nodes.users(), self._log.placed.users if self._log.placed else 0
        if not joined:
            raise ConflictError("No user has joined; start the users first.")
        return joined[-1] if joined[-1] <= before and joined[-1] < 2 * len(joined) else len(joined)

    async def _choose(self, job: Job | None, order: PlacementOrder, users: int) -> None:
        """Plan a placement and make its entries. With no `job`, the last one is renewed."""
        self.check(order)
        identifier = job.id if job else None
        catalogue, log, last = self._catalogue, self._log, self._log.placed
        version = catalogue.version
        rows = [
            catalogue.row_sizes[r.version]
            for _, r in sorted(catalogue.rows.items())
            if any(r.contents)
        ]
        sized = order.t is None and order.array is None
        if (cache := order.cache) is None and sized:
            cache = last.cache if last and not identifier else self._usual_cache()
        weights, coded, previous = self._weights(order.weights), self._window() > 0, log.placement
        choose = partial(plan_placement, cache=cache, t=order.t, array=order.array, coded=coded)
        choose = partial(choose, scheme=order.scheme, weights=weights, previous=unseated(previous))
        placement = await asyncio.to_thread(choose, self._store, rows, users)
        # With more servers down than there is parity, a file can come only from its home.
        if len(self._servers.down()) > self._store.parity:
            homes = (homes_of(self._store, layer) for layer in placement.layers)
            self._servers.require(set[int]().union(*homes), "Placement")
        await log.require_disk()
        budget = cache_size(self._store, rows, cache) if sized else 0
        weighted = sorted(
            (f.name, f.weight)
            for r in catalogue.rows.values()
            for f in r.files
            if f and f.weight != 1
        )
        basis = hashlib.sha256(repr((cache, order, users, weighted, coded)).encode()).hexdigest()
        same = last and (not identifier or (sized and last.basis == basis))
        in_use = {replace(one.pattern, seats=()): one.pattern for one in previous.layers if same}
        valid = still_valid(placement, catalogue.versions)
        placement = with_patterns(valid, lambda own: in_use.get(own) or self._seated(own))
        new = [file for file in log.contents.files.values() if last and file.row.id > last.version]
        growth = Growth(new, budget if sized else math.inf, self._sites.count, bool(identifier))
        if not (extended := bool(same) and extend(log.contents, placement, growth)):
            retire(log.contents, set(ordered(log.contents)) - adopt(log.contents, placement))
        placed = Placed(
            id=identifier or new_id(),
            users=users,
            version=version,
            order=order,
            basis=basis if identifier or not last else last.basis,
            cache=cache,
            budget=budget if sized else sum(entry.size for entry in ordered(log.contents)),
            newest=log.contents.newest,
        )
        for user in log.marks if not extended else ():
            log.look_again(user)
        log.replace(placed, anew=bool(identifier) and not extended)
        if job:
            # The users begin to fill while the log is being written.
            self._fills.count_under(job)
        await log.drain()

    def _usual_cache(self) -> int | None:
        """The median of what the users' owners let them cache, if most of them have said."""
        users = self._nodes.users()
        said = [k for k in users if self._nodes.known[str(k)].heartbeat.cache is not None]
        return median_low(map(self._sites.limit, said)) if 2 * len(said) > len(users) else None

    def _seated(self, pattern: Pattern) -> Pattern:
        """An operator's own array has a column for each user, and so is left as it is."""
        if isinstance(pattern.array, Listed):
            return pattern
        sites: dict[Site, list[int]] = defaultdict(list)
        for user in self._nodes.users():
            sites[self._sites.of(user)].append(user)
        seats = (site.caches.company.seated(pattern, users).seats for site, users in sites.items())
        return replace(pattern, seats=tuple(sorted(seat for own in seats for seat in own)))

    async def _await_fills(self, users: Collection[int]) -> dict[int, CodedCacheError]:
        """Returns why each user is not filled that has failed, or takes far longer than another."""
        began, errors = time.monotonic(), dict[int, CodedCacheError]()
        backlogs = {user: self._fills.hurry(user) for user in users}
        while waiting := [k for k in users if k not in errors and not self._log.filled(k)]:
            late = time.monotonic() - began - self._patience
            rate = max(backlog.rate for backlog in backlogs.values())
            for user in waiting:
                backlog = backlogs[user]
                if problem := self._nodes.problem(str(user)):
                    errors[user] = UnavailableError(f"User {user} is down. {problem}")
                elif backlog.error:
                    errors[user] = backlog.error
                elif backlog.course and backlog.dues and 0 < 2 * backlog.course.size < late * rate:
                    errors[user] = CodedCacheError(f"User {user} is slow, and is still filling.")
            await asyncio.sleep(_LOOK_SECONDS)
        return errors

    def _weights(self, given: dict[str, float]) -> dict[Shard, float]:
        rows, weights = self._catalogue.rows, weights_by_place(self._catalogue, given)
        return {Shard(rows[number].version, at): w for (number, at), w in weights.items()}
