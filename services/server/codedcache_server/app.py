"""A storage server's routes. The users' token is enough for what a site needs to fetch bytes."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, FastAPI, Query, Request, Response
from prometheus_client import CollectorRegistry
from xxhash import xxh3_64

from codedcache.checksums import checksum
from codedcache.coding import kernel
from codedcache.coding.store import MAX_DATA_SERVERS, MAX_MSR_DATA_SERVERS, Store
from codedcache.errors import (
    DamageError,
    ForbiddenError,
    ShortageError,
    TooLargeError,
    UnavailableError,
)
from codedcache.limits import MAX_FILE_BYTES, MAX_JSON_BYTES
from codedcache.web.app import BINARY_BODY, create_app, json_response, read_body
from codedcache.web.chunks import in_cuts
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
    UpdateOrders,
)
from codedcache.wire.nodes import ADDRESSEE, JOB_PATTERN, MOST_REPORTED, JobId
from codedcache.wire.paths import parse_listed
from codedcache.wire.records import ObjectId, Size, StoredObject
from codedcache_server.jobs import Jobs
from codedcache_server.objects import CHUNK, Objects
from codedcache_server.rebuilding import Rebuild
from codedcache_server.record_routes import record_routes
from codedcache_server.records import Records
from codedcache_server.sources import Part, Sources, read_parts
from codedcache_server.updating import update
from codedcache_server.writing import writing_objects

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

    async def hand_over() -> None:
        await member.sign_off()
        await app.gate.callers.nodes_done(settings.heartbeat)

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
        hand_over=hand_over,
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
    @router.post("/uploads/{listed}", openapi_extra=BINARY_BODY, response_model=Receipt)
    async def upload(listed: str, request: Request) -> Response:
        """Keep objects, which are listed as ID.SIZE, and lie end to end in the body."""
        wanted = [StoredObject(id=i, size=size) for i, size in parse_listed(listed, ObjectId, Size)]
        digest = xxh3_64()
        allow_pauses(request.scope)
        # The room is taken before the body is asked for, so a refusal costs the sender nothing.
        async with writing_objects(disk, objects, wanted) as write:
            async for cuts in in_cuts(request.stream(), [own.size for own in wanted], CHUNK):
                for cut in cuts:
                    digest.update(cut.data)
                await write(*(cut.data for cut in cuts))
        return json_response(Receipt(checksum=digest.digest()))

    @router.get("/objects/{listed}", response_class=Response)
    async def read(
        listed: str,
        home: Annotated[int | None, Query(alias="fold", ge=0, lt=MAX_MSR_DATA_SERVERS)] = None,
        job: Annotated[str | None, Query(pattern=JOB_PATTERN)] = None,
    ) -> Response:
        """Verified ranges of objects, listed as ID.SIZE.START.STOP, up to two chunks in all.

        They are folded over a home's bit if one is given.
        """
        items = parse_listed(listed, ObjectId, Size, Size, Size)
        parts = [Part(StoredObject(id=i, size=size), *bounds) for i, size, *bounds in items]
        if sum(part.length for part in parts) > 2 * CHUNK:
            raise TooLargeError(f"One call reads at most {2 * CHUNK:,} bytes.")
        body = b"".join(await disk.reading.compute(partial(read_parts, objects, parts, home)))
        return jobs.counted(job, body, {CHECKSUM_HEADER: checksum(body, parts[0].start).hex()})

    async def sources_of(orders: Sequence[BuildOrder]) -> Sources:
        urls = {source.url for order in orders for source in order.sources}
        if urls - {None, *member.servers.values()}:
            await member.beat()
        if urls - {None, *member.servers.values()}:
            raise ForbiddenError("A source is not one of this cluster's servers.")
        return Sources(objects, member, orders)

    @router.post("/objects/update", status_code=204)
    async def update_parities(request: Request) -> None:
        """Take UpdateOrders."""
        orders = (await read_body(request, UpdateOrders)).orders
        await update(objects, member, await sources_of(orders), orders, request.is_disconnected)

    @router.post("/objects/{identifier}/rebuild", status_code=204)
    async def rebuild(identifier: ObjectId, order: RebuildOrder, request: Request) -> None:
        sources = await sources_of([order])
        await Rebuild(objects, member, sources, identifier, order).run(request.is_disconnected)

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
