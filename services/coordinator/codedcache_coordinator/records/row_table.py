"""The catalogue's rows, as the tables `rows`, `names`, `contents` and `objects`."""

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from pydantic import TypeAdapter

from codedcache.coding.store import Store
from codedcache.wire.records import Content, Earlier, RowVersion, StoredFile, StoredObject
from codedcache_coordinator.records.database import Database

Rows = Mapping[RowVersion, Mapping[int, bytes]]
"""Rows, each with the block checksums of its changed contents, by position. A position that has
been emptied is listed too, with no checksums."""
_FIELDS = "name", "size", "sha256", "weight", "modified", "revised"
_EARLIER = TypeAdapter(tuple[Earlier, ...])


def load_rows(database: Database, store: Store) -> Iterator[RowVersion]:
    files: dict[int, dict[int, StoredFile]] = defaultdict(dict)
    contents: dict[int, dict[int, Content]] = defaultdict(dict)
    objects: dict[int, dict[int, StoredObject]] = defaultdict(dict)
    query, positions = database.load, range(store.row_files)
    for row, at, *values in query(f"SELECT row, position, {', '.join(_FIELDS)} FROM names"):
        files[row][at] = StoredFile(**dict(zip(_FIELDS, values, strict=True)))
    for row, at, size, sha256, earlier in query(
        "SELECT row, position, size, sha256, earlier FROM contents"
    ):
        contents[row][at] = Content(
            size=size, sha256=sha256, earlier=_EARLIER.validate_json(earlier)
        )
    for row, server, identifier, size in query("SELECT row, server, id, size FROM objects"):
        objects[row][server] = StoredObject(id=identifier, size=size)
    for number, version, revision in query("SELECT number, version, revision FROM rows"):
        yield RowVersion(
            number=number,
            version=version,
            revision=revision,
            files=tuple(map(files.pop(number, {}).get, positions)),
            contents=tuple(map(contents.pop(number, {}).get, positions)),
            objects=tuple(map(objects.pop(number, {}).get, range(store.servers))),
        )


def write_rows(rows: Rows, dropped: Collection[int], sql: sqlite3.Connection) -> None:
    """All deletions come first, since names are unique and one may have moved between rows."""
    gone = [(number,) for number in dropped]
    rewritten = [*gone, *((row.number,) for row in rows)]
    sql.executemany("DELETE FROM contents WHERE row = ?", gone)
    for table, column in (("rows", "number"), ("names", "row"), ("objects", "row")):
        sql.executemany(f"DELETE FROM {table} WHERE {column} = ?", rewritten)
    sql.executemany(
        "DELETE FROM contents WHERE row = ? AND position = ?",
        ((row.number, at) for row, changed in rows.items() for at in changed),
    )
    sql.executemany(
        "INSERT INTO rows VALUES (?, ?, ?)",
        ((row.number, row.version, row.revision) for row in rows),
    )
    sql.executemany(
        "INSERT INTO objects VALUES (?, ?, ?, ?)",
        ((row.number, j, o.id, o.size) for row in rows for j, o in enumerate(row.objects) if o),
    )
    sql.executemany(
        f"INSERT INTO names VALUES (?, ?{', ?' * len(_FIELDS)})",
        (
            (row.number, at, *(getattr(file, field) for field in _FIELDS))
            for row in rows
            for at, file in enumerate(row.files)
            if file
        ),
    )
    sql.executemany(
        "INSERT INTO contents VALUES (?, ?, ?, ?, ?, ?)",
        (
            (row.number, at, own.size, own.sha256, _EARLIER.dump_json(own.earlier).decode(), sums)
            for row, changed in rows.items()
            for at, sums in changed.items()
            if (own := row.contents[at])
        ),
    )
