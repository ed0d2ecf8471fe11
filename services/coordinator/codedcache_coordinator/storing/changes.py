"""Changing slots, together with the parities of their rows.

Nothing is changed in place. Say that row 3 is at version 7, with the objects a1, b1, p1 and q1 on
the servers A, B, P and Q, and that the catalogue's highest version is 9. B's file is replaced:

    step          A    B       P       Q       catalogue   servers' records
    1. upload     a1   b1 b2   p1      q1      7           7
    2. parity     a1   b1 b2   p1 p2   q1 q2   7           7
    3. switch     a1   b1 b2   p1 p2   q1 q2   10          7
    4. publish    a1   b1 b2   p1 p2   q1 q2   10          10
    5. discard    a1   b2      p2      q2      10          10

1. `attempts` writes the file as a new object. This is the slow step, so it comes before the row is
   locked, and uploads to one row can run side by side.
2. Each parity server computes and syncs a new object: p2 = p1 + b1 + b2, and under `raid`
   q2 = q1 + 2·(b1 + b2). This comes before the switch, so no row is ever without its parity. The
   row is locked from here on, since two changes that both began from p1 would each lack the other.
3. One transaction in the catalogue switches the row to the new objects. A crash before it leaves
   the old row whole, and a crash after it the new one. The janitor clears away the other's objects.
4. The janitor sends every server the row's record, from which a lost catalogue can be rebuilt. This
   comes after the switch, or a recovery could bring in a change that had been refused.
5. The janitor has b1, p1 and q1 deleted. This comes last, since the old records name them, and it
   waits for any request that is still reading them.

A server that is away is *owed* its new shard: the catalogue names the object, and a heal writes it
later. That is allowed only while the row could still lose one more server; see `Changes.weakness`.

A *group* of changes goes through these steps together, with one call to each server and one sync at
each step. A row in which only names change needs steps 3 and 4 alone.
"""

import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, field

from codedcache.errors import CodedCacheError, ConflictError, ShardError
from codedcache.names import folders_of
from codedcache.web.tasks import Locks
from codedcache.wire.records import Content, StoredFile, StoredObject
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot, file_and_folder
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.parities import RowChange, build_parities
from codedcache_coordinator.storing.protection import Protection

MakeObject = Callable[[int, int], StoredObject]
"""Names a new object, given its server and its size."""


@dataclass(eq=False)
class Change:
    """A new name or none for one slot, and a new content or none for one, usually the same."""

    purpose: str
    """How an error names this work, such as "Storing 'a'"."""
    slot: Slot | None = None
    file: StoredFile | None = None
    """What `slot` is to be called, if there is a `slot`."""
    place: Slot | None = None
    content: Content | None = None
    """What `place` is to hold, if there is a `place`. Its shards have been uploaded."""
    checksums: bytes = b""
    shards: Mapping[int, StoredObject] = field(default_factory=dict)
    """The content's new objects, by home."""
    holders: Mapping[str, int] = field(default_factory=dict)
    """For each of those whose home is away, by its id, the server that stands in to hold it."""
    refusals: dict[int, CodedCacheError] = field(default_factory=dict)
    """The servers that have failed to take their part, and why."""
    trivial: bool = False
    """Whether it only amends a weight or a time, which is allowed however many servers are down."""
    ends: str = ""
    """The name that `slot` has now, if others of a group that goes together may take its place."""
    error: CodedCacheError | None = None
    """Why it was left out of its group."""


class Changes:
    """Takes changes through steps 2 to 5 above. Changes to one row take turns."""

    def __init__(
        self, catalogue: Catalogue, nodes: Nodes, janitor: Janitor, protection: Protection
    ) -> None:
        self._catalogue, self._nodes, self._janitor = catalogue, nodes, janitor
        self._protection, self._store, self._rows = protection, catalogue.store, Locks()
        self.parity = range(self._store.data_servers, self._store.servers)
        """The numbers of the parity servers."""

    @asynccontextmanager
    async def new_objects(self) -> AsyncIterator[MakeObject]:
        """Name new objects, and hold them while the `with` lasts.

        The hold keeps a sweep from taking them for garbage before they are committed. Those that
        the catalogue does not name at the end are deleted.
        """
        made: list[tuple[int, StoredObject]] = []

        def make(server: int, size: int) -> StoredObject:
            made.append((server, stored := StoredObject(id=secrets.token_hex(16), size=size)))
            holds.enter_context(self._janitor.holding([stored]))
            return stored

        async def clear_up() -> None:
            for server, stored in made:
                if stored.id not in self._catalogue.objects:
                    self._janitor.give_back(server, stored)
            await self._janitor.collect()

        try:
            with ExitStack() as holds:
                yield make
        except Exception:
            # A cancellation is not caught, since the transaction may still be under way; a later
            # sweep judges its objects.
            await clear_up()
            raise
        await clear_up()

    def weakness(self, *changes: Change, down: set[int]) -> CodedCacheError | None:
        """The error that refuses changes to one row, if it could not then lose one more server.

        The row would lack the shards that servers are owed, and those of its other contents that
        are unsound or on servers that are `down`. They must be fewer than the parity servers. With
        two:

            P is down                                   allowed, and P is owed its parity
            P and Q are down                            refused
            P is down, and another file is damaged      refused, but another row may take the file

        A deletion that owes nothing is always allowed, since it leaves the other files no worse
        off. A store with no parity allows any change that reaches the file's homes. A change to
        names alone is refused only if a recovery could do without every server that records it.
        """
        first, owed, homes = changes[0], set[int](), set[int]()
        if not first.place:
            enough = len(down) < max(self._store.data_servers, self._store.parity)
            return None if enough or first.trivial else self._nodes.absence(down, first.purpose)
        for change in changes:
            assert change.place is not None
            homes.update(own := self._catalogue.homes(change.place.position))
            # Without parity, only the home's record can tell a later recovery of a deletion.
            wanted = {*self.parity, *(own if change.content or not self.parity else ())}
            owed |= wanted & (down | change.refusals.keys())
        row = self._catalogue.rows.get(first.place.number)
        others = self._protection.lacking(row, down) - {*homes, *self.parity} if row else set()
        adds = any(change.content for change in changes)
        if len(owed | others) < self._store.parity or not (owed or (adds and self.parity)):
            return None
        return self._explain(first, owed | others)

    async def commit(self, changes: Sequence[Change], *, together: bool = False) -> None:
        """Build the rows' parities, switch to them, publish the records and discard the rest.

        A change that cannot be made gets its `error`, and the others go on without it. If they
        must go `together`, that error is raised instead.
        """
        numbers = (own.number for c in changes for own in (c.slot, c.place) if own)
        async with self._rows.on_all(numbers):
            while changes:
                async with self.new_objects() as make:
                    if await self._try(changes, make):
                        return
                for change in changes if together else ():
                    if change.error:
                        raise change.error
                changes = [change for change in changes if not change.error]

    async def _try(self, changes: Sequence[Change], make: MakeObject) -> bool:
        """Commit all of the changes, or else mark some and return False."""
        catalogue, by_row = self._catalogue, defaultdict[int, list[Change]](list)
        # A row with a new content is recorded before any row that links to it.
        for place, change in ((c.place, c) for c in changes if c.place):
            by_row[place.number].append(change)
        for slot, change in ((c.slot, c) for c in changes if c.slot):
            if not (change.place and change.place.number == slot.number):
                by_row[slot.number].append(change)
        rows = [self._applied(number, own, make) for number, own in by_row.items()]
        await build_parities(self._nodes, rows)
        for row in rows:
            for change in _placed(row.old.number, by_row[row.old.number]):
                change.refusals = change.refusals | row.refusals
        # After the switch a sweep would delete these, while the records still name them.
        with self._janitor.holding(stored for row in rows for stored in row.old.objects):
            async with catalogue.changing:
                await self._nodes.before_change()
                self._judge(changes)
                if any(change.error for change in changes):
                    return False
                await self._switch(rows, by_row)
            await self._janitor.publish([(row.old, row.new) for row in rows])
        return True

    def _applied(self, number: int, changes: list[Change], make: MakeObject) -> RowChange:
        """A row with these changes made, and with new parities named if its bytes change."""
        old = self._catalogue.rows.get(number) or self._catalogue.blank(number)
        files, contents, objects = list(old.files), list(old.contents), list(old.objects)
        row = RowChange(changes[0].purpose, old, old)
        for change in changes:
            if change.slot and change.slot.number == number:
                files[change.slot.position] = change.file
            if change.place and change.place.number == number:
                contents[change.place.position] = change.content
                for home in self._catalogue.homes(change.place.position):
                    objects[home] = change.shards.get(home)
                row.holders |= change.holders
                row.refusals |= change.refusals
        if objects != list(old.objects):
            sizes = [stored.size for stored in objects[: self._store.data_servers] if stored]
            for server in self.parity:
                objects[server] = make(server, max(sizes)) if sizes else None
        fields = {"files": tuple(files), "contents": tuple(contents), "objects": tuple(objects)}
        row.new = old.model_copy(update=fields)
        return row

    def _judge(self, changes: Sequence[Change]) -> None:
        """Mark the changes that cannot be made as things stand.

        Most was checked before the upload. But since then servers may have failed, and another
        upload may have made a name a folder.
        """
        down, rows = self._nodes.down(), defaultdict[int, list[Change]](list)
        files, folders, coming = set[str](), set[str](), set[str]()
        emptied = {change.place for change in changes}
        leaving = {change.ends for change in changes if change.ends}
        for change in changes:
            beside = rows[change.place.number] if change.place else []
            try:
                if error := self.weakness(change, *beside, down=down):
                    raise error
                self._check_links(change, coming, emptied)
                if file := change.file:
                    self._catalogue.check_free(file.name, leaving)
                    above = folders_of(file.name)
                    for name in {file.name} & folders or files.intersection(above):
                        raise file_and_folder(name)
                    files.add(file.name)
                    folders.update(above)
                    coming.add(file.sha256)
                beside.append(change)
            except CodedCacheError as error:
                change.error = error

    def _check_links(self, change: Change, coming: set[str], emptied: set[Slot | None]) -> None:
        """Refuse a change that would leave a name without its content.

        `sharing` prevents that, except where a file links to one of its own group that has failed.
        """
        catalogue, new = self._catalogue, change.content.sha256 if change.content else None
        old = change.place and catalogue.content(change.place)
        needed = [change.file.sha256] if change.file else []
        needed += [old.sha256] if old and old.sha256 in catalogue.links else []
        for sha256 in needed:
            stays = not emptied.issuperset(catalogue.places.get(sha256, ()))
            if not (stays or sha256 == new or sha256 in coming):
                raise ConflictError(f"{change.purpose} has met another change; try again.")

    async def _switch(self, rows: list[RowChange], changes: Mapping[int, list[Change]]) -> None:
        """Give the new rows their revisions, and commit them to the catalogue."""
        catalogue, committed = self._catalogue, {}
        for revision, row in enumerate(rows, catalogue.revision + 1):
            number = row.old.number
            same = number in catalogue.rows and row.new.objects == row.old.objects
            numbers = {"version": row.old.version if same else revision, "revision": revision}
            row.new = row.new.model_copy(update=numbers)
            placed = _placed(number, changes[number])
            committed[row.new] = {c.place.position: c.checksums for c in placed if c.place}
        await catalogue.commit(committed)
        # This is how upkeep learns what the servers are owed.
        for row in rows:
            for server in row.refusals:
                if (stored := row.new.objects[server]) and stored != row.old.objects[server]:
                    self._protection.missing[server].add(stored.id)

    def _explain(self, change: Change, lacking: set[int]) -> CodedCacheError:
        """One error that names each server that the row would lack, and the cause."""
        causes = [
            change.refusals[j] for j in sorted(lacking - self._nodes.down()) if j in change.refusals
        ]
        if absence := self._nodes.absence(lacking, change.purpose):
            causes.append(absence)
        for server in sorted(lacking - self._nodes.down() - change.refusals.keys()):
            name = self._store.names[server]
            message = f"The row's shard on server {name} must be healed first."
            causes.append(ShardError(message, node=name))
        message = " ".join(dict.fromkeys(map(str, causes)))
        if self.parity:
            message += " Nothing was changed, as it could not survive the loss of another server."
        # The first cause sets the HTTP status, and names the server for `uploads` to do without.
        return type(causes[0])(message, node=causes[0].node)


def _placed(number: int, changes: list[Change]) -> list[Change]:
    """Those that change a content in a row."""
    return [change for change in changes if change.place and change.place.number == number]
