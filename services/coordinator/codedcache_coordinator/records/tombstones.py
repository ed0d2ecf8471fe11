"""What the catalogue remembers of deleted files, so that a name never has one date twice.

A *tombstone* is a fact with a deleted file's last date and SHA-256. Its key holds hashes in place
of the name: first of the composed form, so that equivalent names lie together, then of the name.

The servers' records have no tombstones. So a recovery sets a *horizon*: any name that is not in use
may have had any date up to then.
"""

import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from codedcache.limits import LAST_TIME
from codedcache.names import composed
from codedcache.wire.records import StoredFile
from codedcache_coordinator.records.database import Database

HORIZON = "tombstones_lost"
"""The key of the fact with the horizon."""


class Dated(NamedTuple):
    """A Last-Modified date, and the content that it stood for, which is empty if unknown."""

    revised: float
    sha256: str = ""

    @classmethod
    def of(cls, file: StoredFile) -> "Dated":
        return cls(file.revised or 0, file.sha256)


def tombstones_of(files: Iterable[StoredFile]) -> dict[str, object]:
    """The facts to set in the transaction that deletes these files."""
    return {_key(file.name): Dated.of(file) for file in files}


async def is_buried(database: Database, name: str) -> bool:
    """Whether a file of exactly this name has ever been deleted."""
    return bool(await database.query("SELECT 1 FROM facts WHERE key = ?", _key(name)))


async def buried_dates(database: Database, names: Mapping[str, bool]) -> list[list[Dated]]:
    """For each name, the tombstones of it and its equivalents, and if asked for, any horizon."""
    groups = (_key(name).rpartition(" ")[0] for name in names)
    found = await database.queries(
        "SELECT value FROM facts WHERE key BETWEEN ? AND ? OR key = ?",
        [
            (group, f"{group}~", HORIZON if horizon else None)
            for group, horizon in zip(groups, names.values(), strict=True)
        ],
    )
    return [[Dated(*json.loads(value)) for (value,) in own] for own in found]


def dated(file: StoredFile, last: Dated | None) -> StoredFile:
    """A file with its Last-Modified date. `last` is the latest date that its name has had.

    HTTP compares dates in whole seconds, and takes a date that has not advanced for the same
    content. So if the content is another and `modified` is no later than that date, `revised` is
    the present time, and at least a second past that date.
    """
    revised = file.modified or 0
    if last and last.sha256 == file.sha256:
        revised = max(revised, last.revised)
    elif last and revised // 1 <= last.revised // 1:
        revised = min(max(time.time(), last.revised // 1 + 1), LAST_TIME)
    return replace(file, revised=revised)


def _key(name: str) -> str:
    forms = (form.encode(errors="surrogatepass") for form in (composed(name), name))
    return " ".join(["tombstone", *(hashlib.sha256(form).hexdigest()[:24] for form in forms)])
