"""Choosing the placement, and noticing which users must fill their caches."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from codedcache.coding.placement import Layer, Shard
from codedcache.errors import CodedCacheError, ConflictError, NotFoundError
from codedcache.execution.units import layer_bytes
from codedcache.planning.placing import plan_placement, still_valid
from codedcache.plans.senders import hold_profile
from codedcache.web.logs import log
from codedcache.wire import api
from codedcache.wire.api import LayerInfo, PlacementOrder, PlacementReport, Traffic
from codedcache.wire.nodes import Heartbeat
from codedcache_coordinator.backoff import Backoff
from codedcache_coordinator.caching.fills import Fills, homes_of
from codedcache_coordinator.cluster.jobs import new_id
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.segment_log import SegmentLog

_REFILL_SECONDS = 0.25
"""How often it looks for users whose caches need filling."""
_LONGEST_PAUSE = 60
"""The most seconds between two tries for a user whose fills fail."""


class Placing:
    """Chooses the placement, and keeps every user's cache filled with it.

    Caches are filled after each new placement, and whenever a user joins or loses part of its own.
    One placement or refill runs at a time.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        neighbours: Neighbours,
        fills: Fills,
        servers: Servers,
        window: Callable[[], float],
    ) -> None:
        """`window` gives the seconds for which a read now waits for others to start with it."""
        self._window, self._servers = window, servers
        self._catalogue, self._store, self._log = catalogue, catalogue.store, segment_log
        self._nodes, self._neighbours, self._fills = nodes, neighbours, fills
        self._lock, self._backoff = asyncio.Lock(), Backoff(_LONGEST_PAUSE)
        self._unchecked: set[int] = set()
        """Users that have restarted, and may have come back with less than they had."""
        self.problems: dict[str, str] = {}
        """By user, why its cache could not be refilled, until a fill succeeds."""
        self._troubled: set[str] = set()
        """The user nodes whose last heartbeat reported trouble."""
        self._layers: tuple[str | None, list[LayerInfo]] = None, []
        """A placement's id and the description of its layers, which is slow to work out."""
        nodes.on_join.append(self._joined)
        nodes.on_beat.append(self._hear)

    async def place(self, order: PlacementOrder) -> PlacementReport:
        """Choose a placement, record it, and fill the caches. Users that fail are reported."""
        await self._expect(order.users or 1)
        users = order.users or max(self._nodes.users(), default=0)
        if not users:
            raise ConflictError("No user has joined; start the users first.")
        async with self._lock:
            return await self._place(order.model_copy(update={"users": users}), upkeep=False)

    async def renew(self, order: Callable[[], PlacementOrder]) -> None:
        """Place again if rows have changed, giving way to requests.

        `order` is called only once no other placement is under way, since that may replace it.
        """
        await self._expect(self._log.users)
        async with self._lock:
            if self._catalogue.version > self._log.version:
                await self._place(order(), upkeep=True)

    def check(self, order: PlacementOrder) -> None:
        """Refuse an order that the catalogue rules out."""
        if not self._catalogue.slots:
            raise ConflictError("There are no files to place; store some with `codedcache put`.")
        for name in order.weights:
            self._catalogue.find(name)

    async def _expect(self, users: int) -> None:
        await self._servers.expect()
        await self._nodes.expect(map(str, range(1, users + 1)))

    async def _place(self, order: PlacementOrder, *, upkeep: bool) -> PlacementReport:
        started, users = time.monotonic(), order.users or 1
        self.check(order)
        catalogue, version = self._catalogue, self._catalogue.version
        rows = [row for _, row in sorted(catalogue.rows.items()) if any(row.files)]
        choose = partial(
            plan_placement,
            self._store,
            [catalogue.row_sizes[row.version] for row in rows],
            users,
            cache=order.cache,
            t=order.t,
            array=order.array,
            scheme=order.scheme,
            weights=self._weights(order.weights),
            previous=self._log.placement,
            coded=self._window() > 0,
        )
        placement = await asyncio.to_thread(choose)
        # With more servers down than there is parity, a file can come only from its home.
        if len(self._servers.down()) > self._store.parity:
            self._servers.require(homes_of(placement), "Placement")
        await self._log.replace(new_id(), order, version, placement)
        everyone = sorted(
            {*range(1, users + 1), *self._nodes.users()} - set(map(int, self._nodes.retired))
        )
        servers, errors = await self._fill(everyone, upkeep=upkeep)
        # A restart that lost a user's holding would send it whole files until it is checked again.
        await self._log.drain()
        for error in errors.values():
            if error.node in self._store.names:
                raise error
        missed = {str(user): str(error) for user, error in errors.items()}
        update = {"servers": servers, "missed": missed, "seconds": time.monotonic() - started}
        return (await self.report()).model_copy(update=update)

    async def report(self) -> PlacementReport:
        if self._log.id is None:
            raise NotFoundError("Nothing has been placed yet; run `codedcache place`.")
        identifier, placement = self._log.id, self._log.placement
        if self._layers[0] != identifier:
            infos = await asyncio.to_thread(list, map(self._layer_info, placement.layers))
            self._layers = identifier, infos
        rows = self._catalogue.rows.values()
        return PlacementReport(
            id=identifier,
            users=self._log.users,
            layers=self._layers[1],
            cache_bytes={
                str(k): held for k, held in sorted(self._log.holdings.items()) if held is not None
            },
            stale_rows=sum(row.version > self._log.version and any(row.files) for row in rows),
        )

    def segments(self, user: int) -> list[api.SegmentLog]:
        """What the log says that a user holds."""
        versions = self._catalogue.versions
        return [
            api.SegmentLog(
                layer=self._layer_info(layer),
                segments=(
                    np.flatnonzero(layer.pattern.held_by(layer.pattern.profile_of(user))) + 1
                ).tolist(),
                rows={
                    str(versions[s.row].number): (s.start, s.start + s.length) for s in layer.spans
                },
            )
            for layer in still_valid(self._log.placement, versions).layers
            if self._log.holds(user)
        ]

    async def run(self) -> None:
        """Keep refilling the caches of the users that need it."""
        while True:
            await asyncio.sleep(_REFILL_SECONDS)
            async with self._lock:
                if not (users := self._users_to_refill()):
                    continue
                try:
                    _, errors = await self._fill(users, upkeep=False)
                except CodedCacheError as error:
                    errors = dict.fromkeys(users, error)
            for user in users:
                if user in errors:
                    problem = f"User {user} could not refill its cache: {errors[user]}"
                    log.warning("%s", problem)
                    self.problems[str(user)] = problem
                    self._backoff.fail(user)
                else:
                    self._backoff.forget(user)

    def _users_to_refill(self) -> list[int]:
        """The users to fill next: those that are up, need it, and have somewhere to fill from."""
        nodes, doubtful = self._nodes, self._unchecked.union(self._neighbours.distrusted)
        wanting = [
            user
            for user in (nodes.users() if self._log.id else ())
            if nodes.up(str(user))
            and (user in doubtful or not self._log.holds(user))
            and self._backoff.ready(user)
        ]
        # Those that seem to have kept their caches are checked first, and can then lend.
        kept = (user for user in wanting if nodes.known[str(user)].heartbeat.cluster)
        if checks := list(filter(self._log.holds, kept)):
            return checks
        if not wanting or len(down := self._servers.down()) <= self._store.parity:
            return wanting
        if down.isdisjoint(homes_of(self._log.placement)):
            return wanting
        # The servers cannot send it all, so only users whose neighbours have the rest can fill.
        patterns = [layer.pattern for layer in self._log.placement.layers if layer.pattern.t]
        return [
            user
            for user, near in self._fills.lenders(wanting).items()
            if all(hold_profile(p, p.profile_of(user), dict(near)) for p in patterns)
        ]

    async def _fill(
        self, users: list[int], *, upkeep: bool
    ) -> tuple[dict[str, Traffic], dict[int, CodedCacheError]]:
        self._unchecked.difference_update(users)
        each_user = sum(layer.cache_bytes for layer in (await self.report()).layers)
        traffic, errors = await self._fills.fill(users, each_user, upkeep=upkeep)
        for user in set(users) - errors.keys():
            self.problems.pop(str(user), None)
        return traffic, errors

    def _joined(self, name: str) -> None:
        self._backoff.clear()
        if self._nodes.known[name].heartbeat.role == "user":
            self._unchecked.add(int(name))

    def _hear(self, heartbeat: Heartbeat) -> None:
        """A user whose disk is well again is tried at once."""
        if heartbeat.role == "user" and heartbeat.trouble:
            self._troubled.add(heartbeat.name)
        elif heartbeat.role == "user" and heartbeat.name in self._troubled:
            self._troubled.remove(heartbeat.name)
            self._backoff.clear()

    def _weights(self, given: dict[str, float]) -> dict[Shard, float]:
        """Each file's weight: the one that is given for its name, or else its own."""
        by_slot = {self._catalogue.find(name): weight for name, weight in given.items()}
        return {
            Shard(row.version, position): by_slot.get(Slot(row.number, position), file.weight)
            for row in self._catalogue.rows.values()
            for position, file in enumerate(row.files)
            if file
        }

    def _layer_info(self, layer: Layer) -> LayerInfo:
        pattern = layer.pattern
        return LayerInfo(
            kind=pattern.kind,
            array=pattern.array.name,
            profiles=pattern.profiles,
            t=pattern.t,
            segments=pattern.segments,
            rows=len(layer.spans),
            cache_bytes=layer_bytes(self._store, layer),
        )
