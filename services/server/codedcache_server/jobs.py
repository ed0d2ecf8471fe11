"""The plans that a server is serving, and the making of its bundles, parts and pieces."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from functools import partial

import numpy as np
from fastapi import Response
from prometheus_client import CollectorRegistry

from codedcache.checksums import checksum
from codedcache.coding.ndarrays import Bytes
from codedcache.errors import DamageError, NotFoundError, UnavailableError
from codedcache.execution.checks import check_objects, check_plan
from codedcache.execution.inputs import detached
from codedcache.execution.sending import Sender, contributors
from codedcache.limits import MAX_JSON_BYTES
from codedcache.plans.validation import require
from codedcache.web.counting import Counts
from codedcache.web.member import Member
from codedcache.web.peers import Body
from codedcache.web.pieces import admit_piece, admit_stripe
from codedcache.web.tasks import all_or_none
from codedcache.web.transfers import Work
from codedcache.wire.jobs import SendJob
from codedcache.wire.pieces import NamedPiece
from codedcache.wire.records import StoredObject
from codedcache_server.objects import Objects

_MOST_JOBS, _MOST_JOB_BYTES = 1024, MAX_JSON_BYTES
"""Past either, the plan that has been idle longest is forgotten, and its users ask again."""
_PART_WAITS = 0.5
"""An adder gives up on another server before the relay gives up on the adder, and names it."""


class Jobs:
    """The plans that a server has been given, by their ids.

    `Sender` makes each bundle or piece from verified blocks, and its bytes are counted as they are
    written to the socket. Where they are a sum, the other servers are asked for their parts.
    """

    def __init__(self, objects: Objects, member: Member, metrics: CollectorRegistry) -> None:
        self._objects, self._member, self._sender = objects, member, Sender()
        self._jobs: OrderedDict[str, tuple[SendJob, int]] = OrderedDict()
        self._job_bytes = 0
        self.counts = Counts(metrics)
        # One worker makes bundles in the order asked, and keeps one block of scratch memory.
        self._worker = member.disk.pool("read")

    async def open(self, identifier: str, job: SendJob, size: int) -> None:
        """Take a plan whose JSON has `size` bytes. One that is known already stays as it is."""
        await self._check(job)
        if identifier not in self._jobs:
            self._jobs[identifier] = job, size
            self._job_bytes += size
        while len(self._jobs) > _MOST_JOBS or self._job_bytes > _MOST_JOB_BYTES:
            self._job_bytes -= self._jobs.popitem(last=False)[1][1]

    async def bundle(self, identifier: str, leg: int, index: int) -> Response:
        if identifier not in self._jobs:
            raise NotFoundError(f"Server {self._objects.server} does not know plan {identifier}.")
        self._jobs.move_to_end(identifier)
        job, _ = self._jobs[identifier]
        plan, own = job.plan, partial(self._from_shards, job, leg, index)
        servers = contributors(plan, plan.store.index(self._objects.server), leg, index)
        if servers is None:
            return self.counts.response(await own(), job.deliveries, delivered=True)
        path, order = f"parts/{identifier}/{leg}/{index}", job.only(leg).model_dump_json().encode()
        parts = await self._gather(
            {
                server: own() if name == self._objects.server else self._ask(name, path, order)
                for server in servers
                for name in [plan.store.names[server]]
            }
        )
        body = await self._make(partial(self._sender.sum, plan, leg, index, parts))
        return self.counts.response(body, job.deliveries, delivered=True)

    async def part(self, job: SendJob, leg: int, index: int) -> Response:
        """This server's part of a summed slice. The adder brings the plan with it."""
        await self._check(job)
        body = await self._from_shards(job, leg, index)
        return self.counts.response(body, job.deliveries, delivered=True, internal=True)

    async def piece(self, identifier: str, query: str, work: Work, *, internal: bool) -> Response:
        """`internal` says that another server asks, in order to rebuild a piece from it."""
        named = await admit_piece(self._member, identifier, query)
        if named.piece.neighbour:
            raise NotFoundError(f"This piece is for user {named.piece.neighbour} to send.")
        body = await (self._rebuilt(named, work) if named.store else self._plain(named))
        sent, works = checksum(body, 0) if named.digest else body, [work.id] if work.id else []
        return self.counts.response(
            sent, works, delivered=not work.filling, filling=work.filling, internal=internal
        )

    def counted(self, identifier: str | None, body: bytes, headers: dict[str, str]) -> Response:
        works = [identifier] if identifier else []
        return self.counts.response(body, works, delivered=False, headers=headers)

    async def _check(self, job: SendJob) -> None:
        store = job.plan.store
        check_plan(job.plan)
        check_objects(job.plan.rows, job.objects)
        require(
            all(len(row) == store.servers for row in job.objects.values()), "a row is cut short"
        )
        store.index(self._objects.server)
        grids = (leg.pattern.grid(store) for leg in job.plan.legs.values())
        await admit_stripe(self._member, max((grid.stripe_bytes for grid in grids), default=0))

    async def _from_shards(self, job: SendJob, leg: int, index: int) -> memoryview:
        server = job.plan.store.index(self._objects.server)

        def read(row: int, start: int, stop: int) -> Bytes:
            try:
                return self._read(job.objects[row][server], start, stop)
            except DamageError as error:
                error.row = row
                raise

        return await self._make(partial(self._sender.bundle, job.plan, server, leg, index, read))

    async def _plain(self, named: NamedPiece) -> memoryview:
        read = partial(self._read, named.stored)
        return await self._make(partial(self._sender.piece, named.piece, read))

    async def _rebuilt(self, named: NamedPiece, work: Work) -> memoryview:
        """The piece of a home that is down or slow, from the same piece of each of its helpers."""
        piece, store = named.piece, named.store
        assert store is not None
        require(any(named.helping), "no helper has any bytes")

        async def helping(server: int, stored: StoredObject) -> memoryview:
            own, name = NamedPiece(piece.of_helper(server), stored), store.names[server]
            if name == self._objects.server:
                return await self._plain(own)
            return await self._ask(name, own.path, None, work)

        helpers = zip(piece.helpers, named.helping, strict=True)
        pieces = await self._gather({j: helping(j, stored) for j, stored in helpers if stored})
        return await self._make(partial(self._sender.rebuilt_piece, store, piece, pieces))

    async def _ask(self, name: str, path: str, body: Body, work: Work | None = None) -> memoryview:
        if name not in self._member.servers:
            await self._member.beat()
        if name not in self._member.servers:
            raise UnavailableError(f"Server {name} has not joined.", node=name)
        url, headers = f"{self._member.servers[name]}/v1/{path}", work.headers if work else None
        reply = await self._member.peers.request(
            "POST" if body else "GET", url, name, body=body, headers=headers, waits=_PART_WAITS
        )
        return await reply.read()

    @staticmethod
    async def _gather(parts: dict[int, Awaitable[memoryview]]) -> dict[int, Bytes]:
        bodies = await all_or_none(parts.values())
        return {j: np.frombuffer(body, np.uint8) for j, body in zip(parts, bodies, strict=True)}

    async def _make(self, make: Callable[[], Bytes]) -> memoryview:
        return await self._worker.compute(lambda: detached(make()))

    def _read(self, stored: StoredObject | None, start: int, stop: int) -> Bytes:
        return np.frombuffer(self._objects.read(stored, start, stop) if stored else b"", np.uint8)
