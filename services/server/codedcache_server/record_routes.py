"""The routes by which the coordinator writes and reads a server's records of rows."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from codedcache.web.app import read_body
from codedcache.web.disk_watch import Disk
from codedcache.wire.records import RowRecord
from codedcache_server.records import Records


def record_routes(disk: Disk, records: Records) -> APIRouter:
    router = APIRouter(tags=["rows"])

    @router.get("/rows")
    async def versions(verified: bool = False) -> dict[int, int]:
        """The version of each row on record; if `verified`, only of the records that are sound."""
        return await disk.reading.compute(partial(records.versions, verified=verified))

    @router.get("/rows/{number}", response_model=RowRecord)
    async def read(number: Annotated[int, Path(ge=1)]) -> Response:
        content = await disk.reading.compute(partial(records.read, number))
        return Response(content, media_type="application/json")

    @router.post("/rows", status_code=204)
    async def write(request: Request) -> None:
        """Keep a RowRecord."""
        await disk.writing.run(partial(records.write, await read_body(request, RowRecord)))

    return router
