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
from codedcache_coordinator.building import rebuild_order
from codedcache_coordinator.janitor import recorded_versions
from codedcache_coordinator.jobs import ServerJob, new_id
from codedcache_coordinator.parts import Parts

_BATCH_BYTES = 256 << 20
_BATCH_OBJECTS = 256


class Repair:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._healing = Locks()

    async def scrub(self) -> ScrubReport:
        """Have every server read all that it holds."""
        parts = self._parts
        await parts.nodes.expect(parts.store.names)
        progress = Activity(kind="scrub", done=0, total=parts.catalogue.stored_bytes.total())

        async def scrub_one(server: int) -> list[Damage]:
            parts.nodes.require([server], "The scrub")
            found = await self._unsound_records(server)
            for batch in self._batches(server):
                found += [
                    self._damage(server, *fault) for fault in await self._check(server, batch)
                ]
                progress.done += sum(stored.size for stored in batch.values())
            return found

        with parts.activities.showing(lambda: progress):
            results = await each(map(scrub_one, range(parts.store.servers)))
        for result in results:
            if isinstance(result, FormatError):
                raise result
        return ScrubReport(
            checked_bytes=progress.done,
            damage=[damage for found in results if isinstance(found, list) for damage in found],
            unchecked=[
                name
                for name, found in zip(parts.store.names, results, strict=True)
                if isinstance(found, CodedCacheError)
            ],
        )

    async def heal(self, name: str) -> HealReport:
        """Rebuild what is damaged or missing. Sound objects are skipped, so a rerun resumes."""
        parts, began = self._parts, time.monotonic()
        server = parts.store.index(name)
        await parts.nodes.expect(parts.store.names)
        async with self._healing.on(server):
            parts.nodes.require([server], "Healing")
            job = ServerJob(parts.nodes, new_id())
            working_on(job.id)
            report = HealReport(
                server=parts.store.names[server],
                rebuilt=0,
                rebuilt_bytes=0,
                lost=[],
                servers={},
                seconds=0,
            )
            progress = Activity(kind="heal", done=0, total=parts.catalogue.stored_bytes[server])
            await job.open(set(range(parts.store.servers)) - parts.nodes.down())
            try:
                with parts.activities.showing(lambda: progress):
                    for batch in self._batches(server):
                        for row, _ in await self._check(server, batch):
                            await self._rebuild(server, row.number, job.id, report)
                        progress.done += sum(stored.size for stored in batch.values())
                await parts.janitor.sweep(server, verify=True)
            finally:
                report.servers = await job.close()
        report.seconds = time.monotonic() - began
        log.info("Rebuilt %d objects on server %s.", report.rebuilt, report.server)
        return report

    async def _rebuild(self, server: int, number: int, job: str, report: HealReport) -> None:
        parts = self._parts
        row = parts.catalogue.rows[number]
        if not (stored := row.objects[server]):
            return
        order = rebuild_order(
            parts.nodes, parts.store, row, server, range(parts.store.servers), job
        )
        try:
            with parts.janitor.holding(row.objects):
                path = f"/objects/{stored.id}/rebuild"
                await parts.nodes.call(report.server, "POST", path, order, long=True)
        except DamageError as error:
            report.lost.append(self._damage(server, row, str(error)))
        else:
            parts.janitor.mended(server, stored.id)
            report.rebuilt += 1
            report.rebuilt_bytes += stored.size

    def _batches(self, server: int) -> Iterator[dict[RowVersion, StoredObject]]:
        """The server's objects, each batch as it stands in the catalogue when its turn comes."""
        batch: dict[RowVersion, StoredObject] = {}
        size = 0
        for number in sorted(self._parts.catalogue.rows):
            row = self._parts.catalogue.rows[number]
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
        parts = self._parts
        body = json.dumps([stored.model_dump() for stored in batch.values()]).encode()
        with parts.janitor.holding(batch.values()):
            reply = await parts.nodes.call(
                parts.store.names[server], "POST", "/scrub", body, long=True
            )
        faults = parse_answer(dict[str, str], reply, parts.store.names[server])
        found = []
        for row, stored in batch.items():
            if stored.id not in faults:
                parts.janitor.mended(server, stored.id)
            elif parts.catalogue.rows[row.number].objects[server] == stored:
                parts.janitor.damaged[server].add(stored.id)
                found.append((row, faults[stored.id]))
        return found

    async def _unsound_records(self, server: int) -> list[Damage]:
        name = self._parts.store.names[server]
        listed = await recorded_versions(self._parts.nodes, name, verified=False)
        sound = await recorded_versions(self._parts.nodes, name, verified=True)
        detail = f"The row's record on server {name} is damaged; run `codedcache heal {name}`."
        numbers = sorted(listed.keys() - sound.keys())
        return [Damage(server=name, row=number, file=None, detail=detail) for number in numbers]

    def _damage(self, server: int, row: RowVersion, detail: str) -> Damage:
        store = self._parts.store
        file = row.files[min(server, len(row.files) - 1)] if server < store.data_servers else None
        return Damage(
            server=store.names[server], row=row.number, file=file and file.name, detail=detail
        )
