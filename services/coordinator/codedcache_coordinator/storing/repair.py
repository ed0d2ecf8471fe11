"""Finding damage, and rebuilding a server's objects from the other servers."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from codedcache.errors import CodedCacheError, DamageError, FormatError, UnavailableError
from codedcache.web.logs import log, working_on
from codedcache.web.tasks import Locks, each
from codedcache.wire.api import Activity, Damage, HealReport, ScrubReport
from codedcache.wire.jobs import Findings, ScrubOrder
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import RowVersion, StoredObject
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.jobs import Job
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.storing.building import rebuild_order
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.own_servers import OwnServers
from codedcache_coordinator.storing.protection import Protection
from codedcache_coordinator.storing.row_records import recorded_revisions

_BATCH_BYTES = 256 << 20
_BATCH_OBJECTS = 256
"""One call has a server check a batch, which ends at this many objects or `_BATCH_BYTES`."""
Batch = Mapping[RowVersion, StoredObject]
"""Some of one server's objects, by their rows."""


class Repair:
    """The two jobs on shards: `check` finds damaged objects, and `rebuild` writes one anew.

    Upkeep calls those little by little. The operator's commands `scrub` and `heal` go through all
    of a server's objects at once.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        nodes: Nodes,
        janitor: Janitor,
        protection: Protection,
        activities: Activities,
    ) -> None:
        self._catalogue, self._store, self._protection = catalogue, catalogue.store, protection
        self._nodes, self._janitor, self._activities = nodes, janitor, activities
        self._healing, self._rebuilding = Locks(), Locks()
        self.commands = 0
        """How many scrubs and heals an operator is waiting for."""

    async def scrub(self) -> ScrubReport:
        """Have every server read all that it holds."""
        await self._nodes.expect(self._store.names)
        progress = Activity(kind="scrub", done=0, total=self._catalogue.stored_bytes.total())

        async def scrub_one(server: int) -> list[Damage]:
            self._nodes.require([server], "The scrub")
            found = await self._unsound_records(server)
            for batch in self.batches(server):
                faults = await self.check(server, batch)
                found += [self._damage(server, *fault) for fault in faults.items()]
                progress.done += sum(stored.size for stored in batch.values())
            return found

        with self._commanded(progress):
            results = await each(map(scrub_one, range(self._store.servers)))
        for result in results:
            if isinstance(result, FormatError):
                raise result
        return ScrubReport(
            checked_bytes=progress.done,
            damage=[damage for found in results if isinstance(found, list) for damage in found],
            unchecked=[
                name
                for name, found in zip(self._store.names, results, strict=True)
                if isinstance(found, CodedCacheError)
            ],
        )

    async def heal(self, name: str) -> HealReport:
        """Rebuild what is damaged or missing. Sound objects are skipped, so a rerun resumes."""
        began = time.monotonic()
        server = self._store.index(name)
        await self._nodes.expect(self._store.names)
        async with self._healing.on(server):
            self._nodes.require([server], "Healing")
            job = Job(OwnServers(self._nodes, self._protection, self._janitor))
            working_on(job.id)
            report = HealReport(
                server=self._store.names[server],
                rebuilt=0,
                rebuilt_bytes=0,
                lost=[],
                servers={},
                seconds=0,
            )
            progress = Activity(kind="heal", done=0, total=self._catalogue.stored_bytes[server])
            job.involve(set(range(self._store.servers)) - self._nodes.down())
            try:
                with self._commanded(progress):
                    for batch in self.batches(server):
                        await self._heal_batch(server, batch, job.id, report)
                        progress.done += sum(stored.size for stored in batch.values())
                await self._janitor.sweep(server, verify=True)
            finally:
                report.servers = await job.served()
        report.seconds = time.monotonic() - began
        log.info("Rebuilt %d objects on server %s.", report.rebuilt, report.server)
        return report

    async def rebuild(
        self, server: int, stored: StoredObject, job: str | None, *, upkeep: bool = False
    ) -> bool:
        """Write an unsound object anew. Returns False if it has been mended or replaced meanwhile.

        The senders count their bytes under `job`. With `upkeep`, the work gives way to requests.
        """
        async with self._rebuilding.on(stored.id):
            row = self._catalogue.objects.get(stored.id)
            if not row or server not in self._protection.lacking(row, ()):
                return False
            order = rebuild_order(self._nodes, row, server, range(self._store.servers))
            order.job, order.upkeep = job, upkeep
            with self._janitor.holding(row.objects):
                name, path = self._store.names[server], f"/objects/{stored.id}/rebuild"
                await self._nodes.call(name, "POST", path, order, long=True)
                self._protection.mended(server, stored.id)
            return True

    def batches(self, server: int, first: int = 0) -> Iterator[Batch]:
        """A server's objects in batches, from row `first` on. Each is looked up when it is due."""
        batch: dict[RowVersion, StoredObject] = {}
        size = 0
        for number in sorted(number for number in self._catalogue.rows if number >= first):
            row = self._catalogue.rows[number]
            if stored := row.objects[server]:
                batch[row], size = stored, size + stored.size
            if size >= _BATCH_BYTES or len(batch) >= _BATCH_OBJECTS:
                yield batch
                batch, size = {}, 0
        if batch:
            yield batch

    async def check(
        self, server: int, batch: Batch, *, upkeep: bool = False
    ) -> dict[RowVersion, str]:
        """Have a server read these objects. Returns what is wrong with the damaged ones."""
        name, order = (
            self._store.names[server],
            ScrubOrder(objects=[*batch.values()], upkeep=upkeep),
        )
        with self._janitor.holding(batch.values()):
            reply = await self._nodes.call(name, "POST", "/scrub", order, long=True)
        faults, found = parse_answer(Findings, reply, name).damaged, {}
        for row, stored in batch.items():
            if stored.id not in faults:
                self._protection.mended(server, stored.id)
            elif stored.id in self._catalogue.objects:
                self._protection.damaged[server].add(stored.id)
                found[row] = faults[stored.id]
        return found

    async def _heal_batch(self, server: int, batch: Batch, job: str, report: HealReport) -> None:
        for row in await self.check(server, batch):
            try:
                if await self.rebuild(server, batch[row], job):
                    report.rebuilt += 1
                    report.rebuilt_bytes += batch[row].size
            except (DamageError, UnavailableError) as error:
                # If the server itself has failed, so would every other row.
                if error.node == report.server and not isinstance(error, DamageError):
                    raise
                report.lost.append(self._damage(server, row, str(error)))

    @contextmanager
    def _commanded(self, progress: Activity) -> Iterator[None]:
        """Show a command's progress, and keep upkeep out of its way."""
        self.commands += 1
        try:
            with self._activities.showing(lambda: progress):
                yield
        finally:
            self.commands -= 1

    async def _unsound_records(self, server: int) -> list[Damage]:
        name = self._store.names[server]
        listed = await recorded_revisions(self._nodes, name, verified=False)
        sound = await recorded_revisions(self._nodes, name, verified=True)
        detail = f"The row's record on server {name} is damaged; run `codedcache heal {name}`."
        numbers = sorted(listed.keys() - sound.keys())
        return [Damage(server=name, row=number, file=None, detail=detail) for number in numbers]

    def _damage(self, server: int, row: RowVersion, detail: str) -> Damage:
        store = self._store
        # A striped row has one file for all its data servers.
        place = Slot(row.number, min(server, store.row_files - 1))
        name = self._catalogue.title(place) if server < store.data_servers else ""
        return Damage(server=store.names[server], row=row.number, file=name or None, detail=detail)
