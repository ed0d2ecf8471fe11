"""Routes that change who belongs to the cluster."""

from dataclasses import asdict
from functools import partial

from fastapi import APIRouter, Request, Response

from codedcache.errors import NotFoundError
from codedcache.wire import api
from codedcache_coordinator.cluster.admission import Admission
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.records.growth import grown, write_growth
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.sites.register import Sites


def router(
    database: Database, admission: Admission, nodes: Nodes, segment_log: SegmentLog, sites: Sites
) -> APIRouter:
    routes = APIRouter(tags=["members"])

    @routes.delete("/users/{user}", status_code=204)
    async def retire_user(user: api.UserNumber) -> None:
        """Retire a user, so that it is not listed, filled or served. Other caches stay valid."""
        if str(user) not in nodes.known and user > (
            segment_log.placed.users if segment_log.placed else 0
        ):
            raise NotFoundError(f"There is no user {user}; `codedcache status` lists the users.")
        await admission.set_retired(str(user), True)
        segment_log.doubt(user)

    @routes.put("/users/{user}", status_code=204)
    async def restore_user(user: api.UserNumber) -> None:
        """Take a retired user back."""
        await admission.set_retired(str(user), False)

    @routes.delete("/sites/{site}", status_code=204)
    async def forget_site(site: str) -> None:
        """Stop listing a site that is gone for good. One that is still running joins again."""
        sites.forget(site)

    @routes.put("/servers/{server}")
    async def add_server(server: str, request: Request, response: Response) -> api.StoreInfo:
        """Grow a raid store of whole files by the data server with the next free letter.

        The coordinator then restarts. Readers that are streaming a file carry on afterwards.
        """
        larger = grown(database.store, server)
        await database.seal(partial(write_growth, larger))
        response.headers["Connection"] = "close"
        request.app.state.start_anew()
        return api.StoreInfo(**asdict(larger))

    return routes
