"""The routes by which the coordinator writes and reads a server's records of rows."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import ValidationError

from codedcache.errors import UsageError
from codedcache.web.app import BINARY_BODY
from codedcache.web.chunks import in_chunks
from codedcache.web.disk_watch import Disk
from codedcache.wire.records import RowRecord
from codedcache_server.objects import CHUNK
from codedcache_server.records import Records, RecordWriter, split_head

RowNumber = Annotated[int, Path(ge=1)]


def record_routes(disk: Disk, records: Records) -> APIRouter:
    router = APIRouter(tags=["rows"])

    @router.get("/rows")
    async def versions(verified: bool = False) -> dict[int, int]:
        """The version of each row on record; if `verified`, only of the records that are sound."""
        return await disk.reading.compute(partial(records.versions, verified=verified))

    @router.get("/rows/{number}", response_model=RowRecord)
    async def read(number: RowNumber, position: Annotated[int, Query(ge=0)] = 0) -> Response:
        """The page of a record that begins with the file at `position`."""
        content = await disk.reading.compute(partial(records.page, number, position))
        return Response(content, media_type="application/json")

    @router.post("/rows/{number}", status_code=204, openapi_extra=BINARY_BODY)
    async def write(number: RowNumber, request: Request) -> None:
        """Keep a whole RowRecord, which is written to disk as it comes."""
        chunks = in_chunks(request.stream(), CHUNK)
        chunk = await anext(chunks, b"")
        try:
            head, _ = split_head(chunk, "The record")
        except ValidationError:
            head = None
        if not head or head.row.number != number:
            raise UsageError(f"The body is not a record of row {number}.")
        async with disk.writing.within(records.writing(head), head.record_bytes()) as step:
            while chunk:
                await step(partial(RecordWriter.write, chunk=chunk))
                chunk = await anext(chunks, b"")

    return router
