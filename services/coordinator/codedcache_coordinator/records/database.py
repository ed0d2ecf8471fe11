"""The coordinator's SQLite file. A committed transaction is on disk.

A *fact* is a JSON value under a key, for what needs no table, such as the cluster's id.

There are three ways to write, which differ in what the caller learns when the disk hangs:

    commit        waits for the outcome   for rows, where it decides which objects are garbage
    try_commit    raises an error         for changes that do no harm if they take effect later
    commit_soon   does not wait at all    for what can be found out again
"""

import asyncio
import errno
import json
import os
import secrets
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from codedcache.coding.store import Store
from codedcache.disk import FORMAT, check_format
from codedcache.errors import ConflictError, FormatError, ShortageError, UnavailableError
from codedcache.shortages import disk_shortage
from codedcache.web.disk_pools import on_disk
from codedcache.web.disk_watch import Disk
from codedcache.web.logs import log
from codedcache.wire.remedies import COORDINATOR
from codedcache_coordinator.records.growth import could_grow

Change = Callable[[sqlite3.Connection], object]
"""The statements of one transaction."""
_REFUSALS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_NOMEM: errno.ENOMEM,
    sqlite3.SQLITE_READONLY: errno.EROFS,
    sqlite3.SQLITE_PERM: errno.EACCES,
    sqlite3.SQLITE_CANTOPEN: errno.EACCES,
    sqlite3.SQLITE_BUSY: errno.EBUSY,
    sqlite3.SQLITE_IOERR: errno.EIO,
}
"""SQLite's errors that are the machine's fault and not damage to the file, each with its errno."""
_SCHEMA = """
BEGIN;
CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE rows (number INTEGER PRIMARY KEY, version INTEGER NOT NULL UNIQUE);
CREATE TABLE files (
    row INTEGER NOT NULL, position INTEGER NOT NULL, name TEXT NOT NULL UNIQUE,
    size INTEGER NOT NULL, sha256 TEXT NOT NULL, weight REAL NOT NULL, checksums BLOB NOT NULL,
    PRIMARY KEY (row, position));
CREATE TABLE objects (
    row INTEGER NOT NULL, server INTEGER NOT NULL, id TEXT NOT NULL, size INTEGER NOT NULL,
    PRIMARY KEY (row, server));
CREATE TABLE layers (
    number INTEGER PRIMARY KEY, kind TEXT NOT NULL, profiles INTEGER NOT NULL, t INTEGER NOT NULL,
    width INTEGER NOT NULL, options TEXT NOT NULL);
CREATE TABLE spans (
    layer INTEGER NOT NULL, row_version INTEGER NOT NULL, start INTEGER NOT NULL,
    sizes TEXT NOT NULL);
CREATE TABLE holdings (user INTEGER PRIMARY KEY, bytes INTEGER);
CREATE TABLE deliveries (
    serial INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, report TEXT NOT NULL);
PRAGMA user_version = 1;
COMMIT;
"""
_MIGRATIONS = {
    # Format 1 has no times. Its files get the present one, which is at least not too early.
    2: """
ALTER TABLE files ADD COLUMN modified REAL;
ALTER TABLE files ADD COLUMN revised REAL;
UPDATE files SET modified = strftime('%s'), revised = strftime('%s');
""",
    # `segment_log` empties the tables of the earlier placement when it has made entries of them.
    3: """
CREATE TABLE patterns (id INTEGER PRIMARY KEY, pattern TEXT NOT NULL);
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, object TEXT, layers TEXT NOT NULL, origin TEXT NOT NULL,
    holders TEXT NOT NULL);
CREATE TABLE marks (user INTEGER PRIMARY KEY, through INTEGER NOT NULL, budget INTEGER NOT NULL);
CREATE TABLE reads (site TEXT, name TEXT, score REAL NOT NULL, PRIMARY KEY (site, name));
""",
    # Each file becomes a name and a content. Equal contents stay as they are, each with its name.
    4: """
ALTER TABLE rows ADD COLUMN revision INTEGER;
UPDATE rows SET revision = version;
CREATE TABLE contents (
    row INTEGER NOT NULL, position INTEGER NOT NULL, size INTEGER NOT NULL, sha256 TEXT NOT NULL,
    earlier TEXT NOT NULL, checksums BLOB NOT NULL, PRIMARY KEY (row, position));
INSERT INTO contents SELECT row, position, size, sha256, '[]', checksums FROM files;
CREATE TABLE names (
    row INTEGER NOT NULL, position INTEGER NOT NULL, name TEXT NOT NULL UNIQUE,
    size INTEGER NOT NULL, sha256 TEXT NOT NULL, weight REAL NOT NULL, modified REAL, revised REAL,
    PRIMARY KEY (row, position));
INSERT INTO names SELECT row, position, name, size, sha256, weight, modified, revised FROM files;
DROP TABLE files;
""",
}
"""By format, the SQL that makes it from the one before. A new file starts at format 1."""


class Database:
    """The SQLite file, which is checked for damage and format on opening.

    Transactions run in one thread, in the order given. Reads have a connection of their own, so
    they do not wait for a commit.
    """

    def __init__(self, path: Path, store: Store, disk: Disk) -> None:
        self._disk, self.pool = disk, disk.pool("write")
        self._reading, self._sealed = disk.pool("read"), False
        self.store = store
        """The store as it is, which may have grown beyond the one that was given."""
        try:
            with self._naming_refusals():
                self._writer = sqlite3.connect(path, check_same_thread=False)
                self._open(path, store)
                self._reader = sqlite3.connect(path, check_same_thread=False)
                # The first read opens the last of its files, which must not wait for a shortage.
                self._reader.execute("SELECT 1 FROM facts").fetchall()
        except OSError as error:
            raise disk_shortage(error, COORDINATOR, "write") from None
        except sqlite3.DatabaseError as error:
            raise FormatError(
                f"The catalogue {path} cannot be read ({error}); move it away, start again and "
                "run `codedcache recover`."
            ) from None

    def load(self, statement: str, *values: object) -> list[Any]:
        """A query that waits for the disk, for use before the coordinator serves."""
        return self._writer.execute(statement, values).fetchall()

    def load_fact(self, key: str) -> Any:
        found = self.load("SELECT value FROM facts WHERE key = ?", key)
        return json.loads(found[0][0]) if found else None

    async def query(self, statement: str, *values: object) -> list[Any]:
        return (await self.queries(statement, [values]))[0]

    async def queries(self, statement: str, each: Sequence[Sequence[object]]) -> list[list[Any]]:
        """One statement's answers for each of many sets of values."""

        def run() -> list[list[Any]]:
            found = []
            for values in each:
                with on_disk(), self._naming_refusals():
                    found.append(self._reader.execute(statement, values).fetchall())
            return found

        return await self._reading.compute(run)

    async def commit(self, change: Change) -> None:
        """Wait for a transaction's true outcome, however long the disk takes."""
        await self.pool.begin(partial(self._transact, change))

    async def try_commit(self, change: Change) -> None:
        """Give up if the disk hangs. The transaction may then still take effect."""
        await self.pool.compute(partial(self._transact, change))

    def commit_soon(self, change: Change, failed: Callable[[], object] = tuple) -> None:
        """Start a transaction, and call `failed` if it does not go through.

        Its failure is logged, and a disk that refuses shows in `status`.
        """
        try:
            outcome = self.pool.begin(partial(self._transact, change))
        except ShortageError:
            failed()
        else:
            outcome.add_done_callback(partial(_note_failure, failed))

    async def drain(self) -> None:
        """Wait for the transactions that have been started, unless the disk hangs."""
        with suppress(ShortageError):
            await self.pool.compute(lambda: None)

    async def seal(self, change: Change) -> None:
        """Commit a change that makes what is in memory wrong, and refuse all later ones."""

        def last() -> None:
            self._transact(change)
            self._sealed = True

        await self.pool.begin(last)

    def abandon(self) -> None:
        """Close it before it has been used."""
        self._reader.close()
        self._writer.close()

    async def close(self) -> None:
        with suppress(ShortageError):
            await self._reading.run(self._reader.close)
            await self.pool.run(self._writer.close)

    def _transact(self, change: Change) -> None:
        if self._sealed:
            raise UnavailableError("The coordinator is starting anew; try again in a moment.")
        committed = False
        try:
            with on_disk():
                with self._naming_refusals(), self._writer:
                    change(self._writer)
                committed = True
        except ShortageError:
            # The pool may have given up on a transaction that then went through.
            if not committed:
                raise

    @contextmanager
    def _naming_refusals(self) -> Iterator[None]:
        """Turn what the machine refuses SQLite into an OSError with the true cause."""
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_IOERR_FSYNC:
                # The commit may or may not outlive us, so neither side of it is safe to discard.
                log.critical("The catalogue could not be synced; check the disk and restart.")
                os._exit(1)
            if not (number := _REFUSALS.get(error.sqlite_errorcode & 0xFF)):
                raise
            # SQLite does not pass on the system's error, so a write of our own finds it out.
            self._disk.try_writing()
            raise OSError(number, str(error)) from error

    def _open(self, path: Path, store: Store) -> None:
        if version := self.load("PRAGMA user_version")[0][0]:
            check_format(version, path)
        if (finding := self.load("PRAGMA quick_check(1)")[0][0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(finding.split()))
        self.load("PRAGMA journal_mode = WAL")
        self.load("PRAGMA synchronous = FULL")
        if not version:
            self._writer.executescript(_SCHEMA)
        self._check_store(store)
        for number in range(max(version, 1) + 1, FORMAT + 1):
            script = f"BEGIN; {_MIGRATIONS[number]} PRAGMA user_version = {number}; COMMIT;"
            self._writer.executescript(script)

    def _check_store(self, store: Store) -> None:
        """Refuse options that describe another store. An empty catalogue takes any."""
        known = self.load_fact("store")
        if known == asdict(store):
            return
        # The options that a store was started with go on working after it has grown.
        fewest = self.load_fact("grown_from")
        if fewest and fewest <= store.data_servers and could_grow(store, Store(**known)):
            self.store = Store(**known)
            return
        if self.load("SELECT 1 FROM rows LIMIT 1"):
            raise ConflictError(
                f"This catalogue is of a store with {store_flags(Store(**known))}, not "
                f"{store_flags(store)}; start the coordinator with the former."
                + (
                    " To grow it, then use `codedcache servers add`."
                    * could_grow(Store(**known), store)
                )
            )
        cluster = self.load_fact("cluster") or secrets.token_hex(6)
        self._transact(setting_facts({"store": asdict(store), "cluster": cluster}))


def _note_failure(failed: Callable[[], object], outcome: "asyncio.Future[None]") -> None:
    if not outcome.cancelled() and (error := outcome.exception()):
        log.warning("Could not write to the catalogue: %s", error)
        failed()


def setting_facts(facts: Mapping[str, object]) -> Change:
    pairs = [(key, json.dumps(value)) for key, value in facts.items()]
    return lambda sql: sql.executemany("REPLACE INTO facts VALUES (?, ?)", pairs)


def store_flags(store: Store) -> str:
    """The command-line flags that describe a store."""
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in asdict(store).items())
