"""The coordinator's real parts on a real SQLite file, among the fake nodes of `fakes`."""

from itertools import count
from types import SimpleNamespace

import pytest

from codedcache.errors import ConflictError
from codedcache.tokens import new_token
from codedcache.web.background import Background
from codedcache.web.disk_watch import Disk
from codedcache.wire.groups import Member
from codedcache.wire.nodes import StreamOrder
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.admission import Admission
from codedcache_coordinator.cluster.blame import Blame
from codedcache_coordinator.cluster.commands import Commands
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.request import OpenRequest, whole_blocks
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.settings import Settings
from codedcache_coordinator.storing.changes import Changes
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.own_servers import OwnServers
from codedcache_coordinator.storing.protection import Protection
from codedcache_coordinator.storing.recovery import recover
from codedcache_coordinator.storing.repair import Repair
from codedcache_coordinator.storing.sharing import Sharing
from codedcache_coordinator.storing.unclaimed import Unclaimed
from codedcache_coordinator.storing.uploads import Uploads
from tests.cluster.harness import content
from tests.coordinator.fakes import Clock, Network, Process, Server

BOOTS, FILES = count(1), count(1)


def numbered(size):
    """Bytes of which each 64 KiB block is filled with that block's number."""
    return b"".join(bytes([at >> 16]) * min(size - at, 1 << 16) for at in range(0, size, 1 << 16))


async def stream(data):
    for start in range(0, len(data), 1 << 16):
        yield data[start : start + (1 << 16)]


class Coordinator:
    """Its parts are put together as in `app.build`, but none of their loops is running."""

    def __init__(self, settings, network, clock):
        self.settings, self.network, self.clock = settings, network, clock
        self.background, self.activities = Background(), Activities()
        self.disk = Disk(settings.data_dir, "coordinator", settings.patience)
        self.database = Database(settings.data_dir / "catalogue.sqlite", settings.store, self.disk)
        self.catalogue = catalogue = Catalogue(self.database, self.database.store)
        self.segment_log = SegmentLog(self.database, catalogue)
        self.admission = Admission(self.database, catalogue)
        self.nodes = nodes = Nodes(settings, self.admission, catalogue, self.background)
        self.neighbours = Neighbours(self.segment_log, nodes)
        self.protection = protection = Protection(catalogue, nodes)
        self.unclaimed = unclaimed = Unclaimed(self.database, catalogue, nodes)
        self.janitor = janitor = Janitor(catalogue, nodes, protection, unclaimed, watchful=False)
        changes = Changes(catalogue, nodes, janitor, protection)
        self.uploads = Uploads(
            catalogue,
            nodes,
            janitor,
            changes,
            Sharing(catalogue, nodes, protection),
            self.database.pool,
            self.background,
        )
        self.repair = Repair(catalogue, nodes, janitor, protection, self.activities)
        self.own, self.commands = OwnServers(nodes, protection, janitor), Commands(nodes)
        self.blame = Blame(self.segment_log, self.neighbours, self.own)
        self.servers, self.events, self.reads = {}, [], []
        # Just after its start, a coordinator waits for the nodes that have not joined.
        clock.now += 3

    async def hear(self, process):
        self.network.processes[process.url] = process
        return await self.nodes.hear(process.heartbeat(), operator=True)

    async def join(self, role, name, **fields):
        """A new process sends its first heartbeat."""
        boot = f"boot-{next(BOOTS)}"
        if role == "storage":
            process = self.servers[name] = Server(name, boot, **fields)
        else:
            process = Process(role, name, boot, **fields)
        await self.hear(process)
        return process

    def stop(self, names):
        """These servers end, and the coordinator has noticed."""
        for name in names:
            self.servers[name].alive = False
            self.nodes.suspect(name)

    async def restart(self, name):
        """A server comes back as a new process, with its folder as it was."""
        server = self.servers[name]
        server.alive, server.boot = True, f"boot-{next(BOOTS)}"
        await self.hear(server)

    async def pass_time(self, seconds):
        """The processes that are alive go on sending heartbeats, often enough to stay up."""
        end = self.clock.now + seconds
        while self.clock.now < end:
            self.clock.now = min(self.clock.now + self.settings.patience / 2, end)
            for process in self.network.processes.values():
                if process.alive:
                    await self.hear(process)

    async def put(self, name, size=100, data=None, **given):
        """Store these bytes, or else some that no other file has had."""
        data = content(next(FILES), size) if data is None else data
        member = Member(name=name, size=len(data), **given)
        return await self.uploads.put(member, stream(data), lambda _: None)

    async def put_group(self, files):
        """Store contents by name in one group, and return what has become of each."""
        members = [Member(name=name, size=len(data)) for name, data in files.items()]
        outcomes = await self.uploads.put_group(members, stream(b"".join(files.values())))
        return dict(zip(files, outcomes, strict=True))

    async def remove(self, name):
        await self.uploads.remove(name, lambda _: None)

    async def recover(self):
        folder = SimpleNamespace(path=self.settings.data_dir, join=lambda cluster: None)
        return await recover(self.catalogue, self.nodes, self.janitor, folder, self.disk)

    async def open(self, name, user=1, **wanted):
        """A request that has been released, and that tells its events to `events`."""
        order, slot = StreamOrder(user=user, file=name, **wanted), self.catalogue.find(name)
        file = self.catalogue.file(slot)
        checksums = await self.catalogue.checksums(
            self.catalogue.place_of(slot), file.sha256, *whole_blocks(order, file.size)
        )
        parts = (
            self.catalogue,
            self.segment_log,
            self.own,
            self.blame,
            self.events.append,
            self.reads.append,
        )
        request = OpenRequest(*parts, slot, order, checksums)
        request.release("site", None, None)
        return request

    async def lose(self, names, row):
        """These servers lose their shards of a row, and a sweep finds that out."""
        for name in names:
            server = self.nodes.names.index(name)
            del self.servers[name].objects[self.catalogue.rows[row].objects[server].id]
            await self.janitor.sweep(server)

    def held(self):
        """The ids of the objects on each server."""
        return {name: set(server.objects) for name, server in self.servers.items()}

    def catalogued(self):
        """The ids of the objects that the catalogue puts on each server."""
        rows = self.catalogue.rows.values()
        return {
            name: {row.objects[server].id for row in rows if row.objects[server]}
            for server, name in enumerate(self.nodes.names)
        }

    async def close(self):
        await self.background.stop()
        await self.database.close()


async def lose_catalogue(coordinator, start, absent=""):
    """A coordinator on an empty folder, which has heard and refused the servers."""
    fresh = await start(coordinator.servers, folder="fresh")
    for name, server in fresh.servers.items():
        if name not in absent:
            with pytest.raises(ConflictError):
                await fresh.hear(server)
    return fresh


@pytest.fixture
async def start(tmp_path, monkeypatch):
    """Starts a coordinator, and ends the one before. Unless `servers` are given, new ones join."""
    network, clock, running = Network(), Clock(), []
    monkeypatch.setattr("codedcache_coordinator.cluster.nodes.Peers", lambda *_: network)
    for module in ("cluster.nodes", "records.catalogue", "caching.renewing"):
        monkeypatch.setattr(f"codedcache_coordinator.{module}.awake", clock)
    for module in ("backoff", "cluster.neighbours", "storing.protection"):
        monkeypatch.setattr(f"codedcache_coordinator.{module}.time", clock)

    async def start(servers=None, folder="coordinator", **options):
        while running:
            await running.pop().close()
        (tmp_path / folder).mkdir(exist_ok=True)
        settings = Settings(data_dir=tmp_path / folder, token=new_token(), **options)
        running.append(coordinator := Coordinator(settings, network, clock))
        if servers is None:
            for number, name in enumerate(coordinator.nodes.names):
                await coordinator.join("storage", name, cluster=coordinator.nodes.cluster)
                await coordinator.janitor.sweep(number)
        else:
            coordinator.servers = dict(servers)
        network.calls.clear()
        return coordinator

    yield start
    while running:
        await running.pop().close()


@pytest.fixture
async def coordinator(start):
    """Of a store with the data servers A to D, and P and Q, which are all up."""
    return await start()
