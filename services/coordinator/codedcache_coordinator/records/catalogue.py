"""Which files exist, and which objects hold them.

A file exists from the moment that its row is committed here, whatever the servers hold. Rows take
their versions from one counter, so a version names both a row and its bytes. If rows 1 and 2 are at
versions 1 and 2, a change to row 1 gives it version 3, and version 1 is never used again. A change
to names alone takes a number as the row's *revision*, and leaves its version, so caches stay valid.

A file is a name for a content, which is known by its SHA-256. Every name has a slot of its own. The
content lies in the slot of the name that first brought it, and any further name is a *link*.
"""

import asyncio
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence, Set
from itertools import islice
from typing import NamedTuple

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.coding.placement import Row
from codedcache.coding.store import Store, layout_of
from codedcache.errors import ConflictError, NotFoundError
from codedcache.names import folders_of, parse_slot
from codedcache.web.clock import awake
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import FolderListing
from codedcache.wire.records import Content, RowVersion, StoredFile
from codedcache_coordinator.records.database import Database, setting_facts
from codedcache_coordinator.records.name_index import NameIndex
from codedcache_coordinator.records.row_table import Rows, load_rows, write_rows
from codedcache_coordinator.records.spellings import Spellings
from codedcache_coordinator.records.tombstones import (
    HORIZON,
    Dated,
    buried_dates,
    is_buried,
    tombstones_of,
)

_CHECKSUMS = "FROM contents WHERE row = ? AND position = ? AND sha256 = ?"


class Slot(NamedTuple):
    """Where a name or a content lies: the number of its row, and its position in that row."""

    number: int
    position: int


class Catalogue:
    """Every row and file of the store, in memory and in the database.

    Memory is changed only once the database has been, so nobody sees a file that a crash could
    take back. The contents' block checksums, 8 bytes for each 64 KiB, stay on disk.
    """

    def __init__(self, database: Database, store: Store) -> None:
        self._database, self.store, self._layout = database, store, layout_of(store)
        self.rows: dict[int, RowVersion] = {}
        """By number."""
        self.versions: dict[int, RowVersion] = {}
        """The same rows by version. A version that has been replaced is absent."""
        self.row_sizes: dict[int, Row] = {}
        """By version, as the planner sees them."""
        self.objects: dict[str, RowVersion] = {}
        """By the id of each of their objects."""
        self.slots: dict[str, Slot] = {}
        """By the name of the file."""
        self.places: dict[str, tuple[Slot, ...]] = {}
        """Where each content lies, by its SHA-256. Earlier formats stored some more than once."""
        self.links: dict[str, set[str]] = {}
        """By SHA-256, the names whose own slots do not have their content."""
        self.orphans: set[Slot] = set()
        """The contents that no name stands for, and that are yet to be freed."""
        self.sizes: Counter[int] = Counter()
        """How many contents have each size."""
        self.stored_bytes: Counter[int] = Counter()
        """By server."""
        self.taken_slots: Counter[int] = Counter()
        """By position in the row."""
        self.library_bytes = 0
        """The size of all contents."""
        self.version = self.revision = 0
        """The highest of any row."""
        self.index = NameIndex(lambda name: self.file(self.slots[name]).modified or 0)
        self._spellings = Spellings(self.slots.get)
        self.changing = asyncio.Lock()
        """Held from choosing a revision until it is committed, so that no two rows get the same."""
        self.changed = awake()
        """When a row last got a new version."""
        self.on_change: list[Callable[[RowVersion | None, RowVersion | None], None]] = []
        """Called with a row as it was and as it is, as soon as that has been committed."""
        self.on_retitle: list[Callable[[str, Slot], None]] = []
        """Called before those, with a content's former `title` and its slot, if it has another."""
        self._replace([], list(load_rows(database, store)))

    def blank(self, number: int) -> RowVersion:
        """An empty row, for a number that is not in use yet. Its version means nothing."""
        empty, objects = (None,) * self.store.row_files, (None,) * self.store.servers
        return RowVersion(
            number=number, version=1, revision=1, files=empty, contents=empty, objects=objects
        )

    def find(self, name: str, *, or_slot: bool = False) -> Slot:
        """The slot of the file that a name stands for; see `resolve`.

        With `or_slot`, a name that no file has may be a slot's, like B3.
        """
        if found := self.slots.get(self.resolve(name)):
            return found
        if or_slot and (slot := parse_slot(name)):
            letter, number = slot
            for position, file in enumerate(self.rows.get(number, self.blank(1)).files):
                if file and self._layout.letters[position] == letter:
                    return Slot(number, position)
        raise _no_file(name)

    def resolve(self, name: str) -> str:
        """A name as it is stored. One that no file has stands for its only Unicode equivalent."""
        return self._spellings.resolve(name)

    async def find_to_delete(self, name: str) -> Slot:
        """Like `find`, but a deletion that is repeated never goes on to an equivalent name."""
        if self.resolve(name) != name and await is_buried(self._database, name):
            raise _no_file(name)
        return self.find(name)

    async def last_dates(self, names: Sequence[str]) -> list[Dated | None]:
        """For each of some distinct names, the latest date that a reader may have been given."""
        buried = await buried_dates(self._database, {n: n not in self.slots for n in names})
        for name, dates in zip(names, buried, strict=True):
            dates += (Dated.of(self.file(self.slots[n])) for n in self._spellings.equivalents(name))
        return [max(dates, default=None) for dates in buried]

    def file(self, slot: Slot) -> StoredFile:
        file = self.rows[slot.number].files[slot.position]
        assert file is not None
        return file

    def info(self, slot: Slot) -> FileInfo:
        file, label = self.file(slot), self._layout.slot_name(slot.position, slot.number)
        return FileInfo(
            name=file.name,
            size=file.size,
            sha256=file.sha256,
            slot=label,
            weight=file.weight,
            modified=file.modified or 0,
            revised=file.revised or 0,
        )

    def content(self, place: Slot) -> Content | None:
        row = self.rows.get(place.number)
        return row.contents[place.position] if row else None

    def place_of(self, slot: Slot) -> Slot:
        """Where the content of the file in a slot lies."""
        return slot if self._owner(slot) else self.places[self.file(slot).sha256][0]

    def names_at(self, place: Slot) -> list[str]:
        """All the names that stand for the content in a slot."""
        owner = self._owner(place)
        return [*([owner.name] if owner else []), *self._links_to(place)]

    def title(self, place: Slot) -> str:
        """The name by which a content's reads are counted: its slot's, or else its first link."""
        owner = self._owner(place)
        return owner.name if owner else min(self._links_to(place), default="")

    def title_of(self, name: str) -> str:
        return self.title(self.place_of(self.slots[name]))

    def folder(self, prefix: str, after: str, limit: int) -> FolderListing:
        """A page of what lies directly under a prefix, which is empty or ends with a slash."""
        prefix = self.index.spelt(prefix)
        if prefix and not (prefix[-1] == "/" and self.index.is_folder(prefix[:-1])):
            raise NotFoundError(f"There is no folder {prefix[:200]!r}.")
        entries = list(islice(self.index.inside(prefix, after), limit))
        return FolderListing(
            prefix=prefix,
            modified=self.index.latest(prefix[:-1]) if prefix else 0,
            files=[self.info(self.slots[prefix + own]) for own in entries if own[-1] != "/"],
            folders={e[:-1]: self.index.latest(prefix + e[:-1]) for e in entries if e[-1] == "/"},
            last=entries[-1] if len(entries) == limit else None,
        )

    def homes(self, position: int) -> range:
        """The data servers that hold the content at this position of a row."""
        return self._layout.holders(position)

    def sizes_of(self, row: RowVersion) -> Row:
        sizes = [stored.size if stored else 0 for stored in row.objects[: self.store.data_servers]]
        return Row(row.version, self._layout.row_sizes(sizes))

    def check_free(self, name: str, leaving: Set[str] = frozenset()) -> None:
        """Refuse a name that would be both a file and a folder, as `a` would beside `a/b`.

        The names that are `leaving` in the same step are not in its way.
        """
        blocking = [own for own in folders_of(name) if own in self.slots and own not in leaving]
        below = self.index.is_folder(name) and self.index.starting(f"{name}/", "", len(leaving) + 1)
        if blocking or (below and not leaving >= set(below)):
            raise file_and_folder((blocking or [name])[0])

    async def checksums(self, place: Slot, sha256: str, start: int, stop: int) -> bytes | None:
        """The checksums of the blocks that a range of a content touches.

        Returns None if the slot no longer holds that content, which may be replaced meanwhile.
        """
        first = start // BLOCK
        bounds = first * CHECKSUM + 1, max(blocks_in(stop) - first, 0) * CHECKSUM
        statement = f"SELECT substr(checksums, ?, ?) {_CHECKSUMS}"
        found = await self._database.query(statement, *bounds, *place, sha256)
        return bytes(found[0][0] or b"") if found else None

    async def all_checksums(self, wanted: Iterable[tuple[RowVersion, int]]) -> list[bytes] | None:
        """The same for the whole contents at some positions of some rows. An empty one has none."""
        contents = [(row.number, at, row.contents[at]) for row, at in wanted]
        asked = [(number, at, own.sha256) for number, at, own in contents if own]
        found = await self._database.queries(f"SELECT checksums {_CHECKSUMS}", asked)
        sums = iter(found)
        return [next(sums)[0][0] if own else b"" for *_, own in contents] if all(found) else None

    async def commit(self, rows: Rows, dropped: Collection[int] = ()) -> None:
        """Replace rows in one transaction. The caller holds `changing`.

        Only a site's copy ever has rows `dropped`, by their numbers.
        """
        old = {number: self.rows.get(number) for number in (*dropped, *(r.number for r in rows))}
        kept = {file.name for file in _files_of(rows)}
        before = list(filter(None, old.values()))
        facts = tombstones_of(file for file in _files_of(before) if file.name not in kept)
        # Only a recovery skips revisions, and any of those may have been a deletion.
        if any(row.revision > self.revision + len(rows) for row in rows):
            facts[HORIZON] = Dated(time.time())

        def write(sql: sqlite3.Connection) -> None:
            setting_facts(facts)(sql)
            write_rows(rows, dropped, sql)

        await self._database.commit(write)
        named = {file.sha256 for file in _files_of([*before, *rows])}
        titles = {(p, sha): self.title(p) for sha in named for p in self.places.get(sha, ())}
        if dropped or any(row.version not in self.versions for row in rows):
            self.changed = awake()
        self._replace(before, list(rows))
        if dropped:
            self.version = max(self.versions, default=0)
            self.revision = max((row.revision for row in self.rows.values()), default=0)
        for (place, sha256), title in titles.items():
            if place in self.places.get(sha256, ()) and self.title(place) != title:
                for retitled in self.on_retitle:
                    retitled(title, place)
        for number, was in old.items():
            for listener in list(self.on_change):
                listener(was, self.rows.get(number))

    def _owner(self, slot: Slot) -> StoredFile | None:
        """The file in a slot, if the slot has its content too."""
        row = self.rows[slot.number]
        file, content = row.files[slot.position], row.contents[slot.position]
        return file if file and content and file.sha256 == content.sha256 else None

    def _links_to(self, place: Slot) -> Collection[str]:
        content = self.content(place)
        first = content and self.places[content.sha256][0] == place
        return self.links.get(content.sha256, ()) if content and first else ()

    def _replace(self, old: list[RowVersion], new: list[RowVersion]) -> None:
        for row in old:
            self._forget(row)
        for row in new:
            self._remember(row)
        gone, come = _files_of(old), _files_of(new)
        if gone:
            same = set(gone).intersection(come)
            gone, come = ([file for file in own if file not in same] for own in (gone, come))
        self.index.update(gone, come)
        for file in (*gone, *come):
            self._spellings.note(file.name)
        contents = (content for row in new for content in row.contents if content)
        for sha256 in {own.sha256 for own in (*gone, *come)}.union(c.sha256 for c in contents):
            for place in self.places.get(sha256, ()):
                named = self._owner(place) or sha256 in self.links
                (self.orphans.discard if named else self.orphans.add)(place)

    def _remember(self, row: RowVersion) -> None:
        self.rows[row.number] = self.versions[row.version] = row
        self.version = max(self.version, row.version)
        self.revision = max(self.revision, row.revision)
        self.row_sizes[row.version] = self.sizes_of(row)
        self.objects.update((stored.id, row) for stored in row.objects if stored)
        for at, (file, content) in enumerate(zip(row.files, row.contents, strict=True)):
            slot = Slot(row.number, at)
            if content:
                others = self.places.get(content.sha256, ())
                self.places[content.sha256] = tuple(sorted([*others, slot]))
            if file:
                self.slots[file.name] = slot
            if file and not self._owner(slot):
                self.links.setdefault(file.sha256, set()).add(file.name)
        self._tally(row, 1)

    def _forget(self, row: RowVersion) -> None:
        del self.rows[row.number], self.versions[row.version], self.row_sizes[row.version]
        for stored in filter(None, row.objects):
            del self.objects[stored.id]
        for at, (file, content) in enumerate(zip(row.files, row.contents, strict=True)):
            self.orphans.discard(slot := Slot(row.number, at))
            if content and (rest := tuple(p for p in self.places.pop(content.sha256) if p != slot)):
                self.places[content.sha256] = rest
            if file:
                del self.slots[file.name]
            if file and (links := self.links.pop(file.sha256, None)):
                links.discard(file.name)
                self.links.update({file.sha256: links} if links else {})
        self._tally(row, -1)

    def _tally(self, row: RowVersion, sign: int) -> None:
        """Add a row to the running totals, or with a `sign` of -1 take it out."""
        for server, stored in enumerate(row.objects):
            self.stored_bytes[server] += sign * stored.size if stored else 0
        for at, (file, content) in enumerate(zip(row.files, row.contents, strict=True)):
            self.taken_slots[at] += sign * bool(file or content)
            if content:
                self.library_bytes += sign * content.size
                self.sizes[content.size] += sign
                if not self.sizes[content.size]:
                    del self.sizes[content.size]


def file_and_folder(name: str) -> ConflictError:
    return ConflictError(f"{name!r} cannot be both a file and a folder; choose another name.")


def _no_file(name: str) -> NotFoundError:
    return NotFoundError(f"There is no file {name[:200]!r}; `codedcache ls` lists them.")


def _files_of(rows: Iterable[RowVersion]) -> list[StoredFile]:
    return [file for row in rows for file in row.files if file]
