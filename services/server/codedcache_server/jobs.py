"""The plans that a server is serving, and the making of its bundles and pieces."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial

import numpy as np
from fastapi import Response
from prometheus_client import CollectorRegistry

from codedcache.checksums import checksum
from codedcache.coding.ndarrays import Bytes
from codedcache.errors import DamageError, NotFoundError
from codedcache.execution.checks import check_objects, check_plan
from codedcache.execution.sending import Sender
from codedcache.web.bundles import Work
from codedcache.web.counting import Counts
from codedcache.web.member import Member
from codedcache.web.pieces import admit_piece
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import SendJob
from codedcache.wire.records import StoredObject
from codedcache_server.objects import Objects

_MAX_JOBS = 256
"""Past this, the plan that has been idle longest is forgotten, and its users ask again."""


class Jobs:
    """The plans that a server has been given, by their ids.

    `Sender` makes each bundle or piece from verified blocks, and its bytes are counted as they are
    written to the socket.
    """

    def __init__(self, objects: Objects, member: Member, metrics: CollectorRegistry) -> None:
        self._objects, self._member, self._sender = objects, member, Sender()
        self._jobs: OrderedDict[str, SendJob] = OrderedDict()
        self.counts = Counts(metrics)
        # One worker makes bundles in the order asked, and keeps one block of scratch memory.
        self._worker = member.disk.pool("read")

    def open(self, identifier: str, job: SendJob) -> None:
        check_plan(job.plan)
        check_objects(job.plan.rows, job.objects)
        job.plan.store.index(self._objects.server)
        self._jobs[identifier] = job
        if len(self._jobs) > _MAX_JOBS:
            self._jobs.popitem(last=False)

    def close(self, identifier: str) -> Traffic:
        """End a delivery, placement or heal, and forget the plans that only it still needed."""
        self._jobs.pop(identifier, None)
        for name, job in list(self._jobs.items()):
            if identifier in job.deliveries:
                job.deliveries.remove(identifier)
                if not job.deliveries:
                    del self._jobs[name]
        return self.counts.by_work.pop(identifier, Traffic())

    async def bundle(self, identifier: str, leg: int, index: int) -> Response:
        job = self._jobs.get(identifier)
        if job is None:
            raise NotFoundError(f"Server {self._objects.server} does not know plan {identifier}.")
        self._jobs.move_to_end(identifier)
        server, read = job.plan.store.index(self._objects.server), partial(self._read_row, job)
        works, delivered = list(job.deliveries or [identifier]), bool(job.deliveries)
        body = await self._make(partial(self._sender.bundle, job.plan, server, leg, index, read))
        return self.counts.response(body, works, delivered=delivered)

    async def piece(self, name: str, first: int, last: int, work: Work) -> Response:
        piece, stored, digest = await admit_piece(self._member, name, first, last)
        if piece.neighbour:
            raise NotFoundError(f"This piece is for user {piece.neighbour} to send.")
        body = await self._make(partial(self._sender.piece, piece, partial(self._read, stored)))
        body, works = checksum(body, 0) if digest else body, [work.id] if work.id else []
        return self.counts.response(body, works, delivered=not work.filling)

    def counted(self, identifier: str | None, body: bytes, headers: dict[str, str]) -> Response:
        works = [identifier] if identifier else []
        return self.counts.response(body, works, delivered=False, headers=headers)

    async def _make(self, make: Callable[[], Bytes]) -> bytes:
        return await self._worker.compute(lambda: make().tobytes())

    def _read(self, stored: StoredObject | None, start: int, stop: int) -> Bytes:
        return np.frombuffer(self._objects.read(stored, start, stop) if stored else b"", np.uint8)

    def _read_row(self, job: SendJob, row: int, start: int, stop: int) -> Bytes:
        try:
            return self._read(job.objects[row], start, stop)
        except DamageError as error:
            error.row = row
            raise
