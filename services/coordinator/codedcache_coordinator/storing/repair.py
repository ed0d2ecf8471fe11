"""Finding damage, and rebuilding a server's objects from the other servers."""

import json
import time
from collections.abc import Iterator

from codedcache.errors import CodedCacheError, DamageError, FormatError
from codedcache.web.logs import log, working_on
from codedcache.web.tasks import Locks, each
from codedcache.wire.api import Activity, Damage, HealReport, ScrubReport
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import RowVersion, StoredObject
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.jobs import ServerJob
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.storing.building import rebuild_order
from codedcache_coordinator.storing.janitor import Janitor, recorded_versions

_BATCH_BYTES = 256 << 20
_BATCH_OBJECTS = 256


class Repair:
    """The operator's two remedies: a scrub finds damaged objects, and a heal rebuilds them.

    Heals of the same server take turns.
    """

    def __init__(
        self, catalogue: Catalogue, nodes: Nodes, janitor: Janitor, activities: Activities
    ) -> None:
        self._catalogue, self._store = catalogue, catalogue.store
        self._nodes, self._janitor, self._activities = nodes, janitor, activities
        self._healing = Locks()

    async def scrub(self) -> ScrubReport:
        """Have every server read all that it holds."""
        await self._nodes.expect(self._store.names)
        progress = Activity(kind="scrub", done=0, total=self._catalogue.stored_bytes.total())

        async def scrub_one(server: int) -> list[Damage]:
            self._nodes.require([server], "The scrub")
            found = await self._unsound_records(server)
            for batch in self._batches(server):
                found += [
                    self._damage(server, *fault) for fault in await self._check(server, batch)
                ]
                progress.done += sum(stored.size for stored in batch.values())
            return found

        with self._activities.showing(lambda: progress):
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
            job = ServerJob(self._nodes)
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
                with self._activities.showing(lambda: progress):
                    for batch in self._batches(server):
                        for row, _ in await self._check(server, batch):
                            await self._rebuild(server, row.number, job.id, report)
                        progress.done += sum(stored.size for stored in batch.values())
                await self._janitor.sweep(server, verify=True)
            finally:
                report.servers = await job.close()
        report.seconds = time.monotonic() - began
        log.info("Rebuilt %d objects on server %s.", report.rebuilt, report.server)
        return report

    async def _rebuild(self, server: int, number: int, job: str, report: HealReport) -> None:
        row = self._catalogue.rows[number]
        if not (stored := row.objects[server]):
            return
        order = rebuild_order(
            self._nodes, self._store, row, server, range(self._store.servers), job
        )
        try:
            with self._janitor.holding(row.objects):
                path = f"/objects/{stored.id}/rebuild"
                await self._nodes.call(report.server, "POST", path, order, long=True)
        except DamageError as error:
            report.lost.append(self._damage(server, row, str(error)))
        else:
            self._janitor.mended(server, stored.id)
            report.rebuilt += 1
            report.rebuilt_bytes += stored.size

    def _batches(self, server: int) -> Iterator[dict[RowVersion, StoredObject]]:
        """The server's objects, each batch as it stands in the catalogue when its turn comes."""
        batch: dict[RowVersion, StoredObject] = {}
        size = 0
        for number in sorted(self._catalogue.rows):
            row = self._catalogue.rows[number]
            if stored := row.objects[server]:
                batch[row], size = stored, size + stored.size
            if size >= _BATCH_BYTES or len(batch) >= _BATCH_OBJECTS:
                yield batch
                batch, size = {}, 0
        if batch:
            yield batch

    async def _check(
        self, server: int, batch: dict[RowVersion, StoredObject]
    ) -> list[tuple[RowVersion, str]]:
        body = json.dumps([stored.model_dump() for stored in batch.values()]).encode()
        with self._janitor.holding(batch.values()):
            reply = await self._nodes.call(
                self._store.names[server], "POST", "/scrub", body, long=True
            )
        faults = parse_answer(dict[str, str], reply, self._store.names[server])
        found = []
        for row, stored in batch.items():
            if stored.id not in faults:
                self._janitor.mended(server, stored.id)
            elif self._catalogue.rows[row.number].objects[server] == stored:
                self._janitor.damaged[server].add(stored.id)
                found.append((row, faults[stored.id]))
        return found

    async def _unsound_records(self, server: int) -> list[Damage]:
        name = self._store.names[server]
        listed = await recorded_versions(self._nodes, name, verified=False)
        sound = await recorded_versions(self._nodes, name, verified=True)
        detail = f"The row's record on server {name} is damaged; run `codedcache heal {name}`."
        numbers = sorted(listed.keys() - sound.keys())
        return [Damage(server=name, row=number, file=None, detail=detail) for number in numbers]

    def _damage(self, server: int, row: RowVersion, detail: str) -> Damage:
        store = self._store
        file = row.files[min(server, len(row.files) - 1)] if server < store.data_servers else None
        return Damage(
            server=store.names[server], row=row.number, file=file and file.name, detail=detail
        )
