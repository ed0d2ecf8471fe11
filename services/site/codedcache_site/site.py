"""A site put together: each part is constructed here, and handed what it uses."""

import asyncio
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from prometheus_client import CollectorRegistry
from pydantic import Field

from codedcache.tokens import user_token
from codedcache.web.addresses import checked_url
from codedcache.web.app import VERSION
from codedcache.web.background import Background
from codedcache.web.disk_watch import Disk
from codedcache.web.folder import Folder
from codedcache.web.peers import Peers
from codedcache.web.tasks import all_or_none
from codedcache.wire.api import SiteStatus, Status
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.records import RowVersion
from codedcache.wire.sites import MOST_LEASED, Policy, SiteName, SiteReport
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.admission import Admission
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.status import status
from codedcache_coordinator.serving import Serving
from codedcache_coordinator.sites.metrics import SiteGauges
from codedcache_relay.app import Settings as RelaySettings
from codedcache_relay.relay import Relay
from codedcache_relay.spool import Spool
from codedcache_site.carrying import carry_over
from codedcache_site.copy import Copy
from codedcache_site.excerpts import keep_excerpts
from codedcache_site.origin import Origin
from codedcache_site.placer import Placer
from codedcache_site.reports import Reporter
from codedcache_site.servers import FarServers
from codedcache_site.upstream import OwnUpstream

_SITE = "site"
_GREETING_SECONDS = 10
"""Less than a connection may be idle, here and in most firewalls."""
_OBJECT = re.compile("/pieces/([0-9a-f]{32})")


class Settings(RelaySettings):
    """A site's settings are a relay's. How it serves its users is set at the origin."""

    name: SiteName = Field(default_factory=lambda: socket.gethostname().partition(".")[0][:63])


class Site:
    """The serving half and the relay, on a copy of the origin's catalogue."""

    def __init__(self, settings: Settings, url: str, metrics: CollectorRegistry) -> None:
        self._settings, folder, patience = settings, settings.data_dir, settings.patience
        origin_url = checked_url(settings.coordinator, "--coordinator")
        self._folder, self._disk = Folder(folder, _SITE, _SITE), Disk(folder, _SITE, patience)
        self._background, self._activities = Background(), Activities()
        self._peers = peers = Peers(settings, user_token(settings.secret), _SITE)
        self.copy = copy = Copy(folder, self._disk)
        catalogue, state = copy.catalogue, copy.state
        self.origin = origin = Origin(origin_url, settings.name, patience, peers, copy)
        self._far = far = FarServers(origin, copy, peers, self._background)

        admission = Admission(copy.database, catalogue, f"site {settings.name}")
        admission.cluster = state.cluster if state else ""
        self._nodes = nodes = Nodes(settings, admission, catalogue, self._background)
        policy, window = (state.policy, state.window) if state else (Policy(), 0.0)
        shared = copy.database, catalogue, nodes, far, self._activities, self._background, metrics
        self.serving = serving = Serving(policy, window, patience, *shared)
        serving.pins.follow(state.pins if state else ())
        serving.readers.follow(state.readers if state else [])

        self._url = own = (
            checked_url(settings.advertise, "--advertise") if settings.advertise else url
        )
        self._upstream = OwnUpstream(
            own, origin.boot, peers, nodes, far, lambda: self.relay.state()
        )
        spool = Spool(folder / "spool", settings.spool, self._disk, lasting=True)
        # A late report could cross a read that fetches the piece again, and have it forgotten.
        spool.on_dropped = self._upstream.beat_soon
        self.relay: Relay = Relay(self._upstream, spool, self._upstream.beat_soon, metrics)
        held = spool.keys(), catalogue.versions
        keep_excerpts(folder / "excerpts", admission.cluster, serving.spools, *held, self._disk)

        self._reporter = Reporter(origin, peers, patience, serving.counts.sites[""])
        self._placer = Placer(origin, copy, nodes, serving, self._reporter.report_soon)
        self._replaced: set[int] | None = set()
        """The row versions replaced since the spool was last tidied; None if that is not due."""
        catalogue.on_change.append(self._row_changed)
        nodes.on_join.append(lambda _: self._reporter.report_soon())
        origin.line = lambda: (self.relay.origins.heard, self.relay.gauges.round_trip or 0)
        origin.on_change = self._origin_changed
        origin.on_cut = lambda: peers.hang_up(far.urls.values())
        nodes.on_beat.append(self._count_line)
        metrics.register(SiteGauges(lambda: [self._describe()]))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await self._upstream.beat()
        loops = [self._disk.run, self.origin.run, self.relay.spool.run, self._placer.run]
        loops += partial(self._upstream.run, self._settings.heartbeat), self._keep_greeting
        loops += partial(self._reporter.run, self._report), self._keep_tidying
        for loop in (*loops, *self.serving.loops):
            self._background.keep(loop)
        yield
        await self._background.stop()
        self._nodes.close()
        self._peers.close()
        # Only the disk's watch can end the last writes if the disk hangs.
        self._background.keep(self._disk.run)
        await self.relay.spool.flush()
        await self.serving.save()
        await self.copy.database.close()
        await self._background.stop()
        self._folder.release()

    def status(self) -> Status:
        own, described = self._describe(), (self._far.describe(), self.serving.users())
        parts = self.copy.catalogue, self._nodes, self._activities
        answer = status(*parts, *described, own.problem, [own])
        answer.pins, answer.placed = own.pins, bool(self.serving.segment_log.placed)
        return answer

    def _describe(self) -> SiteStatus:
        outage, gauges = self.origin.outage(), self.relay.gauges
        troubles = self._disk.problem(), self._background.problem(), self.serving.renewing.problem
        return SiteStatus(
            name=self._settings.name,
            up=not outage,
            last_heard=self.origin.last_heard,
            version=VERSION,
            url=self._url,
            line_speed=gauges.line_speed,
            round_trip=gauges.round_trip,
            line_bytes=self.relay.origins.line_bytes,
            read_bytes=self.serving.ledger.asked,
            nodes=self.serving.users(),
            pins=self.serving.sites.pin_statuses(),
            problem=str(outage) if outage else next(filter(None, troubles), None),
        )

    async def _report(self) -> SiteReport:
        placed = await self._placer.outcome()
        return SiteReport(
            boot=self.origin.boot,
            status=self._describe(),
            catalogue=self.copy.catalogue.revision,
            leased=self._far.leased[:MOST_LEASED],
            placed=placed,
        )

    def _count_line(self, beat: Heartbeat) -> None:
        """The servers report to the origin, so a site's ledger has what its relay has received."""
        received, ledger = self.relay.origins.received, self.serving.ledger
        for server in self._nodes.names if beat.role == "relay" else ():
            ledger.sent(server, beat.boot, received[server, False])
            ledger.filled(server, beat.boot, received[server, True])

    def _origin_changed(self) -> None:
        assert self.copy.state is not None
        self.serving.deliveries.window = self.copy.state.window
        self.serving.pins.follow(self.copy.state.pins)
        self.serving.readers.follow(self.copy.state.readers)
        self._upstream.beat_soon()
        self._reporter.report_soon()

    def _row_changed(self, old: RowVersion | None, new: RowVersion | None) -> None:
        self._reporter.tell_again(file.name for file in (new.files if new else ()) if file)
        if old and not (new and new.version == old.version and new.objects == old.objects):
            self._replaced = self._replaced or set()
            self._replaced.add(old.version)
            if new and new.version != old.version:
                carry_over(self.copy.catalogue, self.serving.spools, self.relay.spool, old, new)

    async def _keep_tidying(self) -> None:
        """Drop from the spool what is of files that have been replaced or deleted."""
        while True:
            await asyncio.sleep(self._settings.heartbeat)
            if self._replaced is not None and self.copy.whole:
                await self.relay.spool.settle()
                self.serving.spools.forget(self._replaced)
                self.relay.spool.retain(self._still_wanted)
                self._replaced = None

    def _still_wanted(self, key: str) -> bool:
        piece = _OBJECT.search(key)
        return bool(piece and piece[1] in self.copy.catalogue.objects)

    async def _keep_greeting(self) -> None:
        while True:
            if await self.origin.restored(patiently=True):
                await all_or_none(map(self.relay.origins.greet, self._far.urls))
                await asyncio.sleep(_GREETING_SECONDS)
