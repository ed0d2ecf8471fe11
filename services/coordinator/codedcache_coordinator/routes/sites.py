"""Routes that only `serve site` calls. They are not part of the public API."""

from typing import Annotated

from fastapi import APIRouter
from fastapi.responses import StreamingResponse
from pydantic import BeforeValidator

from codedcache.web.app import BETWEEN_NODES
from codedcache.wire.sites import Following, SiteName, SiteReport
from codedcache.wire.versions import understood
from codedcache_coordinator.routes.between_nodes import Feed
from codedcache_coordinator.sites.feeds import Feeds
from codedcache_coordinator.sites.register import Sites


def router(sites: Sites, feeds: Feeds) -> APIRouter:
    routes = APIRouter(tags=[BETWEEN_NODES])

    @routes.post("/sites/{site}/feed", response_class=StreamingResponse)
    async def feed(
        site: SiteName, following: Annotated[Following, BeforeValidator(understood)]
    ) -> StreamingResponse:
        """A site's feed: a line of JSON for each change of the catalogue or the origin's state."""
        return Feed(feeds.feed(sites.admit(site, following), following))

    @routes.post("/sites/{site}/report")
    async def report(site: SiteName, body: SiteReport) -> bool:
        """Say how a site is doing, and renew its lease. False asks it for all its counts."""
        return sites.hear(site, body)

    return routes
