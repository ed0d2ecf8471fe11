"""The coordinator put together: each part is constructed here, and handed what it uses."""

from collections import ChainMap
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from fastapi import FastAPI
from prometheus_client import CollectorRegistry, Gauge

from codedcache.web.app import create_app
from codedcache.web.background import Background
from codedcache.web.disk_watch import Disk
from codedcache.web.folder import Folder
from codedcache.web.member import COORDINATOR
from codedcache_coordinator.caching.fills import Fills
from codedcache_coordinator.caching.placing import Placing
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.admission import Admission
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.status import status
from codedcache_coordinator.dashboard import pages
from codedcache_coordinator.delivering.blame import Blame
from codedcache_coordinator.delivering.conditions import ConditionsWatch
from codedcache_coordinator.delivering.deliveries import Deliveries
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.ledger import Ledger
from codedcache_coordinator.delivering.open_requests import OpenRequests
from codedcache_coordinator.delivering.reports import Reports
from codedcache_coordinator.delivering.request import OpenRequest
from codedcache_coordinator.delivering.rounds import Rounds
from codedcache_coordinator.delivering.traffic import TrafficWatch
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.routes import RULES, between_nodes, files, members, operating, placement
from codedcache_coordinator.routes import deliveries as delivery_routes
from codedcache_coordinator.settings import Settings
from codedcache_coordinator.storing.changes import Changes
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.measuring import measured
from codedcache_coordinator.storing.protection import Protection
from codedcache_coordinator.storing.recovery import recover
from codedcache_coordinator.storing.repair import Repair
from codedcache_coordinator.storing.unclaimed import Unclaimed
from codedcache_coordinator.storing.uploads import Uploads
from codedcache_coordinator.upkeep.healing import Healing
from codedcache_coordinator.upkeep.loop import Upkeep
from codedcache_coordinator.upkeep.renewing import Renewing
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
    catalogue, segment_log = Catalogue(database, store), SegmentLog(database)
    admission = Admission(database, catalogue)
    nodes = Nodes(settings, admission, catalogue, background)
    neighbours, protection = Neighbours(segment_log, nodes), Protection(catalogue, nodes)
    unclaimed = Unclaimed(database, catalogue, nodes)
    janitor = Janitor(catalogue, nodes, protection, unclaimed, watchful=settings.upkeep == "on")
    folder.join(nodes.cluster)

    changes = Changes(catalogue, nodes, janitor, protection)
    uploads = Uploads(catalogue, nodes, janitor, changes, database.pool, background)
    repair = Repair(catalogue, nodes, janitor, protection, activities)
    fills = Fills(catalogue, segment_log, nodes, neighbours, janitor, protection, activities)
    conditions = ConditionsWatch(settings, catalogue, segment_log, nodes, neighbours)
    requests = OpenRequests(settings.patience, nodes)
    rounds = Rounds(catalogue, nodes, requests, conditions.now, background)
    ledger = Ledger(store.names, metrics)
    reports = Reports(database, ledger.ended, metrics)
    traffic = TrafficWatch(nodes, requests, conditions, ledger, metrics)
    blame = Blame(segment_log, neighbours, protection)
    deliveries = Deliveries(
        settings.window,
        catalogue,
        segment_log,
        nodes,
        requests,
        reports,
        background,
        new_request=partial(OpenRequest, catalogue, janitor, protection, blame, rounds.tell),
        new_delivery=partial(Delivery, store, segment_log, nodes, activities),
    )
    placing = Placing(catalogue, segment_log, nodes, neighbours, fills, lambda: deliveries.window)

    healing = Healing(catalogue, nodes, protection, repair, activities, metrics)
    scrubbing = Scrubbing(
        settings.scrub_days, database, catalogue, nodes, janitor, repair, activities, metrics
    )
    renewing = Renewing(settings.settle, catalogue, segment_log, nodes, placing)

    async def informed() -> None:
        await nodes.expect(store.names)
        await janitor.informed()

    def own_problem() -> str | None:
        return disk.problem() or background.problem()

    duties = repair, healing, scrubbing, renewing
    upkeep = Upkeep(settings, requests.flowing, informed, *duties, unclaimed)
    state = catalogue, segment_log, nodes, neighbours, activities, protection, own_problem
    setbacks = ChainMap(janitor.problems, placing.problems, scrubbing.problems)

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
        "placement_outdated": ("1 if rows have changed since.", lambda: renewing.wanted),
    }
    for name, (meaning, read) in gauges.items():
        Gauge(f"codedcache_{name}", meaning, registry=metrics).set_function(read)

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        for loop in (disk.run, janitor.run, placing.run, rounds.run, requests.run, reports.run):
            background.keep(loop)
        if settings.upkeep == "on":
            background.keep(upkeep.run)
        yield
        await background.stop()
        nodes.close()
        # Only the disk's watch can end the last writes if the disk hangs.
        background.keep(disk.run)
        await reports.save()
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
        files.router(catalogue, uploads, partial(measured, settings.data_dir, disk)),
        placement.router(placing),
        members.router(database, admission, nodes, segment_log),
        delivery_routes.router(deliveries, reports, traffic),
        operating.router(
            janitor,
            repair,
            status=partial(status, *state, setbacks, upkeep.status),
            recover=partial(recover, catalogue, nodes, janitor, folder, disk),
        ),
        between_nodes.router(nodes, segment_log, fills, deliveries, requests, rounds, upkeep.busy),
    ):
        app.include_router(router, prefix="/v1")
    between_nodes.add_progress_route(app, requests)
    app.include_router(pages.router)
    return app
