"""Which files exist, and which objects hold them. Committing a row here is what makes it so."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from typing import NamedTuple

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.coding.placement import Row
from codedcache.coding.store import Store
from codedcache.errors import ConflictError, NotFoundError
from codedcache.wire.api import FileInfo, Shape
from codedcache.wire.records import RowRecord, RowVersion, StoredFile, StoredObject
from codedcache_coordinator.records.database import Database


class Slot(NamedTuple):
    """Where a file lies: the number of its row, and its position in that row."""

    number: int
    position: int


class Catalogue:
    """Every row and file of the store, held in memory and committed to the database."""

    def __init__(self, database: Database, store: Store) -> None:
        self._database, self.store = database, store
        self.rows: dict[int, RowVersion] = {}
        """By number."""
        self.versions: dict[int, RowVersion] = {}
        self.shapes: dict[int, Row] = {}
        """The same rows by version, as the planner sees them."""
        self.open_rows: set[int] = set()
        self.slots: dict[str, Slot] = {}
        self.stored_bytes: Counter[int] = Counter()
        self.file_counts: Counter[int] = Counter()
        self.library_bytes = self.version = 0
        self._folders: Counter[str] = Counter()
        self._load()

    def blank(self, number: int) -> RowVersion:
        files, objects = (None,) * self.store.row_files, (None,) * self.store.servers
        return RowVersion(number=number, version=1, files=files, objects=objects)

    def find(self, name: str, *, or_slot: bool = False) -> Slot:
        if name in self.slots:
            return self.slots[name]
        if or_slot and (match := re.fullmatch(r"([A-OR])([0-9]{1,9})", name.upper())):
            for position, file in enumerate(self.rows.get(int(match[2]), self.blank(1)).files):
                if file and self._letter(position) == match[1]:
                    return Slot(int(match[2]), position)
        raise NotFoundError(f"There is no file {name[:200]!r}; `codedcache ls` lists them.")

    def info(self, slot: Slot) -> FileInfo:
        file = self.rows[slot.number].files[slot.position]
        assert file is not None
        label = f"{self._letter(slot.position)}{slot.number}"
        return FileInfo(name=file.name, size=file.size, sha256=file.sha256, slot=label)

    def listing(self) -> list[FileInfo]:
        return [self.info(slot) for _, slot in sorted(self.slots.items())]

    def homes(self, position: int) -> range:
        """The data servers that hold the file at this position of a row."""
        striped = self.store.layout == "striped"
        return range(self.store.data_servers) if striped else range(position, position + 1)

    def check_free(self, name: str) -> None:
        """Refuse a name that could not be saved beside the others in one folder."""
        blocking = [folder for folder in _folders_of(name) if folder in self.slots]
        if blocking or self._folders[name]:
            raise ConflictError(
                f"{(blocking or [name])[0]!r} cannot be both a file and a folder; "
                "choose another name."
            )

    def checksums(self, slot: Slot, start: int, stop: int) -> bytes:
        first = start // BLOCK
        found = self._database.query(
            "SELECT substr(checksums, ?, ?) FROM files WHERE row = ? AND position = ?",
            first * CHECKSUM + 1,
            (blocks_in(stop) - first) * CHECKSUM,
            *slot,
        )
        return bytes(found[0][0] or b"")

    def record(self, number: int) -> RowRecord:
        row = self.rows[number]
        checksums = tuple(
            self.checksums(Slot(number, position), 0, file.size) if file else b""
            for position, file in enumerate(row.files)
        )
        return RowRecord(store=Shape(**asdict(self.store)), row=row, checksums=checksums)

    def commit(self, rows: Mapping[RowVersion, Mapping[int, bytes]]) -> None:
        """Replace rows at once. Each comes with the checksums of its changed files, by position."""
        with self._database.transaction() as sql:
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
                    "INSERT INTO files VALUES (?, ?, ?, ?, ?, ?, ?)",
                    [
                        (row.number, at, file.name, file.size, file.sha256, file.weight, checksums)
                        for at, checksums in changed.items()
                        if (file := row.files[at])
                    ],
                )
        for row in rows:
            self._forget(row.number)
        for row in rows:
            self._remember(row)

    def _letter(self, position: int) -> str:
        return "R" if self.store.layout == "striped" else self.store.names[position]

    def _load(self) -> None:
        files: dict[int, dict[int, StoredFile]] = defaultdict(dict)
        objects: dict[int, dict[int, StoredObject]] = defaultdict(dict)
        query = self._database.query
        for row, at, name, size, sha256, weight in query(
            "SELECT row, position, name, size, sha256, weight FROM files"
        ):
            files[row][at] = StoredFile(name=name, size=size, sha256=sha256, weight=weight)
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
        sizes = [stored.size if stored else 0 for stored in row.objects[: self.store.data_servers]]
        striped = self.store.layout == "striped"
        self.shapes[row.version] = Row(
            row.version, (sizes[0],) * len(sizes) if striped else tuple(sizes)
        )
        (self.open_rows.add if None in row.files else self.open_rows.discard)(row.number)
        self.slots.update({f.name: Slot(row.number, at) for at, f in enumerate(row.files) if f})
        self._tally(row, 1)

    def _forget(self, number: int) -> None:
        if row := self.rows.get(number):
            del self.versions[row.version], self.shapes[row.version]
            for file in filter(None, row.files):
                del self.slots[file.name]
            self._tally(row, -1)

    def _tally(self, row: RowVersion, sign: int) -> None:
        for server, stored in enumerate(row.objects):
            self.stored_bytes[server] += sign * stored.size if stored else 0
        for position, file in enumerate(row.files):
            if file:
                self.library_bytes += sign * file.size
                self.file_counts[position] += sign
                self._folders.update(dict.fromkeys(_folders_of(file.name), sign))


def _folders_of(name: str) -> list[str]:
    return [name[:index] for index, character in enumerate(name) if character == "/"]
