"""Keeping each server's folder in step with the catalogue.

An object is garbage unless the catalogue names it or some work holds it. A server is told to
discard an object only once it has the record that replaced it, so the records that a server holds
never name an object that it has thrown away, unless its disk is too full to take the record.
"""

import asyncio
import json
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from codedcache.errors import CodedCacheError, DiskFullError
from codedcache.web.logs import log
from codedcache.web.tasks import all_or_none
from codedcache.wire.jobs import Inventory
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import RowVersion, StoredObject
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue

_SWEEP_SECONDS = 300
_RETRY_SECONDS = 1
_LISTING_SECONDS = 5


async def recorded_versions(nodes: Nodes, name: str, *, verified: bool) -> dict[int, int]:
    """The version of each row that a server has a record of."""
    reply = await nodes.call(name, "GET", f"/rows?verified={json.dumps(verified)}", long=True)
    return parse_answer(dict[int, int], reply, name)


class Janitor:
    """The loop that sweeps the servers' folders, and the list of what is damaged or missing.

    It deletes an object that the catalogue has dropped only once nothing holds it.
    """

    def __init__(self, catalogue: Catalogue, nodes: Nodes) -> None:
        self._catalogue, self._nodes = catalogue, nodes
        self._holds: Counter[str] = Counter()
        self._retired: dict[str, int] = {}
        """Objects that are garbage once nothing holds them, with their servers."""
        self._due = dict.fromkeys(range(len(nodes.names)), 0.0)
        """When each server is next swept. Until an overdue one is, its records may be behind."""
        self._unlisted: set[str] = set()
        """Servers that have joined, and may have less than they had."""
        self._wake = asyncio.Event()
        self.missing: dict[int, set[str]] = defaultdict(set)
        """By server, the objects that it should have and had not at its last sweep."""
        self.damaged: dict[int, set[str]] = defaultdict(set)
        """By server, the objects that a read or a scrub has found fault with."""
        nodes.on_join.append(self._joined)

    @contextmanager
    def holding(self, objects: Iterable[StoredObject | None]) -> Iterator[None]:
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

    def unsound(self, server: int) -> int:
        return len(self.missing[server] | self.damaged[server])

    def mended(self, server: int, identifier: str) -> None:
        self.missing[server].discard(identifier)
        self.damaged[server].discard(identifier)

    def retire(self, objects: Iterable[StoredObject | None]) -> None:
        """Give up objects, listed by server."""
        for server, stored in enumerate(objects):
            if stored:
                self._retired[stored.id] = server
                self.mended(server, stored.id)

    async def publish(self, old: RowVersion, new: RowVersion) -> None:
        """After a commit, send every server the row's record and retire what it replaced."""
        body = self._catalogue.record(new.number).model_dump_json().encode()

        async def send(server: int) -> None:
            name = self._nodes.names[server]
            with suppress(CodedCacheError):
                if self._nodes.up(name):
                    await self._nodes.call(name, "POST", "/rows", body)
                    return
            self._due[server] = 0

        await asyncio.gather(*map(send, self._due))
        self.retire(o if o != n else None for o, n in zip(old.objects, new.objects, strict=True))

    async def collect(self) -> None:
        """Discard the retired objects that nothing holds. A sweep finds any that this misses."""
        garbage = defaultdict(list)
        for identifier in self._retired.keys() - self._holds.keys():
            garbage[self._retired.pop(identifier)].append(identifier)

        async def discard(server: int) -> None:
            with suppress(CodedCacheError):
                if self._due[server] and self._nodes.up(self._nodes.names[server]):
                    await self._discard(server, garbage[server])
                    return
            self._due[server] = 0

        await asyncio.gather(*map(discard, garbage))

    async def sweep(self, server: int, *, verify: bool = False) -> None:
        """Bring a server's records up to date, discard its garbage and note what it lacks."""
        name, catalogue = self._nodes.names[server], self._catalogue
        self._due[server] = time.monotonic() + _SWEEP_SECONDS
        try:
            before = self._expected(server)
            listed = await self._nodes.call(name, "GET", "/objects", long=True)
            found = parse_answer(Inventory, listed, name).objects
            # Whatever was listed and is wanted has been held or catalogued all along.
            expected = self._expected(server)
            garbage = found.keys() - expected - self._holds.keys()
            self.missing[server] = {key for key in before & expected if found.get(key, -1) < 0}
            self._unlisted.discard(name)
            versions = await recorded_versions(self._nodes, name, verified=verify)
            try:
                for number in list(catalogue.rows):
                    if versions.get(number, 0) < catalogue.rows[number].version:
                        await self._nodes.call(name, "POST", "/rows", catalogue.record(number))
            except DiskFullError:
                await self._discard_unknown(server, garbage)
                raise
            await self._discard_unknown(server, garbage)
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
        name = self._nodes.names[server]
        while True:
            if self._due[server] <= time.monotonic() and self._nodes.up(name):
                try:
                    await self.sweep(server)
                except CodedCacheError as error:
                    log.warning("Could not sweep server %s: %s", name, error)
                    await asyncio.sleep(_RETRY_SECONDS)
            await asyncio.sleep(_RETRY_SECONDS / 10)

    def _joined(self, name: str) -> None:
        if name in self._nodes.names:
            self._due[self._nodes.names.index(name)] = 0
            self._unlisted.add(name)

    def _expected(self, server: int) -> set[str]:
        rows = self._catalogue.rows.values()
        return {stored.id for row in rows if (stored := row.objects[server])}

    async def _discard_unknown(self, server: int, identifiers: set[str]) -> None:
        """What an old copy of the catalogue does not know may be somebody's file."""
        if identifiers:
            await self._nodes.expect(self._nodes.names)
            self._nodes.check_current()
            # A recovery may have brought some of them back since they were listed.
            await self._discard(server, list(identifiers - self._expected(server)))

    async def _discard(self, server: int, identifiers: list[str]) -> None:
        body = json.dumps(identifiers).encode()
        await self._nodes.call(self._nodes.names[server], "POST", "/discard", body, long=True)
