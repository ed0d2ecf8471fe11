"""Routes for the tokens that can only read."""

from collections.abc import Sequence

from fastapi import APIRouter

from codedcache.tokens import reader_token
from codedcache.web.app import BETWEEN_NODES
from codedcache.wire.readers import Grants, NewReader, ReaderInfo, ReaderOrder
from codedcache_coordinator.records.readers import Readers


def reading_router(readers: Readers) -> APIRouter:
    """The routes that a site has too."""
    routes = APIRouter()

    @routes.get("/readers", tags=["readers"])
    async def list_readers() -> Sequence[ReaderInfo]:
        """The readers, without their tokens."""
        return readers.listed

    @routes.get("/grants", tags=[BETWEEN_NODES])
    async def list_grants(known: str = "") -> Grants:
        """What a user node needs to check readers' tokens, unless it is the `known` edition."""
        edition = readers.edition
        return Grants(edition=edition, listed=None if known == edition else readers.listed)

    return routes


def router(readers: Readers, token: str) -> APIRouter:
    routes = reading_router(readers)

    @routes.post("/readers", tags=["readers"])
    async def add_reader(order: ReaderOrder) -> NewReader:
        """Make a token that can only read, and only at user nodes."""
        grant = await readers.add(order)
        return NewReader(**dict(grant), token=reader_token(token, grant.name, grant.salt))

    @routes.delete("/readers/{name}", tags=["readers"], status_code=204)
    async def remove_reader(name: str) -> None:
        """End a reader's token, and its reads that are under way."""
        await readers.remove(name)

    return routes
