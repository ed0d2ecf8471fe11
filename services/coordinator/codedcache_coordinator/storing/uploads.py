"""Adding, replacing, renaming and deleting files.

Files are stored in groups, and one file is a group of one. An *attempt* chooses their slots, sends
them there and has `changes` commit them. If a server fails on the way, another does without it.
"""

import asyncio
import time
from collections.abc import (
    AsyncIterable,
    Callable,
    Collection,
    Coroutine,
    Iterable,
    Mapping,
    Sequence,
)
from contextlib import AbstractAsyncContextManager, AsyncExitStack, closing
from dataclasses import replace
from itertools import count
from typing import Any, TypeVar

from codedcache.errors import (
    CodedCacheError,
    ConflictError,
    ShortageError,
    UnavailableError,
    UsageError,
)
from codedcache.names import check_name, composed
from codedcache.web.background import Background
from codedcache.web.disk_pools import DiskPool
from codedcache.web.tasks import Locks
from codedcache.wire.api import FileChange, FileInfo
from codedcache.wire.groups import Member, Switch
from codedcache.wire.records import StoredFile
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.slots import Slots
from codedcache_coordinator.records.tombstones import dated
from codedcache_coordinator.storing.attempts import Attempt, Parts, Upload
from codedcache_coordinator.storing.changes import Change, Changes
from codedcache_coordinator.storing.freeing import Freeing
from codedcache_coordinator.storing.incoming import Incoming
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.sharing import Sharing

Condition = Callable[[FileInfo | None], None]
"""A precondition, such as If-Match. Given the file that has the name, it raises to refuse."""
Outcome = FileInfo | CodedCacheError
Result = TypeVar("Result")


class Uploads:
    """What the routes call to change files. Changes to one name take turns.

    `commits` is the pool in which the catalogue's transactions run, so that a hang can be noticed.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        nodes: Nodes,
        janitor: Janitor,
        changes: Changes,
        sharing: Sharing,
        commits: DiskPool,
        background: Background,
    ) -> None:
        self._catalogue, self._nodes, self._changes = catalogue, nodes, changes
        self._sharing, self._commits, self._background = sharing, commits, background
        self._store, self._names = catalogue.store, Locks()
        self.freeing = Freeing(catalogue, nodes, changes, sharing)
        self._parts = Parts(catalogue, nodes, janitor, changes, Slots(catalogue), sharing)

    async def put(self, member: Member, chunks: AsyncIterable[bytes], check: Condition) -> FileInfo:
        """Store a file. One that replaces another takes its slot, and by default its weight."""
        self.vet(member.name, check)
        (outcome,) = await self._seen_through(self._put([member], chunks, check))
        if isinstance(outcome, CodedCacheError):
            raise outcome
        return outcome

    async def put_group(
        self, members: Sequence[Member], chunks: AsyncIterable[bytes]
    ) -> list[Outcome]:
        """Store files whose bytes lie end to end. One that fails does not fail the others."""
        if len({member.name for member in members}) < len(members):
            raise UsageError("The group has a name twice.")
        return await self._seen_through(self._put(members, chunks, lambda _: None))

    def has(self, size: int, sha256: str | None) -> bool:
        """Whether a content could be stored without its bytes; with no hash, any of that size."""
        return bool(self._sharing.find(sha256, size)) if sha256 else size in self._catalogue.sizes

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

    async def move(self, old: str, new: str) -> int:
        """Rename a file or a folder in one transaction. Returns how many files that was."""
        return await self._seen_through(self._move(old, new))

    async def switch(self, order: Switch) -> None:
        """Rename some files and delete others in one transaction."""
        await self._seen_through(self._switch(order))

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

    def _turns(self, names: Iterable[str]) -> AbstractAsyncContextManager[object]:
        """Equivalent names share their turns, since either may stand for the other's file."""
        return self._names.on_all(map(composed, names))

    async def _amend(self, name: str, given: FileChange, check: Condition) -> FileInfo:
        await self._nodes.expect(self._store.names)
        async with self._turns([name]):
            slot = self._catalogue.find(name)
            check(info := self._catalogue.info(slot))
            update = given.model_dump(exclude_none=True)
            update["revised"] = max(info.revised, update.get("modified", info.revised))
            file = replace(self._catalogue.file(slot), **update)
            await self._changes.commit([Change("", slot, file, trivial=True)], together=True)
            return self._catalogue.info(slot)

    async def _put(
        self, members: Sequence[Member], chunks: AsyncIterable[bytes], check: Condition
    ) -> list[Outcome]:
        await self._nodes.expect(self._store.names)
        self._nodes.check_current()
        names, items = [member.name for member in members], count()
        outcomes: dict[str, Outcome] = {}
        async with self._turns(names):
            uploads = []
            for member, last in zip(members, await self._catalogue.last_dates(names), strict=True):
                item = next(items) if member.sent else None
                try:
                    uploads.append(
                        Upload(_successor(self.vet(member.name, check), member), item, last)
                    )
                except CodedCacheError as error:
                    outcomes[member.name] = error
            sizes = [member.size for member in members if member.sent]
            async with self.freeing.leaving(self._places_of(names)):
                with closing(Incoming(self._nodes, chunks, sizes, self._store.file_shards)) as body:
                    outcomes |= await self._attempts(uploads, body)
            stored = [own for own in outcomes.values() if isinstance(own, FileInfo)]
            await self.freeing.free(self.freeing.outdone(stored))
        return [outcomes[name] for name in names]

    async def _attempts(self, uploads: list[Upload], body: Incoming) -> dict[str, Outcome]:
        """Each attempt does without one more server, so they come to an end."""
        refusals: dict[int, CodedCacheError] = {}
        outcomes: dict[str, Outcome] = {}
        while uploads:
            met = dict(refusals)
            try:
                changes = await Attempt(self._parts, uploads, met).run(body)
            except UnavailableError as error:
                changes = {upload: Change("", refusals=met, error=error) for upload in uploads}
            uploads = []
            for upload, change in changes.items():
                name = upload.file.name
                outcomes[name] = change.error or self._catalogue.info(self._catalogue.slots[name])
                failure, names = change.error, self._store.names
                if isinstance(failure, UnavailableError) and failure.node in names:
                    # A server that this attempt has already tried to do without is needed.
                    server = names.index(failure.node)
                    if server not in change.refusals and body.repeatable:
                        refusals[server] = failure
                        uploads.append(upload)
        return outcomes

    async def _remove(self, name: str, check: Condition) -> None:
        await self._nodes.expect(self._store.names)
        async with self._turns([name]):
            slot = await self._catalogue.find_to_delete(name)
            check(self._catalogue.info(slot))
            change, place = Change(f"Deleting {name!r}", slot), self._catalogue.place_of(slot)
            async with self.freeing.leaving({place}), AsyncExitStack() as claims:
                if place == slot and self._sharing.spare(place):
                    claims.enter_context(self._sharing.claiming(place))
                    change.place = place
                if error := self._changes.weakness(change, down=self._nodes.down()):
                    raise error
                await self._changes.commit([change], together=True)

    async def _move(self, old: str, new: str) -> int:
        await self._nodes.expect(self._store.names)
        renamed = self._renamed(old, new)
        while True:
            async with self._turns([*renamed, *renamed.values()]):
                # Other changes may have come first.
                locked, renamed = renamed, self._renamed(old, new)
                if renamed == locked:
                    await self._rename(f"Renaming {old!r}", renamed, ())
                    return len(renamed)

    async def _switch(self, order: Switch) -> None:
        await self._nodes.expect(self._store.names)
        catalogue, targets = self._catalogue, list(map(check_name, order.renamed.values()))
        if len({*targets, *order.renamed}) < 2 * len(targets):
            raise UsageError("The switch has a name twice.")
        async with self._turns([*order.renamed, *targets, *order.deleted, *order.expected]):
            for name in (*order.renamed, *order.expected):
                slot, sha256 = catalogue.slots.get(name), order.expected.get(name)
                if not slot or sha256 not in (None, catalogue.file(slot).sha256):
                    raise ConflictError(f"{name[:200]!r} has been changed meanwhile; try again.")
            gone = (catalogue.slots.keys() & order.deleted) - {*targets, *order.renamed}
            await self._rename("Putting the files in place", order.renamed, gone)

    async def _rename(
        self, purpose: str, renamed: Mapping[str, str], gone: Collection[str]
    ) -> None:
        """Commit new names and the end of others. The caller has the turns of them all.

        A name that is in use keeps its slot, and becomes a link. If it moved to another row, a
        recovery from the records of only one of the two could find it twice.
        """
        catalogue, left = self._catalogue, self._places_of([*gone, *renamed.values()])
        changes = [Change(purpose, catalogue.slots[name], ends=name) for name in gone]
        dates = await catalogue.last_dates([*renamed.values()])
        for (name, target), last in zip(renamed.items(), dates, strict=True):
            slot = catalogue.slots[name]
            file = dated(replace(catalogue.file(slot), name=target), last)
            changes.append(Change(purpose, catalogue.slots.get(target, slot), file))
            changes += [Change(purpose, slot)] * (target in catalogue.slots)
        async with self.freeing.leaving(left):
            await self._changes.commit(changes, together=True)

    def _renamed(self, old: str, new: str) -> dict[str, str]:
        """The new name of each file that a rename moves. It never replaces anything."""
        catalogue, index = self._catalogue, self._catalogue.index
        folder = index.folder_spellings.resolve(check_name(old))
        if old not in catalogue.slots and index.is_folder(folder):
            renamed = {name: new + name[len(folder) :] for name in index.starting(f"{folder}/")}
        else:
            renamed = {catalogue.file(catalogue.find(old)).name: new}
        if check_name(new) in catalogue.slots or index.is_folder(new):
            raise ConflictError(f"{new!r} exists; delete it first, or choose another name.")
        if new.startswith(f"{folder}/"):
            raise UsageError(f"{old!r} cannot be moved into itself.")
        for name in renamed.values():
            check_name(name)
        return renamed

    def _places_of(self, names: Iterable[str]) -> set[Slot]:
        slots = self._catalogue.slots
        return {self._catalogue.place_of(slots[name]) for name in names if name in slots}


def _successor(old: FileInfo | None, given: Member) -> StoredFile:
    """The entry of a file that takes the place of `old`, if there is one, before its bytes come."""
    return StoredFile(
        name=given.name,
        size=given.size,
        sha256=given.sha256 or "",
        weight=given.weight if given.weight is not None else old.weight if old else 1,
        modified=time.time() if given.modified is None else given.modified,
    )
