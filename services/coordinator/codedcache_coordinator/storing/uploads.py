"""Adding, replacing and deleting files, around the servers that are away or refuse.

An upload chooses a slot, sends the file there through `incoming`, and has `changes` commit it. If
a server fails on the way, another *attempt* does without that server.

A new file goes to a data server that takes it. A replacement or a striped file has no such choice.
If one of its homes is away, another server *stands in*: it holds that shard until the parity has
been computed from it, and a heal later writes the shard to its home.
"""

import asyncio
import time
from collections.abc import AsyncIterable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, ExitStack, closing
from typing import Any, TypeVar

from codedcache.coding.lanes import dealt_sizes
from codedcache.errors import CodedCacheError, ShortageError, UnavailableError
from codedcache.limits import LAST_TIME
from codedcache.names import check_name, composed
from codedcache.web.background import Background
from codedcache.web.disk_pools import DiskPool
from codedcache.web.tasks import Locks
from codedcache.wire.api import FileChange, FileInfo
from codedcache.wire.records import StoredFile
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.slots import Slots
from codedcache_coordinator.records.tombstones import Dated
from codedcache_coordinator.storing.changes import Change, Changes
from codedcache_coordinator.storing.incoming import Incoming
from codedcache_coordinator.storing.janitor import Janitor

Condition = Callable[[FileInfo | None], None]
"""A precondition, such as If-Match. Given the file that has the name, it raises to refuse."""
Result = TypeVar("Result")


class Uploads:
    """What the routes call to store, amend or delete a file. Changes to one name take turns.

    `commits` is the pool in which the catalogue's transactions run, so that a hang can be noticed.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        nodes: Nodes,
        janitor: Janitor,
        changes: Changes,
        commits: DiskPool,
        background: Background,
    ) -> None:
        self._catalogue, self._nodes, self._janitor = catalogue, nodes, janitor
        self._changes, self._commits, self._background = changes, commits, background
        self._store, self._slots, self._names = catalogue.store, Slots(catalogue), Locks()

    async def put(
        self,
        name: str,
        size: int,
        given: FileChange,
        chunks: AsyncIterable[bytes],
        check: Condition,
    ) -> FileInfo:
        """Store a file. One that replaces another takes its slot, and by default its weight."""
        self.vet(name, check)
        return await self._seen_through(self._put(name, size, given, chunks, check))

    def vet(self, name: str, check: Condition) -> FileInfo | None:
        """Refuse a name that cannot be stored as things stand. Returns the file that has it."""
        self._catalogue.check_free(check_name(name))
        slot = self._catalogue.slots.get(name)
        check(present := self._catalogue.info(slot) if slot else None)
        return present

    async def amend(self, name: str, given: FileChange, check: Condition) -> FileInfo:
        return await self._seen_through(self._amend(name, given, check))

    async def remove(self, name: str, check: Condition) -> None:
        await self._seen_through(self._remove(name, check))

    async def _seen_through(self, work: Coroutine[Any, Any, Result]) -> Result:
        """Run a change as a task of its own, which goes on even if its caller stops waiting.

        If the catalogue's disk hangs, the caller is told so. The change must still hold its
        objects until it is known whether they were committed.
        """
        if self._commits.hangs:
            work.close()
            raise self._commits.hanging()
        task = self._background.start(work, quiet=True)
        try:
            return await self._commits.watch(asyncio.shield(task))
        except ShortageError as error:
            if task.done():
                raise
            raise ShortageError(f"{error} The change may still take effect.") from None

    def _turn(self, name: str) -> AbstractAsyncContextManager[object]:
        """Equivalent names share their turns, since either may stand for the other's file."""
        return self._names.on(composed(name))

    async def _amend(self, name: str, given: FileChange, check: Condition) -> FileInfo:
        async with self._turn(name):
            slot = self._catalogue.find(name)
            check(info := self._catalogue.info(slot))
            update = given.model_dump(exclude_none=True)
            update["revised"] = max(info.revised, update.get("modified", info.revised))
            await self._changes.amend(slot, self._catalogue.file(slot).model_copy(update=update))
            return self._catalogue.info(slot)

    async def _put(
        self,
        name: str,
        size: int,
        given: FileChange,
        chunks: AsyncIterable[bytes],
        check: Condition,
    ) -> FileInfo:
        await self._nodes.expect(self._store.names)
        self._nodes.check_current()
        refusals: dict[int, CodedCacheError] = {}
        async with self._turn(name):
            file = _successor(self.vet(name, check), name, size, given)
            last = await self._catalogue.last_date(name)
            with closing(Incoming(self._nodes, chunks, self._store.file_shards)) as body:
                while True:
                    met = dict(refusals)
                    try:
                        return await self._attempt(file, last, body, met)
                    except UnavailableError as error:
                        names = self._store.names
                        server = names.index(error.node) if error.node in names else None
                        # A server that this attempt has already tried to do without is needed.
                        if server is None or server in met or not body.repeatable:
                            raise
                        refusals[server] = error

    async def _remove(self, name: str, check: Condition) -> None:
        await self._nodes.expect(self._store.names)
        async with self._turn(name):
            change = Change(f"Deleting {name!r}", await self._catalogue.find_to_delete(name))
            check(self._catalogue.info(change.slot))
            if error := self._changes.weakness(change):
                raise error
            await self._changes.commit(change)

    async def _attempt(
        self,
        file: StoredFile,
        last: Dated | None,
        body: Incoming,
        refusals: dict[int, CodedCacheError],
    ) -> FileInfo:
        """Try once to store a file without the servers in `refusals`, adding those found away."""
        purpose = f"Storing {file.name!r}"
        for server in range(self._store.servers):
            if absence := self._nodes.absence([server], purpose):
                refusals.setdefault(server, absence)
        # A parity server reads what it holds without the network, so it stands in first.
        willing = [j for j in reversed(range(self._store.servers)) if j not in refusals]
        positions = range(self._store.row_files)
        usable = [at for at in positions if refusals.keys().isdisjoint(self._catalogue.homes(at))]
        # If every position has a home that is away, a stand-in is needed whichever is chosen.
        usable = usable or list(positions)

        def fit(number: int) -> bool:
            files = (self._catalogue.rows.get(number) or self._catalogue.blank(number)).files
            slot = Slot(number, next(at for at in usable if not files[at]))
            return not self._changes.weakness(Change(purpose, slot, file, refusals=refusals))

        with ExitStack() as stack:
            slot = self._catalogue.slots.get(file.name) or stack.enter_context(
                self._slots.reserving(file.size, file.weight, usable, fit)
            )
            change = Change(purpose, slot, file, refusals=refusals)
            if error := self._changes.weakness(change):
                raise error
            homes = self._catalogue.homes(slot.position)
            sizes = dict(zip(homes, dealt_sizes(file.size, len(homes)), strict=True))
            async with self._changes.new_objects(sizes) as shards:
                targets = [(willing[0] if j in refusals else j, shards[j]) for j in homes]
                holders = {shards[j].id: willing[0] for j in homes if j in refusals}
                try:
                    sha256, change.checksums = await body.send(targets)
                    change.file = _completed(file, sha256, last)
                    change.shards, change.holders = shards, holders
                    await self._changes.commit(change)
                finally:
                    for server, stored in targets:
                        if stored.id in holders:
                            self._janitor.give_back(server, stored)
        return self._catalogue.info(slot)


def _successor(old: FileInfo | None, name: str, size: int, given: FileChange) -> StoredFile:
    """The entry of a file that takes the place of `old`, if there is one, before its bytes come."""
    modified = time.time() if given.modified is None else given.modified
    weight = given.weight if given.weight is not None else old.weight if old else 1
    return StoredFile(name=name, size=size, sha256="", weight=weight, modified=modified)


def _completed(file: StoredFile, sha256: str, last: Dated | None) -> StoredFile:
    """The entry with its hash and its date. `last` is the latest date that its name has had.

    HTTP compares dates in whole seconds, and takes a date that has not advanced for the same
    content. So if the content is another and `modified` is no later than that date, `revised` is
    the present time, and at least a second past that date.
    """
    revised = file.modified or 0
    if last and last.sha256 == sha256:
        revised = max(revised, last.revised)
    elif last and revised // 1 <= last.revised // 1:
        revised = min(max(time.time(), last.revised // 1 + 1), LAST_TIME)
    return file.model_copy(update={"sha256": sha256, "revised": revised})
