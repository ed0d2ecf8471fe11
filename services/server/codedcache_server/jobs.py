"""The plans that a server is serving, and the count of what it has sent for each."""

import asyncio
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from fastapi import Response
from prometheus_client import CollectorRegistry, Counter
from starlette.types import Receive, Scope, Send

from codedcache.coding.arrays import Bytes
from codedcache.coding.checks import blaming_the_plan, check_plan
from codedcache.errors import CodedCacheError, DamageError, NotFoundError
from codedcache.planning.sending import Sender
from codedcache.web.app import BINARY
from codedcache.web.serving import bytes_written
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import SendJob
from codedcache_server.objects import Objects

_MAX_JOBS = 256
"""Past this, the job that has been idle longest is forgotten, and its users ask again."""


@dataclass
class _Job:
    sender: Sender | None
    traffic: Traffic = field(default_factory=Traffic)


class Jobs:
    def __init__(self, objects: Objects, metrics: CollectorRegistry) -> None:
        self._objects = objects
        self._jobs: OrderedDict[str, _Job] = OrderedDict()
        self._ready: dict[tuple[str, int, int], bytes] = {}
        """The opening bundle of the newest plan, until it is asked for."""
        # One worker makes bundles in the order asked, and keeps one block of scratch memory.
        self._worker = ThreadPoolExecutor(1)
        self._payload = Counter("codedcache_payload_bytes", "Payload sent.", registry=metrics)
        self._wire = Counter("codedcache_wire_bytes", "Payload and HTTP sent.", registry=metrics)

    async def open(self, identifier: str, job: SendJob | None) -> None:
        """Start counting under `identifier`, and serve the job's bundles if there is one."""
        sender = None
        if job:
            check_plan(job.plan)
            server = job.plan.store.index(self._objects.server)
            sender = Sender(job.plan, server, partial(self._read, job))
        self._jobs[identifier] = _Job(sender)
        if len(self._jobs) > _MAX_JOBS:
            self._jobs.popitem(last=False)
        if job and server in job.plan.openers:
            # Should this fail, the request for the bundle fails in the same way and says so.
            with suppress(CodedCacheError), blaming_the_plan():
                first = job.plan.opening
                self._ready = {(identifier, *first): await self.bundle(identifier, *first)}

    def close(self, identifier: str) -> Traffic:
        job = self._jobs.pop(identifier, None)
        self._ready = {key: made for key, made in self._ready.items() if key[0] != identifier}
        return job.traffic if job else Traffic(complete=False)

    async def bundle(self, identifier: str, leg: int, stripe: int) -> bytes:
        job = self._jobs.get(identifier)
        if job is None or job.sender is None:
            raise NotFoundError(f"Server {self._objects.server} does not know plan {identifier}.")
        self._jobs.move_to_end(identifier)
        if made := self._ready.pop((identifier, leg, stripe), None):
            return made
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._worker, _bundle, job.sender, leg, stripe)

    def counted(self, identifier: str | None, body: bytes, headers: dict[str, str]) -> Response:
        job = self._jobs.get(identifier or "")
        return _CountedResponse(body, headers, partial(self._count, job))

    def _count(self, job: _Job | None, payload: int, wire: int) -> None:
        self._payload.inc(payload)
        self._wire.inc(wire)
        if job:
            job.traffic.add(Traffic(payload_bytes=payload, wire_bytes=wire))

    def _read(self, job: SendJob, row: int, start: int, stop: int) -> Bytes:
        stored = job.objects[row]
        try:
            return np.frombuffer(
                self._objects.read(stored, start, stop) if stored else b"", np.uint8
            )
        except DamageError as error:
            error.row = row
            raise


def _bundle(sender: Sender, leg: int, stripe: int) -> bytes:
    with blaming_the_plan():
        return sender.bundle(leg, stripe).tobytes()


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
