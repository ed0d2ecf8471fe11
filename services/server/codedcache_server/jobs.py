"""The plans that a server is serving, and the count of what it has sent for each piece of work."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from fastapi import Response
from prometheus_client import CollectorRegistry, Counter
from starlette.types import Receive, Scope, Send

from codedcache.coding.arrays import Bytes
from codedcache.coding.checks import blaming_the_plan, check_plan
from codedcache.errors import DamageError, NotFoundError
from codedcache.limits import MAX_OPEN_REQUESTS
from codedcache.planning.sending import Sender
from codedcache.web.app import BINARY
from codedcache.web.serving import bytes_written
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import SendJob
from codedcache.wire.pieces import parse_piece
from codedcache.wire.records import StoredObject
from codedcache_server.objects import Objects

_MAX_JOBS = 256
"""Past this, the plan that has been idle longest is forgotten, and its users ask again."""
_MAX_COUNTS = 2 * MAX_OPEN_REQUESTS
_BUNDLE_HEADERS = {"Cache-Control": "public, max-age=3600, immutable", "Accept-Ranges": "bytes"}


class Jobs:
    """Makes bundles and pieces, and counts their bytes as they are written to the socket."""

    def __init__(self, objects: Objects, metrics: CollectorRegistry) -> None:
        self._objects, self._sender = objects, Sender()
        self._jobs: OrderedDict[str, SendJob] = OrderedDict()
        self._counts: OrderedDict[str, Traffic] = OrderedDict()
        """By delivery, placement or heal."""
        self.delivered = 0
        """The payload of all deliveries."""
        # One worker makes bundles in the order asked, and keeps one block of scratch memory.
        self._worker = ThreadPoolExecutor(1)
        self._payload = Counter("codedcache_payload_bytes", "Payload sent.", registry=metrics)
        self._wire = Counter("codedcache_wire_bytes", "Payload and HTTP sent.", registry=metrics)

    def open(self, identifier: str, job: SendJob) -> None:
        check_plan(job.plan)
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
        return self._counts.pop(identifier, Traffic())

    async def bundle(self, identifier: str, leg: int, index: int) -> Response:
        job = self._jobs.get(identifier)
        if job is None:
            raise NotFoundError(f"Server {self._objects.server} does not know plan {identifier}.")
        self._jobs.move_to_end(identifier)
        server, read = job.plan.store.index(self._objects.server), partial(self._read_row, job)
        count = partial(self._count, job.deliveries or [identifier], bool(job.deliveries))
        body = await self._make(partial(self._sender.bundle, job.plan, server, leg, index, read))
        return _CountedResponse(body, _BUNDLE_HEADERS, count)

    async def piece(self, name: str, first: int, last: int, delivery: str | None) -> Response:
        piece, stored = parse_piece(name, first, last)
        body = await self._make(partial(self._sender.piece, piece, partial(self._read, stored)))
        count = partial(self._count, [delivery] if delivery else [], True)
        return _CountedResponse(body, _BUNDLE_HEADERS, count)

    def counted(self, identifier: str | None, body: bytes, headers: dict[str, str]) -> Response:
        count = partial(self._count, [identifier] if identifier else [], False)
        return _CountedResponse(body, headers, count)

    async def _make(self, make: Callable[[], Bytes]) -> bytes:
        def copied() -> bytes:
            with blaming_the_plan():
                return make().tobytes()

        return await asyncio.get_running_loop().run_in_executor(self._worker, copied)

    def _count(self, works: Collection[str], delivered: bool, payload: int, wire: int) -> None:
        self._payload.inc(payload)
        self._wire.inc(wire)
        self.delivered += payload if delivered else 0
        sent = Traffic(payload_bytes=payload, wire_bytes=wire)
        for identifier in works:
            self._counts.setdefault(identifier, Traffic()).add(sent)
            self._counts.move_to_end(identifier)
        while len(self._counts) > _MAX_COUNTS:
            self._counts.popitem(last=False)

    def _read(self, stored: StoredObject | None, start: int, stop: int) -> Bytes:
        return np.frombuffer(self._objects.read(stored, start, stop) if stored else b"", np.uint8)

    def _read_row(self, job: SendJob, row: int, start: int, stop: int) -> Bytes:
        try:
            return self._read(job.objects[row], start, stop)
        except DamageError as error:
            error.row = row
            raise


class _CountedResponse(Response):
    def __init__(self, body: bytes, headers: dict[str, str], count: partial[None]) -> None:
        super().__init__(body, headers=headers, media_type=BINARY)
        self._count = count

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        before = bytes_written(scope)
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        head = bytes_written(scope)
        await send({"type": "http.response.body", "body": self.body})
        self._count(bytes_written(scope) - head, bytes_written(scope) - before)
