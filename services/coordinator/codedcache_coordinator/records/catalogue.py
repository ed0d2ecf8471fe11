"""Which files exist, and which objects hold them.

A file exists from the moment that its row is committed here, whatever the servers hold. Rows take
their versions from one counter, so a version names both a row and its contents. If rows 1 and 2
are at versions 1 and 2, a change to row 1 gives it version 3, and version 1 is never used again.
"""

import asyncio
import sqlite3
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.coding.placement import Row
from codedcache.coding.store import Store, layout_of
from codedcache.errors import ConflictError, NotFoundError
from codedcache.names import folders_of, parse_slot
from codedcache.web.clock import awake
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import FolderListing
from codedcache.wire.records import RowVersion, StoredFile, StoredObject
from codedcache_coordinator.records.database import Database, setting_facts
from codedcache_coordinator.records.spellings import Spellings
from codedcache_coordinator.records.tombstones import (
    HORIZON,
    Dated,
    buried_dates,
    is_buried,
    tombstones_of,
)

_FIELDS = "name", "size", "sha256", "weight", "modified", "revised"


class Slot(NamedTuple):
    """Where a file lies: the number of its row, and its position in that row."""

    number: int
    position: int


class Catalogue:
    """Every row and file of the store, in memory and in the database.

    Memory is changed only once the database has been, so nobody sees a file that a crash could
    take back. The files' block checksums, 8 bytes for each 64 KiB, stay on disk.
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
        self.open_rows: set[int] = set()
        """The numbers of the rows that have a free slot."""
        self.slots: dict[str, Slot] = {}
        """By the name of the file."""
        self.stored_bytes: Counter[int] = Counter()
        """By server."""
        self.file_counts: Counter[int] = Counter()
        """By position in the row."""
        self.library_bytes = 0
        self.version = 0
        """The highest version of any row."""
        self._folders: Counter[str] = Counter()
        """How many files lie under each folder, at any depth."""
        self._file_spellings = Spellings(self.slots.get)
        self._folder_spellings = Spellings(self._folders.get)
        self.changing = asyncio.Lock()
        """Held from choosing a version until it is committed, so that no two rows get the same."""
        self.changed = awake()
        """When a row was last committed."""
        self.on_change: list[Callable[[RowVersion | None, RowVersion | None], None]] = []
        """Called with a row as it was and as it is, as soon as that has been committed."""
        self._load()

    def blank(self, number: int) -> RowVersion:
        """An empty row, for a number that is not in use yet. Its version means nothing."""
        files, objects = (None,) * self.store.row_files, (None,) * self.store.servers
        return RowVersion(number=number, version=1, files=files, objects=objects)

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
        return self._file_spellings.resolve(name)

    async def find_to_delete(self, name: str) -> Slot:
        """Like `find`, but a deletion that is repeated never goes on to an equivalent name."""
        if self.resolve(name) != name and await is_buried(self._database, name):
            raise _no_file(name)
        return self.find(name)

    async def last_date(self, name: str) -> Dated | None:
        """The latest date that a reader may have been given for this name, if there is any."""
        dates = await buried_dates(self._database, name, horizon=name not in self.slots)
        present = (self.file(self.slots[same]) for same in self._file_spellings.equivalents(name))
        return max([*dates, *map(Dated.of, present)], default=None)

    def info(self, slot: Slot) -> FileInfo:
        file, label = self.file(slot), self._layout.slot_name(slot.position, slot.number)
        return FileInfo(**file.model_dump(exclude_none=True), slot=label)

    def names(self, prefix: str) -> list[str]:
        return sorted(name for name in self.slots if name.startswith(prefix))

    def folder(self, prefix: str) -> FolderListing:
        """What lies directly under a prefix, which is empty or ends with a slash."""
        prefix = prefix and self._folder_spellings.resolve(prefix[:-1]) + prefix[-1]
        if prefix and not self._folders[prefix[:-1]]:
            raise NotFoundError(f"There is no folder {prefix[:200]!r}.")
        files, folders = [], dict[str, float]()
        for name in self.names(prefix):
            inner, slash, _ = name.removeprefix(prefix).partition("/")
            if slash:
                modified = self.file(self.slots[name]).modified or 0
                folders[inner] = max(folders.get(inner, modified), modified)
            else:
                files.append(self.info(self.slots[name]))
        return FolderListing(files=files, folders=folders)

    def homes(self, position: int) -> range:
        """The data servers that hold the file at this position of a row."""
        return self._layout.holders(position)

    def sizes_of(self, row: RowVersion) -> Row:
        sizes = [stored.size if stored else 0 for stored in row.objects[: self.store.data_servers]]
        return Row(row.version, self._layout.row_sizes(sizes))

    def is_folder(self, name: str) -> bool:
        return self._folders[name] > 0

    def check_free(self, name: str) -> None:
        """Refuse a name that would be both a file and a folder, as `a` would beside `a/b`."""
        blocking = [folder for folder in folders_of(name) if folder in self.slots]
        if blocking or self.is_folder(name):
            raise ConflictError(
                f"{(blocking or [name])[0]!r} cannot be both a file and a folder; "
                "choose another name."
            )

    def file(self, slot: Slot) -> StoredFile:
        file = self.rows[slot.number].files[slot.position]
        assert file is not None
        return file

    async def checksums(self, slot: Slot, file: StoredFile, start: int, stop: int) -> bytes | None:
        """The checksums of the blocks that a range of a file touches.

        Returns None if the slot no longer holds `file`, which may be replaced during the read.
        """
        first = start // BLOCK
        found = await self._database.query(
            "SELECT substr(checksums, ?, ?) FROM files "
            "WHERE row = ? AND position = ? AND sha256 = ?",
            first * CHECKSUM + 1,
            max(blocks_in(stop) - first, 0) * CHECKSUM,
            *slot,
            file.sha256,
        )
        return bytes(found[0][0] or b"") if found else None

    async def commit(
        self, rows: Mapping[RowVersion, Mapping[int, bytes]], dropped: Collection[int] = ()
    ) -> None:
        """Replace rows in one transaction. The caller holds `changing`.

        Each row comes with the checksums of its changed files, by position. A position that has
        been emptied must be listed too, with no checksums. Only a site's copy ever has rows
        `dropped`, by their numbers.
        """
        kept = {file.name for row in rows for file in row.files if file}
        before = (f for row in rows if row.number in self.rows for f in self.rows[row.number].files)
        facts = tombstones_of(file for file in before if file and file.name not in kept)
        # Only a recovery skips versions, and any of those may have been a deletion.
        if any(row.version > self.version + len(rows) for row in rows):
            facts[HORIZON] = Dated(time.time())
        await self._database.commit(partial(_write_rows, rows, dropped, facts))
        old = {number: self.rows.get(number) for number in (*dropped, *(r.number for r in rows))}
        for number in old:
            self._forget(number)
        for number in dropped:
            del self.rows[number]
            self.open_rows.discard(number)
        for row in rows:
            self._remember(row)
        if dropped:
            self.version = max(self.versions, default=0)
        self.changed = awake()
        for number, was in old.items():
            self._announce(was, self.rows.get(number))

    async def amend(self, slot: Slot, file: StoredFile) -> RowVersion:
        """Give a file another weight or time. The caller holds `changing`.

        The row keeps its version, since no byte changes, and so the caches stay valid.
        """
        values = file.weight, file.modified, file.revised, *slot
        update = "UPDATE files SET weight = ?, modified = ?, revised = ?"
        await self._database.commit(
            lambda sql: sql.execute(f"{update} WHERE row = ? AND position = ?", values)
        )
        files = list(self.rows[slot.number].files)
        files[slot.position] = file
        old = self.rows[slot.number]
        row = old.model_copy(update={"files": tuple(files)})
        self._forget(slot.number)
        self._remember(row)
        self._announce(old, row)
        return row

    def _announce(self, old: RowVersion | None, new: RowVersion | None) -> None:
        for listener in list(self.on_change):
            listener(old, new)

    def _load(self) -> None:
        files: dict[int, dict[int, StoredFile]] = defaultdict(dict)
        objects: dict[int, dict[int, StoredObject]] = defaultdict(dict)
        query = self._database.load
        for row, at, *values in query(f"SELECT row, position, {', '.join(_FIELDS)} FROM files"):
            files[row][at] = StoredFile(**dict(zip(_FIELDS, values, strict=True)))
        for row, server, identifier, size in query("SELECT row, server, id, size FROM objects"):
            objects[row][server] = StoredObject(id=identifier, size=size)
        for number, version in query("SELECT number, version FROM rows"):
            self._remember(
                RowVersion(
                    number=number,
                    version=version,
                    files=tuple(map(files[number].get, range(self.store.row_files))),
                    objects=tuple(map(objects[number].get, range(self.store.servers))),
                )
            )

    def _remember(self, row: RowVersion) -> None:
        self.rows[row.number] = self.versions[row.version] = row
        self.version = max(self.version, row.version)
        self.row_sizes[row.version] = self.sizes_of(row)
        (self.open_rows.add if None in row.files else self.open_rows.discard)(row.number)
        self.objects.update((stored.id, row) for stored in row.objects if stored)
        self.slots.update({f.name: Slot(row.number, at) for at, f in enumerate(row.files) if f})
        self._tally(row, 1)

    def _forget(self, number: int) -> None:
        if row := self.rows.get(number):
            del self.versions[row.version], self.row_sizes[row.version]
            for file in filter(None, row.files):
                del self.slots[file.name]
            for stored in filter(None, row.objects):
                del self.objects[stored.id]
            self._tally(row, -1)

    def _tally(self, row: RowVersion, sign: int) -> None:
        """Add a row to the running totals, or with a `sign` of -1 take it out."""
        for server, stored in enumerate(row.objects):
            self.stored_bytes[server] += sign * stored.size if stored else 0
        for position, file in enumerate(row.files):
            if file:
                self.library_bytes += sign * file.size
                self.file_counts[position] += sign
                self._file_spellings.note(file.name)
                for folder in folders_of(file.name):
                    self._folders[folder] += sign
                    self._folder_spellings.note(folder)


def _no_file(name: str) -> NotFoundError:
    return NotFoundError(f"There is no file {name[:200]!r}; `codedcache ls` lists them.")


def _write_rows(
    rows: Mapping[RowVersion, Mapping[int, bytes]],
    dropped: Collection[int],
    facts: Mapping[str, object],
    sql: sqlite3.Connection,
) -> None:
    """All deletions come first, since names are unique and a file may have moved between rows."""
    setting_facts(facts)(sql)
    for table, column in (("rows", "number"), ("files", "row"), ("objects", "row")):
        sql.executemany(f"DELETE FROM {table} WHERE {column} = ?", [(n,) for n in dropped])
    for row, changed in rows.items():
        sql.executemany(
            "DELETE FROM files WHERE row = ? AND position = ?",
            [(row.number, position) for position in changed],
        )
    for row, changed in rows.items():
        sql.execute("REPLACE INTO rows VALUES (?, ?)", (row.number, row.version))
        sql.execute("DELETE FROM objects WHERE row = ?", (row.number,))
        sql.executemany(
            "INSERT INTO objects VALUES (?, ?, ?, ?)",
            [(row.number, j, o.id, o.size) for j, o in enumerate(row.objects) if o],
        )
        sql.executemany(
            f"INSERT INTO files (row, position, checksums, {', '.join(_FIELDS)}) "
            f"VALUES (?, ?, ?{', ?' * len(_FIELDS)})",
            (
                (row.number, at, checksums, *(getattr(file, field) for field in _FIELDS))
                for at, checksums in changed.items()
                if (file := row.files[at])
            ),
        )
