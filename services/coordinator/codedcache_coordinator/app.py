"""The coordinator put together: each part is constructed here, and handed what it uses."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from fastapi import FastAPI
from prometheus_client import CollectorRegistry, Gauge

from codedcache.web.app import Background, create_app
from codedcache.web.folder import Folder
from codedcache_coordinator.cluster.activity import Activities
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
from codedcache_coordinator.placing import Placing
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.routes import between_nodes, files, operating, placement
from codedcache_coordinator.routes import deliveries as delivery_routes
from codedcache_coordinator.settings import Settings
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.recovery import recover
from codedcache_coordinator.storing.repair import Repair
from codedcache_coordinator.storing.uploads import Uploads

__all__ = ["Settings", "build"]


def build(settings: Settings, url: str) -> FastAPI:
    store, metrics = settings.store, CollectorRegistry()
    background, activities = Background(), Activities()

    folder = Folder(settings.data_dir, "coordinator", "coordinator")
    database = Database(settings.data_dir / "catalogue.sqlite", store)
    catalogue, segment_log = Catalogue(database, store), SegmentLog(database)
    nodes = Nodes(settings, database, catalogue, background)
    janitor = Janitor(catalogue, nodes)
    folder.join(nodes.cluster)

    uploads = Uploads(catalogue, nodes, janitor)
    repair = Repair(catalogue, nodes, janitor, activities)
    placing = Placing(catalogue, segment_log, nodes, janitor, activities)
    conditions = ConditionsWatch(settings, catalogue, segment_log, nodes)
    requests = OpenRequests(settings.patience, nodes)
    rounds = Rounds(catalogue, nodes, requests, conditions.now, background)
    ledger = Ledger(store.names, metrics)
    reports = Reports(database, ledger.ended, metrics)
    traffic = TrafficWatch(nodes, requests, conditions, ledger, metrics)
    blame = Blame(catalogue, segment_log, nodes, janitor)
    deliveries = Deliveries(
        settings.window,
        catalogue,
        segment_log,
        nodes,
        requests,
        reports,
        background,
        new_request=partial(OpenRequest, catalogue, janitor, blame, rounds.tell),
        new_delivery=partial(Delivery, store, segment_log, nodes, activities),
    )

    Gauge("codedcache_files", "Files in the catalogue.", registry=metrics).set_function(
        lambda: len(catalogue.slots)
    )
    Gauge("codedcache_servers_down", "Storage servers down.", registry=metrics).set_function(
        lambda: len(nodes.down())
    )

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        for loop in (janitor.run, placing.run, rounds.run, requests.run, reports.run):
            background.keep(loop)
        yield
        await background.stop()
        await nodes.close()
        reports.save()
        database.close()

    def unready() -> str | None:
        down = [store.names[server] for server in sorted(nodes.down())]
        return f"These servers are down: {', '.join(down)}." if len(down) > store.parity else None

    app = create_app(
        "coordinator",
        settings.operator_secret,
        running=running,
        unready=unready,
        metrics=metrics,
        uploads=["/v1/files/"],
    )
    for router in (
        files.router(catalogue, uploads),
        placement.router(placing),
        delivery_routes.router(deliveries, reports, traffic),
        operating.router(
            janitor,
            repair,
            status=partial(status, catalogue, segment_log, nodes, activities, janitor.unsound),
            recover=partial(recover, catalogue, nodes, folder),
        ),
        between_nodes.router(nodes, placing, deliveries, requests),
    ):
        app.include_router(router, prefix="/v1")
    app.include_router(pages.router)
    return app
