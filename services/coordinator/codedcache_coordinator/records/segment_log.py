"""The segment log: the present placement, and which users hold it.

A layer's pattern says which profiles hold each segment, and its spans say of which rows. That is
all that the paper's log records, in far fewer lines.
"""

import json
from collections import defaultdict
from contextlib import suppress

from codedcache.coding.placement import Layer, Pattern, Placement, Span
from codedcache.errors import DiskFullError
from codedcache_coordinator.records.database import Database


class SegmentLog:
    """The present placement and each user's holding of it, in memory and in the database."""

    def __init__(self, database: Database) -> None:
        self._database = database
        header = database.fact("placement") or {"id": None, "users": 0, "version": 0}
        self.id: str | None = header["id"]
        self.users: int = header["users"]
        self.version: int = header["version"]
        """The catalogue's version when the placement was chosen."""
        spans = defaultdict(list)
        for layer, row, start, sizes in database.query("SELECT * FROM spans ORDER BY rowid"):
            spans[layer].append(Span(row, start, tuple(json.loads(sizes))))
        self.placement = Placement(
            tuple(
                Layer(
                    Pattern(kind, profiles, t, width, tuple(json.loads(options))), tuple(spans[n])
                )
                for n, kind, profiles, t, width, options in database.query(
                    "SELECT * FROM layers ORDER BY number"
                )
            )
        )
        self.holdings: dict[int, int | None] = dict(database.query("SELECT * FROM holdings"))
        """The bytes that each user holds of this placement; None if it has since lost some."""

    def holds(self, user: int) -> bool:
        return self.holdings.get(user) is not None

    def replace(self, identifier: str, users: int, version: int, placement: Placement) -> None:
        with self._database.transaction() as sql:
            for table in ("layers", "spans", "holdings"):
                sql.execute(f"DELETE FROM {table}")
            self._database.set_fact(
                "placement", {"id": identifier, "users": users, "version": version}
            )
            for number, layer in enumerate(placement.layers):
                pattern = layer.pattern
                shape = pattern.kind, pattern.profiles, pattern.t, pattern.width
                sql.execute(
                    "INSERT INTO layers VALUES (?, ?, ?, ?, ?, ?)",
                    (number, *shape, json.dumps(pattern.options)),
                )
                sql.executemany(
                    "INSERT INTO spans VALUES (?, ?, ?, ?)",
                    [
                        (number, span.row, span.start, json.dumps(span.sizes))
                        for span in layer.spans
                    ],
                )
        self.id, self.users, self.version = identifier, users, version
        self.placement, self.holdings = placement, {}

    def note(self, user: int, cache_bytes: int | None) -> None:
        if (user, cache_bytes) not in self.holdings.items():
            self.holdings[user] = cache_bytes
            # A full disk must not stop deliveries, and every cache is checked after a restart.
            with suppress(DiskFullError), self._database.transaction() as sql:
                sql.execute("REPLACE INTO holdings VALUES (?, ?)", (user, cache_bytes))
