"""What the catalogue remembers of deleted files, so that a name never has one date twice.

A *tombstone* is a fact with a deleted file's last date and SHA-256. Its key holds hashes in place
of the name: first of the composed form, so that equivalent names lie together, then of the name.

The servers' records have no tombstones. So a recovery sets a *horizon*: any name that is not in use
may have had any date up to then.
"""

import hashlib
import json
from collections.abc import Iterable
from typing import NamedTuple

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


async def buried_dates(database: Database, name: str, *, horizon: bool) -> list[Dated]:
    """The tombstones of a name and its equivalents, and if asked for, any horizon."""
    group = _key(name).rpartition(" ")[0]
    found = await database.query(
        "SELECT value FROM facts WHERE key BETWEEN ? AND ? OR key = ?",
        group,
        f"{group}~",
        HORIZON if horizon else None,
    )
    return [Dated(*json.loads(value)) for (value,) in found]


def _key(name: str) -> str:
    forms = (form.encode(errors="surrogatepass") for form in (composed(name), name))
    return " ".join(["tombstone", *(hashlib.sha256(form).hexdigest()[:24] for form in forms)])
