"""A site's routes: those of the relay, and those of the coordinator that users may call."""

from fastapi import APIRouter, Depends, FastAPI
from prometheus_client import CollectorRegistry

from codedcache.errors import UnavailableError, UsageError
from codedcache.tokens import user_token
from codedcache.web.app import create_app
from codedcache.web.rules import Rule
from codedcache.wire.api import Status
from codedcache.wire.nodes import Heartbeat
from codedcache_coordinator.dashboard import pages
from codedcache_coordinator.routes import RULES, files, pins, placement, readers
from codedcache_site.site import Settings, Site

__all__ = ["Settings", "build"]

_RULES = (
    *(rule for rule in RULES if rule.users),
    Rule(
        "/v1/",
        ["PUT", "POST", "PATCH", "DELETE"],
        refusal="A site only serves its users; make this change at the origin's coordinator.",
    ),
)


def build(settings: Settings, url: str) -> FastAPI:
    metrics = CollectorRegistry()
    site = Site(settings, url, metrics)
    serving = site.serving

    def unready() -> str | None:
        if site.copy.whole:
            return None
        return f"This site has no copy of the catalogue yet. {site.origin.fault}"

    async def ready() -> None:
        if reason := unready():
            raise UnavailableError(reason, node="coordinator")

    app = create_app(
        f"site {settings.name}",
        user_token(settings.secret),
        running=site.running,
        unready=unready,
        metrics=metrics,
        rules=_RULES,
        boot=site.origin.boot,
    )
    site.origin.start_anew = lambda: app.state.start_anew()
    site.relay.add_routes(app)
    operating = APIRouter(tags=["operating"])

    @operating.get("/status")
    async def describe_site() -> Status:
        """The site's users, the servers as it sees them, and whether it is cut off."""
        return site.status()

    for router in (
        files.reading_router(site.copy.catalogue, serving.usage),
        pins.reading_router(serving.sites.pin_statuses),
        readers.reading_router(serving.readers),
        placement.router(serving.placing, serving.placing),
        *serving.routers(app, _vet, serving.requests.flowing),
    ):
        app.include_router(router, prefix="/v1", dependencies=[Depends(ready)])
    app.include_router(operating, prefix="/v1")
    app.include_router(pages.router)
    return app


def _vet(beat: Heartbeat) -> None:
    if beat.role != "user":
        raise UsageError(
            "Only users join a site; give this node the origin's URL as --coordinator."
        )
    # A site has one relay, by whatever name its users call it.
    beat.relay = ""
