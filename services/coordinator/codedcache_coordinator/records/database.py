"""The coordinator's SQLite file. A committed transaction is on disk."""

import json
import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from codedcache.coding.store import Store
from codedcache.disk import FORMAT, check_format
from codedcache.errors import ConflictError, DiskFullError, FormatError
from codedcache.web.logs import log

_FULL = sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE
_SCHEMA = f"""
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
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Database:
    """The connection to the SQLite file, which is checked for damage and format on opening."""

    def __init__(self, path: Path, store: Store) -> None:
        self._connection = sqlite3.connect(path)
        try:
            if version := self.query("PRAGMA user_version")[0][0]:
                check_format(version, path)
            if (finding := self.query("PRAGMA quick_check(1)")[0][0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(finding.split()))
            self.query("PRAGMA journal_mode = WAL")
            self.query("PRAGMA synchronous = FULL")
            if not version:
                self._connection.executescript(_SCHEMA)
            self._check_store(store)
        except sqlite3.DatabaseError as error:
            raise FormatError(
                f"The catalogue {path} cannot be read ({error}); move it away, start again and "
                "run `codedcache recover`."
            ) from None

    def query(self, statement: str, *values: object) -> list[Any]:
        return self._connection.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._connection:
                yield self._connection
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_IOERR_FSYNC:
                # The commit may or may not outlive us, so neither side of it is safe to discard.
                log.critical("The catalogue could not be synced; check the disk and restart.")
                os._exit(1)
            if error.sqlite_errorcode not in _FULL:
                raise
            raise DiskFullError(
                "The disk of the coordinator is full; free some space there."
            ) from error

    def fact(self, key: str) -> Any:
        found = self.query("SELECT value FROM facts WHERE key = ?", key)
        return json.loads(found[0][0]) if found else None

    def set_fact(self, key: str, value: object) -> None:
        """Call this within a transaction."""
        self.query("REPLACE INTO facts VALUES (?, ?)", key, json.dumps(value))

    def close(self) -> None:
        self._connection.close()

    def _check_store(self, store: Store) -> None:
        known = self.fact("store")
        if known == asdict(store):
            return
        if self.query("SELECT 1 FROM rows LIMIT 1"):
            raise ConflictError(
                f"This catalogue is of a store with {store_flags(Store(**known))}, not "
                f"{store_flags(store)}; start the coordinator with the former."
            )
        with self.transaction():
            self.set_fact("store", asdict(store))
            self.set_fact("cluster", self.fact("cluster") or secrets.token_hex(6))


def store_flags(store: Store) -> str:
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in asdict(store).items())
