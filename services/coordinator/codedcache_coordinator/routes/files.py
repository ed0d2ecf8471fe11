"""Routes that list, store and delete files."""

from fastapi import APIRouter, Request

from codedcache.web.app import BINARY_BODY, OPERATOR
from codedcache.wire import api
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.storing.uploads import Uploads


def router(catalogue: Catalogue, uploads: Uploads) -> APIRouter:
    routes = APIRouter(tags=["files"])

    @routes.get("/files")
    async def list_files() -> list[api.FileInfo]:
        return catalogue.listing()

    @routes.get("/files/{name:name}")
    async def describe_file(name: str) -> api.FileInfo:
        """A file's entry. Its bytes come from a user node, at /files/NAME."""
        return catalogue.info(catalogue.find(name))

    @routes.put("/files/{name:name}", dependencies=OPERATOR, openapi_extra=BINARY_BODY)
    async def put_file(name: str, request: Request, weight: api.Weight = 1) -> api.FileInfo:
        """Store or replace a file. The answer comes once it and its parity are synced."""
        size = int(request.headers.get("content-length", 0))
        return await uploads.put(name, size, weight, request.stream())

    @routes.delete("/files/{name:name}", dependencies=OPERATOR, status_code=204)
    async def delete_file(name: str) -> None:
        await uploads.remove(name)

    return routes
