"""Filling the users' caches, on request and whenever a user joins or loses part of its cache."""

import asyncio
import time
from functools import partial

import numpy as np

from codedcache.coding.placement import Layer, Placement, Shard
from codedcache.errors import CodedCacheError, ConflictError, NotFoundError, UnavailableError
from codedcache.planning.caches import fill_plan, layer_bytes
from codedcache.planning.placing import plan_placement, still_valid
from codedcache.web.logs import log, working_on
from codedcache.web.tasks import each
from codedcache.wire import api
from codedcache.wire.api import (
    Activity,
    LayerInfo,
    PlacementOrder,
    PlacementReport,
    Traffic,
)
from codedcache.wire.jobs import FillJob
from codedcache.wire.nodes import CacheState
from codedcache.wire.problems import parse_answer
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.jobs import ServerJob, new_id, offer_plan
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.storing.janitor import Janitor

_REFILL_SECONDS = 0.25
_LONGEST_PAUSE = 60


class Placing:
    """The keeper of the users' caches: it chooses a placement, and has each user fetch its part.

    One placement or refill runs at a time.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        segment_log: SegmentLog,
        nodes: Nodes,
        janitor: Janitor,
        activities: Activities,
    ) -> None:
        self._catalogue, self._store, self._log = catalogue, catalogue.store, segment_log
        self._nodes, self._janitor, self._activities = nodes, janitor, activities
        self._lock = asyncio.Lock()
        self._jobs: dict[str, FillJob] = {}
        self._unchecked: set[int] = set()
        """Users that have restarted, and may have come back with less than they had."""
        self._layers: tuple[str | None, list[LayerInfo]] = None, []
        self._failures: dict[int, tuple[float, float]] = {}
        """By user, when its last refill failed and how long to wait before the next."""
        nodes.on_join.append(self._joined)

    async def place(self, order: PlacementOrder) -> PlacementReport:
        started = time.monotonic()
        await self._nodes.expect([*self._store.names, *map(str, range(1, (order.users or 1) + 1))])
        users = order.users or max(self._nodes.users(), default=0)
        if not users:
            raise ConflictError("No user has joined; start the users first.")
        async with self._lock:
            if not self._catalogue.slots:
                raise ConflictError(
                    "There are no files to place; store some with `codedcache put`."
                )
            catalogue, version = self._catalogue, self._catalogue.version
            rows = [row for _, row in sorted(catalogue.rows.items()) if any(row.files)]
            choose = partial(
                plan_placement,
                self._store,
                [catalogue.shapes[row.version] for row in rows],
                users,
                cache=order.cache,
                t=order.t,
                scheme=order.scheme,
                weights=self._weights(order.weights),
                previous=self._log.placement,
            )
            placement = await asyncio.to_thread(choose)
            self._nodes.require(self._homes(placement), "Placement")
            self._log.replace(new_id(), users, version, placement)
            servers, errors = await self._fill(sorted({*range(1, users + 1), *self._nodes.users()}))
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

    def job(self, identifier: str, user: int) -> FillJob:
        if identifier not in self._jobs:
            raise NotFoundError(f"No placement {identifier} is under way.")
        # Units of changed rows may serve the next placement, so only a new placement drops them.
        return self._jobs[identifier].model_copy(update={"prune": user not in self._log.holdings})

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_REFILL_SECONDS)
            async with self._lock:
                if not (users := self._users_to_refill()):
                    continue
                try:
                    _, errors = await self._fill(users)
                except CodedCacheError as error:
                    errors = dict.fromkeys(users, error)
            for user in users:
                _, pause = self._failures.pop(user, (0, _REFILL_SECONDS))
                if user in errors:
                    log.warning("User %d could not refill its cache: %s", user, errors[user])
                    self._failures[user] = time.monotonic(), min(2 * pause, _LONGEST_PAUSE)

    def _users_to_refill(self) -> list[int]:
        nodes = self._nodes
        wanting = [
            user
            for user in (nodes.users() if self._log.id else ())
            if nodes.up(str(user))
            and (user in self._unchecked or not self._log.holds(user))
            and sum(self._failures.get(user, ())) < time.monotonic()
        ]
        return (
            wanting if wanting and nodes.down().isdisjoint(self._homes(self._log.placement)) else []
        )

    async def _fill(
        self, users: list[int]
    ) -> tuple[dict[str, Traffic], dict[int, CodedCacheError]]:
        placement = still_valid(self._log.placement, self._catalogue.versions)
        rows = {span.row for layer in placement.layers for span in layer.spans}
        objects = {row: self._catalogue.versions[row].objects for row in rows}
        job = ServerJob(self._nodes)
        working_on(job.id)
        finished: set[int] = set()

        async def fill_one(user: int) -> None:
            if problem := self._nodes.problem(str(user)):
                raise UnavailableError(f"User {user} is down. {problem}")
            self._unchecked.discard(user)
            path = f"/users/{user}/fills/{job.id}"
            try:
                reply = await self._nodes.call(str(user), "POST", path, long=True)
                state = parse_answer(CacheState, reply, str(user))
            except CodedCacheError:
                if self._log.holds(user):
                    self._log.note(user, None)
                raise
            self._log.note(user, state.cache_bytes)
            finished.add(user)

        def progress() -> Activity:
            each_user = sum(layer.cache_bytes for layer in self._layers[1])
            beats = (self._nodes.known.get(str(user)) for user in users)
            done = sum(
                each_user
                if user in finished
                else node.heartbeat.progress.get(f"{job.id}/{user}", 0)
                for user, node in zip(users, beats, strict=True)
                if node
            )
            return Activity(kind="placement", done=done, total=each_user * len(users))

        held = (stored for shards in objects.values() for stored in shards)
        with self._janitor.holding(held), self._activities.showing(progress):
            await self.report()
            self._jobs[job.id] = FillJob(
                store=self._store, placement=placement, objects=objects, prune=False
            )
            try:
                plan = fill_plan(self._store, placement)
                job.involve(homes := self._homes(placement))
                for error in (await offer_plan(self._nodes, job.id, homes, plan, objects)).values():
                    raise error
                errors = await each(map(fill_one, users))
            finally:
                del self._jobs[job.id]
                servers = await job.close()
        return servers, {user: error for user, error in zip(users, errors, strict=True) if error}

    def _joined(self, name: str) -> None:
        self._failures.clear()
        if name.isdigit():
            self._unchecked.add(int(name))

    def _homes(self, placement: Placement) -> set[int]:
        spans = (span for layer in placement.layers if layer.pattern.t for span in layer.spans)
        return {home for span in spans for home, size in enumerate(span.sizes) if size}

    def _weights(self, given: dict[str, float]) -> dict[Shard, float]:
        for name in given:
            self._catalogue.find(name)
        return {
            Shard(row.version, position): given.get(file.name, file.weight)
            for row in self._catalogue.rows.values()
            for position, file in enumerate(row.files)
            if file
        }

    def _layer_info(self, layer: Layer) -> LayerInfo:
        pattern = layer.pattern
        return LayerInfo(
            kind=pattern.kind,
            profiles=pattern.profiles,
            t=pattern.t,
            segments=pattern.segments,
            rows=len(layer.spans),
            cache_bytes=layer_bytes(self._store, layer),
        )
