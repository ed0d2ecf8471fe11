"""The routes by which the coordinator writes and reads a server's records of rows."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response

from codedcache.web.app import BINARY_BODY
from codedcache.web.chunks import in_cuts
from codedcache.web.disk_watch import Disk
from codedcache.wire.paths import parse_listed
from codedcache.wire.records import RowRecord, Serial, Size
from codedcache_server.objects import CHUNK
from codedcache_server.records import Records, RecordWriter
from codedcache_server.writing import sync_in_steps

RowNumber = Annotated[int, Path(ge=1)]


def record_routes(disk: Disk, records: Records) -> APIRouter:
    router = APIRouter(tags=["rows"])

    @router.get("/rows")
    async def revisions(verified: bool = False) -> dict[int, int]:
        """The revision of each row on record; if `verified`, only of the records that are sound."""
        return await disk.reading.compute(partial(records.revisions, verified=verified))

    @router.get("/rows/{number}", response_model=RowRecord)
    async def read(number: RowNumber, position: Annotated[int, Query(ge=0)] = 0) -> Response:
        """The page of a record that begins with the file at `position`."""
        content = await disk.reading.compute(partial(records.page, number, position))
        return Response(content, media_type="application/json")

    @router.post("/rows/{listed}", status_code=204, openapi_extra=BINARY_BODY)
    async def write(listed: str, request: Request) -> None:
        """Keep whole RowRecords, listed as NUMBER.LENGTH. They are written to disk as they come."""
        stated = parse_listed(listed, Serial, Size)
        lengths = [length for _, length in stated]
        async with disk.writing.within(records.writing(stated), sum(lengths)) as step:
            async for cuts in in_cuts(request.stream(), lengths, CHUNK):
                await step(partial(RecordWriter.write, cuts=cuts))
            if stated[1:]:
                await sync_in_steps(step)

    return router
