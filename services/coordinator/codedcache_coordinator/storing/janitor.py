"""Keeping each server's folder in step with the catalogue.

An object is *garbage* unless the catalogue names it or some work *holds* it: an upload that is not
committed yet, a request, a fill or a repair. Garbage is deleted in two ways:

- A change *retires* the objects that it replaces, and each is discarded when its last hold ends.
- A *sweep* lists all that a server has. It finds what a crash or an absence has left behind, and
  also what the server lacks.

Each server also keeps a *record* of every row, from which `recovery` can rebuild the catalogue.
Both ways send a server the new record before they have it discard the old object, so that its
records name only what it has. If B is down while its b1 is deleted, it keeps b1 and the old record.
When it returns, a sweep sends it the new record, and then has it discard b1. The exception is a
disk that is too full for the record, where discarding is what makes room.

`changes` shows where this comes in a commit, and `unclaimed` what is spared after a recovery.
"""

import asyncio
import json
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from codedcache.errors import CodedCacheError, DiskFullError
from codedcache.web.logs import log
from codedcache.web.tasks import Locks, all_or_none
from codedcache.wire.jobs import Inventory
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import RowVersion, StoredObject
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.storing.protection import Protection
from codedcache_coordinator.storing.row_records import (
    OutgoingRecords,
    recorded_revisions,
    send_newest,
)
from codedcache_coordinator.storing.unclaimed import Unclaimed

_SWEEP_SECONDS = 300
"""The time between two sweeps of a server, if nothing calls for one sooner."""
_STAMP_SECONDS, _STAMP_SHARE = 1, 0.05
"""A server whose folders change is swept at most this often, and for this share of the time."""
_RETRY_SECONDS, _LONGEST_PAUSE = 1, 30
"""The first and the longest pause after a sweep has failed."""
_LISTING_SECONDS = 5
"""The longest that `informed` waits."""
_BATCH = 1024
"""The most objects that one call names, so that any amount of garbage fits the limit on a body."""


class Janitor:
    """Deletes the servers' garbage, sends them records, and tells `protection` what they lack.

    A server is swept when it joins, after a call to it here has failed, and every five minutes. If
    `watchful`, it is also swept soon after the stamp in its heartbeats says that its folders have
    changed, so that a file deleted by hand is noticed.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        nodes: Nodes,
        protection: Protection,
        unclaimed: Unclaimed,
        *,
        watchful: bool,
    ) -> None:
        self._watchful, self._unclaimed = watchful, unclaimed
        self._catalogue, self._nodes, self._protection = catalogue, nodes, protection
        self._holds: Counter[str] = Counter()
        self._retired: dict[str, set[int]] = defaultdict(set)
        """Objects that are garbage once nothing holds them, with the servers that may have them."""
        self._due = dict.fromkeys(range(len(nodes.names)), 0.0)
        """When each server is next swept. 0 means at once, since its records may be behind."""
        self._behind: set[int] = set()
        """Servers that have missed a record, until a sweep has sent them all that they lack."""
        self._unlisted: set[str] = set()
        """Servers that have joined, and have not yet listed what they hold."""
        self._wake = asyncio.Event()
        self._stamps: dict[int, tuple[int, float]] = {}
        """By server, its stamp at its last sweep, and how soon a new stamp may cause another."""
        self._sweeping = Locks()
        self.problems: dict[str, str] = {}
        """By server, why its records or its garbage are behind, until a sweep succeeds."""
        nodes.on_join.append(self._joined)

    @contextmanager
    def holding(self, objects: Iterable[StoredObject | None]) -> Iterator[None]:
        """Keep these objects from being deleted while the `with` lasts. Holds may overlap."""
        held = [stored.id for stored in objects if stored]
        self._holds.update(held)
        try:
            yield
        finally:
            for identifier in held:
                self._holds[identifier] -= 1
                if not self._holds[identifier]:
                    del self._holds[identifier]
            self._wake.set()

    async def informed(self) -> None:
        """Give servers that have just joined a moment to list what they hold."""
        deadline = time.monotonic() + _LISTING_SECONDS
        while any(map(self._nodes.up, self._unlisted)) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

    async def recovering(self) -> None:
        """Call this before a recovery changes anything. The caller holds `changing`."""
        await self._unclaimed.recovering()
        self._due.update(dict.fromkeys(self._due, 0))

    def retire(self, objects: Iterable[StoredObject | None]) -> None:
        """Mark objects, listed by server, to be discarded once nothing holds them."""
        for server, stored in enumerate(objects):
            if stored:
                self._retired[stored.id].add(server)
                self._protection.mended(server, stored.id)

    def give_back(self, server: int, stored: StoredObject) -> None:
        """Mark an object to be discarded that was never committed, or was held for another home."""
        self._retired[stored.id].add(server)

    async def publish(self, changes: Sequence[tuple[RowVersion, RowVersion]]) -> None:
        """After a commit, send every server the rows' records, and then retire what they replaced.

        Each row is given as it was and as it is. A server that fails to take the records is left
        to its next sweep, since the change already stands.
        """
        failed: set[int] = set()

        async def send(server: int, records: OutgoingRecords) -> None:
            name = self._nodes.names[server]
            try:
                if server not in failed and self._nodes.up(name):
                    await records.send(self._nodes, name)
                    return
            except CodedCacheError as error:
                number = changes[0][1].number
                self._report(name, f"Could not record row {number} on server {name}: {error}")
            failed.add(server)
            self._due[server] = 0
            self._behind.add(server)

        try:
            async for records in OutgoingRecords.of(self._catalogue, (new for _, new in changes)):
                await asyncio.gather(*(send(server, records) for server in self._due))
        except CodedCacheError:
            self._due.update(dict.fromkeys(self._due, 0))
            self._behind.update(self._due)
            raise
        for old, new in changes:
            pairs = zip(old.objects, new.objects, strict=True)
            self.retire(before if before != after else None for before, after in pairs)

    async def collect(self) -> None:
        """Discard the retired objects that nothing holds. A sweep finds any that this misses."""
        garbage = defaultdict(list)
        for identifier in self._retired.keys() - self._holds.keys():
            for server in self._retired.pop(identifier):
                garbage[server].append(identifier)

        async def discard(server: int) -> None:
            name = self._nodes.names[server]
            try:
                # One that may lack the new record keeps its garbage until it is swept.
                if self._due[server] and server not in self._behind and self._nodes.up(name):
                    await self._order(name, "/discard", garbage[server])
                    return
            except CodedCacheError as error:
                self._report(name, f"Could not delete garbage on server {name}: {error}")
            self._due[server] = 0

        await asyncio.gather(*map(discard, garbage))

    async def sweep(self, server: int, *, verify: bool = False) -> None:
        """Note what a server lacks, bring its records up to date, and discard its garbage.

        With `verify` the server reads its records, so that damaged ones are replaced too.
        """
        name, catalogue = self._nodes.names[server], self._catalogue
        async with self._sweeping.on(server):
            began, stamp = time.monotonic(), self._stamp(server)
            self._due[server] = began + _SWEEP_SECONDS
            try:
                garbage = await self._take_inventory(server)
                pause = max(_STAMP_SECONDS, (time.monotonic() - began) / _STAMP_SHARE)
                self._stamps[server] = stamp, began + pause
                revisions = await recorded_revisions(self._nodes, name, verified=verify)
                if name in self._unclaimed.unswept:
                    await self._set_aside(server, garbage, revisions)
                try:
                    rows = catalogue.rows.items()
                    behind = [n for n, row in rows if revisions.get(n, 0) < row.revision]
                    await send_newest(catalogue, self._nodes, name, behind)
                except DiskFullError:
                    await self._discard_unknown(server, garbage)
                    raise
                # If it is due again, it may have missed another record meanwhile.
                if self._due[server]:
                    self._behind.discard(server)
                await self._discard_unknown(server, garbage)
                if self._due[server]:
                    self.problems.pop(name, None)
            except BaseException:
                self._due[server] = 0
                self._unlisted.discard(name)
                raise

    async def run(self) -> None:
        await all_or_none([self._keep_collecting(), *map(self._keep_sweeping, self._due)])

    async def _keep_collecting(self) -> None:
        while await self._wake.wait():
            self._wake.clear()
            await self.collect()

    async def _keep_sweeping(self, server: int) -> None:
        name, pause, tried = self._nodes.names[server], 0.0, 0.0
        while True:
            await asyncio.sleep(_RETRY_SECONDS / 10)
            now, (stamp, soonest) = time.monotonic(), self._stamps.get(server, (0, 0))
            changed = self._watchful and soonest <= now and stamp != self._stamp(server)
            if not (self._nodes.up(name) and (changed or self._due[server] <= now)):
                continue
            # A disk that is known to refuse would only refuse again, so it gets the longer pauses.
            troubled = self._nodes.known[name].heartbeat.trouble
            if name in self._unlisted or now - tried >= (pause if troubled else min(pause, 1)):
                try:
                    await self.sweep(server)
                    pause = 0
                except CodedCacheError as error:
                    self._report(name, f"Could not sweep server {name}: {error}")
                    pause = min(max(2 * pause, _RETRY_SECONDS), _LONGEST_PAUSE)
                tried = time.monotonic()

    async def _take_inventory(self, server: int) -> set[str]:
        """Note what a server lacks, and return its garbage."""
        name, protection = self._nodes.names[server], self._protection
        before, settled = self._expected(server), protection.settled.setdefault(server, set())
        try:
            listed = await self._nodes.call(name, "GET", "/objects", long=True)
        finally:
            del protection.settled[server]
        inventory = parse_answer(Inventory, listed, name)
        found, expected = inventory.objects, self._expected(server)
        self._unclaimed.counts[name] = inventory.unclaimed
        # The listing says nothing of objects that were committed or mended while it was made.
        known = (before.keys() & expected.keys()) - settled
        newer = (protection.missing[server] & expected.keys()) - known
        protection.missing[server] = newer | {key for key in known if found.get(key, -1) < 0}
        wrong = (key for key in known if found.get(key, -1) not in (-1, expected[key]))
        protection.damaged[server].update(wrong)
        self._unlisted.discard(name)
        # A new object is held from before it is written until after its commit. So one that is
        # neither held nor in the catalogue will never be wanted.
        return found.keys() - expected.keys() - self._holds.keys()

    def _stamp(self, server: int) -> int:
        node = self._nodes.known.get(self._nodes.names[server])
        return node.heartbeat.stamp if node else 0

    def _joined(self, name: str) -> None:
        if name in self._nodes.names:
            self._due[self._nodes.names.index(name)] = 0
            self._unlisted.add(name)
            self.problems.pop(name, None)

    def _report(self, name: str, problem: str) -> None:
        log.warning("%s", problem)
        self.problems[name] = problem

    def _expected(self, server: int) -> dict[str, int]:
        """The sizes of the objects that the catalogue puts on a server, by id."""
        rows = self._catalogue.rows.values()
        return {stored.id: stored.size for row in rows if (stored := row.objects[server])}

    async def _unknown(self, server: int, identifiers: set[str]) -> list[str]:
        """Those that the catalogue still does not name. Refuses if it is shown to be an old copy.

        The objects that such a catalogue does not know may be files that were stored after it.
        """
        if not identifiers:
            return []
        await self._nodes.expect(self._nodes.names)
        self._nodes.check_current()
        # A recovery may have brought some of them back since they were listed.
        return list(identifiers - self._expected(server).keys())

    async def _discard_unknown(self, server: int, garbage: set[str]) -> None:
        name, unknown = self._nodes.names[server], await self._unknown(server, garbage)
        # If a recovery has begun during this sweep, the next one decides.
        if name not in self._unclaimed.unswept:
            await self._order(name, "/discard", unknown)

    async def _set_aside(self, server: int, garbage: set[str], revisions: dict[int, int]) -> None:
        """Spare the garbage that a recovery has not accounted for, once that has ended."""
        name, unknown = self._nodes.names[server], []
        if garbage:
            async with self._catalogue.changing:
                accounted = await self._unclaimed.superseded(name, revisions) | self._retired.keys()
                unknown = await self._unknown(server, garbage - accounted)
                await self._order(name, "/unclaimed", unknown)
        self._unclaimed.swept(name, len(unknown))

    async def _order(self, name: str, path: str, identifiers: list[str]) -> None:
        for start in range(0, len(identifiers), _BATCH):
            body = json.dumps(identifiers[start : start + _BATCH]).encode()
            await self._nodes.call(name, "POST", path, body, long=True)
