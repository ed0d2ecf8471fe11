"""A storage server's routes. The users' token is enough for what a site needs to fetch bytes."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Body, Depends, FastAPI, Query, Request, Response
from prometheus_client import CollectorRegistry
from xxhash import xxh3_64

from codedcache.checksums import checksum
from codedcache.coding import kernel
from codedcache.coding.store import MAX_DATA_SERVERS, MAX_MSR_DATA_SERVERS, Store
from codedcache.errors import DamageError, ForbiddenError, ShortageError, UnavailableError
from codedcache.limits import MAX_FILE_BYTES, MAX_JSON_BYTES
from codedcache.web.app import BINARY_BODY, create_app, json_response, read_body
from codedcache.web.chunks import in_chunks
from codedcache.web.logs import log, working_on
from codedcache.web.member import Member
from codedcache.web.rules import Rule
from codedcache.web.settings import MemberSettings
from codedcache.web.stalls import allow_pauses
from codedcache.web.transfers import (
    Work,
    add_part_route,
    add_transfer_routes,
    bundle_path,
    piece_path,
)
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import (
    CHECKSUM_HEADER,
    BuildOrder,
    Findings,
    Inventory,
    RebuildOrder,
    Receipt,
    ScrubOrder,
    SendJob,
    UpdateOrder,
)
from codedcache.wire.nodes import ADDRESSEE, JOB_PATTERN, MOST_REPORTED, JobId
from codedcache.wire.records import ObjectId, Size, StoredObject
from codedcache_server.building import Build, fold
from codedcache_server.jobs import Jobs
from codedcache_server.objects import CHUNK, Objects, Writer
from codedcache_server.record_routes import record_routes
from codedcache_server.records import Records

Settings = MemberSettings
_SCRUB_STEP = 2 * CHUNK
_RULES = (
    Rule("/v1/bundles/", ["GET"], users=True),
    Rule("/v1/pieces/", ["GET"], users=True),
    Rule("/v1/counts", ["GET"], users=True),
    Rule("/v1/jobs/", ["PUT"], users=True, limit=MAX_JSON_BYTES, bulky=True),
    Rule("/v1/uploads/", limit=MAX_FILE_BYTES, streamed=True),
    Rule("/v1/rows/", limit=MAX_FILE_BYTES, streamed=True),
    Rule("/v1/", limit=MAX_JSON_BYTES),
)


def build(settings: Settings, url: str) -> FastAPI:
    every = Store(MAX_DATA_SERVERS, 2)
    settings.name = every.names[every.index(settings.name)]

    holding, stamp = False, 0

    def state() -> dict[str, Any]:
        # A server that holds nothing may join any cluster.
        cluster = member.folder.cluster if records.newest or holding else None
        held = {"cluster": cluster, "newest": records.newest, "stamp": stamp}
        damaged = list(objects.damaged)[-MOST_REPORTED:]
        sent = {"sent": jobs.counts.delivered, "internal": jobs.counts.internal}
        sent["filled"] = jobs.counts.filled
        return held | sent | {"damaged": damaged, "kernel": kernel.path()}

    def look() -> tuple[bool, object]:
        return objects.any(), (objects.stamp(), records.stamp())

    async def keep_looking() -> None:
        nonlocal holding, stamp
        before: object = None
        while True:
            with suppress(ShortageError):
                holding, times = await member.disk.reading.run(look)
                before, stamp = times, stamp + (before not in (None, times))
            await asyncio.sleep(settings.heartbeat)

    member = Member(settings, "storage", settings.operator_secret, url, state)
    objects = Objects(settings.data_dir, settings.name)
    records = Records(settings.data_dir, objects.staging, settings.name)
    holding = objects.any()
    metrics = CollectorRegistry()
    jobs = Jobs(objects, member, metrics)
    app = create_app(
        f"server {settings.name}",
        settings.secret,
        running=partial(member.running, keep_looking),
        unready=member.unready,
        metrics=metrics,
        rules=_RULES,
        boot=member.boot,
    )

    async def bundle(request: Request) -> Response:
        """This server's messages for one slice of one leg of a plan. They never change."""
        job, leg, index = bundle_path(request)
        working_on(job)
        return await jobs.bundle(job, leg, index)

    async def piece(request: Request) -> Response:
        """The bytes of an object that the query describes. They never change."""
        work = Work.stated(request.headers)
        working_on(work.id or "-")
        return await jobs.piece(*piece_path(request), work, internal=request.scope["operator"])

    async def part(request: Request) -> Response:
        """This server's part of a slice that another server sums, given a SendJob."""
        job, leg, index = bundle_path(request)
        working_on(job)
        return await jobs.part(await read_body(request, SendJob), leg, index)

    add_transfer_routes(app, "/v1", bundle, piece)
    add_part_route(app, part)

    async def meant_for_us(request: Request) -> None:
        """This process may have taken over the address of one that the coordinator accepted."""
        name, boot, cluster, *_ = *request.headers.get(ADDRESSEE, "").split(" "), "", ""
        if name and boot != member.boot:
            raise UnavailableError(f"Node {name} does not answer: it has restarted.", node=name)
        if cluster and request.method == "POST":
            await member.confirm(cluster)

    object_routes = _object_routes(member, objects, jobs)
    for router in (_job_routes(jobs), object_routes, record_routes(member.disk, records)):
        app.include_router(router, prefix="/v1", dependencies=[Depends(meant_for_us)])
    return app


def _job_routes(jobs: Jobs) -> APIRouter:
    router = APIRouter(tags=["jobs"])

    @router.put("/jobs/{job}", status_code=204)
    async def open_job(job: JobId, request: Request) -> None:
        """Take a SendJob, whose plan is then served."""
        working_on(job)
        await jobs.open(job, await read_body(request, SendJob), len(await request.body()))

    @router.get("/counts")
    async def counts(work: Annotated[list[JobId], Query()]) -> list[Traffic]:
        """What has been sent for each of some recent deliveries, fills or heals."""
        for identifier, sent in zip(work, counted := jobs.counts.of(work), strict=True):
            working_on(identifier)
            log.info("Sent %d bytes of payload.", sent.payload_bytes)
        return counted

    return router


def _object_routes(member: Member, objects: Objects, jobs: Jobs) -> APIRouter:
    router, disk = APIRouter(tags=["objects"]), member.disk

    @router.get("/objects")
    async def inventory() -> Inventory:
        return await disk.reading.compute(
            lambda: Inventory(objects=objects.inventory(), unclaimed=objects.unclaimed())
        )

    # Not a PUT, which an HTTP client may repeat after it has used up part of the body.
    @router.post("/uploads/{identifier}", openapi_extra=BINARY_BODY, response_model=Receipt)
    async def upload(identifier: ObjectId, request: Request) -> Response:
        stored = StoredObject(id=identifier, size=int(request.headers.get("content-length", 0)))
        digest = xxh3_64()
        allow_pauses(request.scope)
        # The room is taken before the body is asked for, so a refusal costs the sender nothing.
        async with disk.writing.within(objects.writing(stored), stored.size) as step:
            async for chunk in in_chunks(request.stream(), CHUNK):
                digest.update(chunk)
                await step(partial(Writer.write, chunk=chunk))
        return json_response(Receipt(checksum=digest.digest()))

    @router.get("/objects/{identifier}", response_class=Response)
    async def read(
        identifier: ObjectId,
        size: Size,
        start: Size,
        stop: Size,
        home: Annotated[int | None, Query(alias="fold", ge=0, lt=MAX_MSR_DATA_SERVERS)] = None,
        job: Annotated[str | None, Query(pattern=JOB_PATTERN)] = None,
    ) -> Response:
        """Up to one chunk of verified bytes, folded over a home's bit if one is given."""
        part = StoredObject(id=identifier, size=size), start, min(stop, start + CHUNK)
        data = await disk.reading.compute(partial(objects.read, *part))
        body = (data if home is None else fold(np.frombuffer(data, np.uint8), home)).tobytes()
        return jobs.counted(job, body, {CHECKSUM_HEADER: checksum(body, start).hex()})

    async def run(identifier: str, order: BuildOrder, request: Request) -> None:
        if any(s.url not in (None, *member.servers.values()) for s in order.sources):
            await member.beat()
        if any(s.url not in (None, *member.servers.values()) for s in order.sources):
            raise ForbiddenError("A source is not one of this cluster's servers.")
        await Build(objects, member, identifier, order).run(request.is_disconnected)

    @router.post("/objects/{identifier}/update", status_code=204)
    async def update(identifier: ObjectId, order: UpdateOrder, request: Request) -> None:
        await run(identifier, order, request)

    @router.post("/objects/{identifier}/rebuild", status_code=204)
    async def rebuild(identifier: ObjectId, order: RebuildOrder, request: Request) -> None:
        await run(identifier, order, request)

    @router.post("/scrub")
    async def scrub(order: ScrubOrder, request: Request) -> Findings:
        """Read these objects, and say what is wrong with each damaged one."""
        damaged = {}
        for stored in order.objects:
            try:
                for start in range(0, max(stored.size, 1), _SCRUB_STEP):
                    began, check = time.monotonic(), objects.check
                    await disk.reading.compute(partial(check, stored, start, start + _SCRUB_STEP))
                    if order.upkeep:
                        await member.give_way(time.monotonic() - began)
                    if await request.is_disconnected():
                        raise UnavailableError("The coordinator went away during a scrub.")
            except DamageError as error:
                damaged[stored.id] = str(error)
        return Findings(damaged=damaged)

    @router.post("/discard", status_code=204)
    async def discard(identifiers: Annotated[list[ObjectId], Body()]) -> None:
        await disk.writing.compute(lambda: list(map(objects.discard, identifiers)))

    @router.post("/unclaimed", status_code=204)
    async def set_aside(identifiers: Annotated[list[ObjectId], Body()]) -> None:
        await disk.writing.compute(partial(objects.set_aside, identifiers))

    return router
