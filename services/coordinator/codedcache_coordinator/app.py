"""The coordinator put together: each part is constructed here, and handed what it uses.

These are the half that keeps the store. `serving` has the half that serves users.
"""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from fastapi import FastAPI
from prometheus_client import CollectorRegistry, Gauge

from codedcache.errors import UsageError
from codedcache.web.app import create_app
from codedcache.web.background import Background
from codedcache.web.disk_watch import Disk
from codedcache.web.folder import Folder
from codedcache.wire.api import NodeStatus, PinStatus, Status
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.remedies import COORDINATOR
from codedcache.wire.versions import PROTOCOL
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.admission import Admission
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.status import describe, status
from codedcache_coordinator.dashboard import pages
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.routes import RULES, files, members, operating, pins, placement, readers
from codedcache_coordinator.routes import sites as site_routes
from codedcache_coordinator.serving import Serving
from codedcache_coordinator.settings import Settings
from codedcache_coordinator.sites.feeds import Feeds
from codedcache_coordinator.sites.metrics import SiteGauges
from codedcache_coordinator.sites.placing import PlacingEverywhere
from codedcache_coordinator.sites.register import Sites
from codedcache_coordinator.storing.changes import Changes
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.measuring import measured
from codedcache_coordinator.storing.own_servers import OwnServers
from codedcache_coordinator.storing.protection import Protection
from codedcache_coordinator.storing.recovery import recover
from codedcache_coordinator.storing.repair import Repair
from codedcache_coordinator.storing.sharing import Sharing
from codedcache_coordinator.storing.unclaimed import Unclaimed
from codedcache_coordinator.storing.uploads import Uploads
from codedcache_coordinator.upkeep.healing import Healing
from codedcache_coordinator.upkeep.loop import Upkeep
from codedcache_coordinator.upkeep.scrubbing import Scrubbing

__all__ = ["Settings", "build"]


def build(settings: Settings, url: str) -> FastAPI:
    """The coordinator's service. Its own `url` is not needed, since it reports to nobody."""
    metrics = CollectorRegistry()
    background, activities = Background(), Activities()

    folder = Folder(settings.data_dir, COORDINATOR, COORDINATOR)
    disk = Disk(settings.data_dir, COORDINATOR, settings.patience)
    database = Database(settings.data_dir / "catalogue.sqlite", settings.store, disk)
    # It has more data servers than the settings say, if the store has grown.
    store = database.store
    catalogue = Catalogue(database, store)
    admission = Admission(database, catalogue)
    nodes = Nodes(settings, admission, catalogue, background)
    protection = Protection(catalogue, nodes)
    unclaimed = Unclaimed(database, catalogue, nodes)
    janitor = Janitor(catalogue, nodes, protection, unclaimed, watchful=settings.upkeep == "on")
    folder.join(nodes.cluster)

    changes = Changes(catalogue, nodes, janitor, protection)
    sharing = Sharing(catalogue, nodes, protection)
    uploads = Uploads(catalogue, nodes, janitor, changes, sharing, database.pool, background)
    repair = Repair(catalogue, nodes, janitor, protection, activities)

    servers, policy = OwnServers(nodes, protection, janitor), settings.policy
    shared = database, catalogue, nodes, servers, activities, background, metrics
    serving = Serving(policy, settings.window, settings.patience, *shared)
    sites = Sites(settings.patience, database, catalogue, servers)
    placing = PlacingEverywhere(database, nodes, serving.placing, sites)
    orders = (
        lambda: serving.deliveries.window,
        lambda: placing.latest,
        serving.pins,
        serving.readers,
    )
    serving.usage.reported = sites.counts
    feeds = Feeds(policy, sites, catalogue, nodes, servers, protection, *orders)
    metrics.register(SiteGauges(sites.statuses))

    healing = Healing(catalogue, nodes, protection, repair, activities, metrics)
    scrubbing = Scrubbing(
        settings.scrub_days, database, catalogue, nodes, janitor, repair, activities, metrics
    )

    async def informed() -> None:
        await nodes.expect(store.names)
        await janitor.informed()

    def own_problem() -> str | None:
        return disk.problem() or background.problem()

    duties = repair, healing, scrubbing, serving.renewing
    upkeep = Upkeep(settings, serving.requests.flowing, informed, *duties, unclaimed)

    def describe_server(server: int, name: str) -> NodeStatus:
        count = len(protection.unsound(server))
        remedy = "upkeep heals them" if policy.upkeep else f"run `codedcache heal {name}`"
        unsound = f"{count} of its shards are damaged or missing; {remedy}." if count else None
        notes = unsound, janitor.problems.get(name) or scrubbing.problems.get(name)
        return describe(nodes, name, "storage", catalogue.stored_bytes[server], notes)

    def pin_statuses() -> list[PinStatus]:
        return sites.least_arrived(serving.sites.pin_statuses(), own=bool(nodes.users()))

    def describe_cluster() -> Status:
        described = list(map(describe_server, range(store.servers), store.names)), serving.users()
        answer = status(catalogue, nodes, activities, *described, own_problem(), sites.statuses())
        answer.short_rows, answer.upkeep = protection.short_rows(), upkeep.status()
        answer.pins, answer.placed = pin_statuses(), bool(serving.segment_log.placed)
        return answer

    def troubled() -> int:
        """How many processes report trouble. One with several users counts once."""
        beats = {
            id(node): node.heartbeat for name, node in nodes.known.items() if nodes.fresh(name)
        }
        return sum(map(bool, [own_problem(), *(beat.trouble for beat in beats.values())]))

    gauges: dict[str, tuple[str, Callable[[], float]]] = {
        "files": ("Files in the catalogue.", lambda: len(catalogue.slots)),
        "servers_down": ("Storage servers down.", lambda: len(nodes.down())),
        "short_rows": ("Rows that are short of protection.", protection.short_rows),
        "troubled_nodes": ("Nodes with a sick disk or another shortage.", troubled),
        "last_scrub_seconds": ("When the oldest scrub ended.", lambda: scrubbing.last or 0),
        "placement_outdated": ("1 if rows have changed since.", lambda: serving.renewing.wanted),
    }
    for name, (meaning, read) in gauges.items():
        Gauge(f"codedcache_{name}", meaning, registry=metrics).set_function(read)

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        for loop in (disk.run, janitor.run, uploads.freeing.run, sites.run, *serving.loops):
            background.keep(loop)
        if settings.upkeep == "on":
            background.keep(upkeep.run)
        yield
        await background.stop()
        nodes.close()
        # Only the disk's watch can end the last writes if the disk hangs.
        background.keep(disk.run)
        await serving.save()
        await database.close()
        await background.stop()
        folder.release()

    def unready() -> str | None:
        down = [store.names[server] for server in sorted(nodes.down())]
        return f"These servers are down: {', '.join(down)}." if len(down) > store.parity else None

    app = create_app(
        "coordinator",
        settings.operator_secret,
        running=running,
        unready=unready,
        metrics=metrics,
        rules=RULES,
    )
    for router in (
        files.router(catalogue, serving.usage, uploads, partial(measured, settings.data_dir, disk)),
        placement.router(serving.placing, placing),
        pins.router(serving.pins, pin_statuses),
        readers.router(serving.readers, settings.operator_secret),
        members.router(database, admission, nodes, serving.segment_log, sites),
        operating.router(
            janitor,
            repair,
            status=describe_cluster,
            recover=partial(recover, catalogue, nodes, janitor, folder, disk),
        ),
        *serving.routers(app, _vet, upkeep.busy),
        site_routes.router(sites, feeds),
    ):
        app.include_router(router, prefix="/v1")
    app.include_router(pages.router)
    return app


def _vet(beat: Heartbeat) -> None:
    if beat.role == "user" and not beat.relay and beat.protocol == PROTOCOL:
        raise UsageError(
            "--relay (CODEDCACHE_RELAY) is needed, since this coordinator is the origin's and has "
            "no relay of its own; or give --coordinator the URL of a `serve site`."
        )
