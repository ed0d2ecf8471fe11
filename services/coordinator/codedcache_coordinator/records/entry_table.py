"""The segment log's entries as rows of the database.

A plain entry names its file by the file's first object, and lists [pattern, start, stop] for each
portion. A coded one has no object, and lists its pattern and then its spans. The holders are a
number in hexadecimal, with a bit for each user.
"""

import json
import sqlite3
from collections import defaultdict
from dataclasses import astuple

from pydantic import TypeAdapter

from codedcache.coding.placement import Layer, Pattern, Placement, Span
from codedcache.learning.contents import Contents
from codedcache.learning.entries import Entry, Origin, Portion
from codedcache.planning.holdings import each_user
from codedcache_coordinator.records.database import Change, Database

_PATTERN = TypeAdapter(Pattern)


class EntryTable:
    """Loads the entries into `contents`, and keeps track of those that have changed since."""

    def __init__(self, database: Database, contents: Contents) -> None:
        self._contents = contents
        found = database.load("SELECT id, pattern FROM patterns")
        patterns = {number: _PATTERN.validate_json(text) for number, text in found}
        self._numbers = {pattern: number for number, pattern in patterns.items()}
        self.changed: set[int] = set()
        for identifier, key, layers, origin, holders in database.load("SELECT * FROM entries"):
            listed = json.loads(layers)
            if key in contents.files:
                portions = tuple(Portion(patterns[n], start, stop) for n, start, stop in listed)
                entry = contents.add(contents.files[key], portions, Origin(origin), identifier)
            elif key is None:
                spans = tuple(Span(row, start, tuple(sizes)) for row, start, sizes in listed[1:])
                layer = Layer(patterns[listed[0]], spans)
                entry = contents.add_coded(layer, Origin(origin), identifier)
            else:
                self.changed.add(identifier)
                continue
            for user in each_user(int(holders, 16)):
                contents.hold(user, entry)
        contents.on_change.append(lambda entry: self.changed.add(entry.id))

    def writing(self, identifiers: set[int]) -> Change:
        """The change that records these entries as they are now."""
        entries = list(filter(None, map(self._contents.entries.get, identifiers)))
        used: dict[Pattern, int] = {}
        rows = [self._row(entry, used) for entry in entries]
        patterns = [(n, _PATTERN.dump_json(pattern).decode()) for pattern, n in used.items()]

        def write(sql: sqlite3.Connection) -> None:
            sql.executemany("REPLACE INTO patterns VALUES (?, ?)", patterns)
            sql.executemany("DELETE FROM entries WHERE id = ?", [(n,) for n in identifiers])
            sql.executemany("INSERT INTO entries VALUES (?, ?, ?, ?, ?)", rows)

        return write

    def _row(self, entry: Entry, used: dict[Pattern, int]) -> tuple[object, ...]:
        def number(pattern: Pattern) -> int:
            if pattern not in self._numbers:
                self._numbers[pattern] = max(self._numbers.values(), default=0) + 1
            return used.setdefault(pattern, self._numbers[pattern])

        listed: list[object] = [(number(own), start, stop) for own, start, stop in entry.portions]
        if entry.coded:
            listed = [number(entry.coded.pattern), *map(astuple, entry.coded.spans)]
        key = entry.file.key if entry.file else None
        return entry.id, key, json.dumps(listed), entry.origin.value, f"{entry.holders:x}"


def earlier_placement(database: Database) -> tuple[Placement, list[int]]:
    """The placement that formats 1 and 2 recorded, and the users that held it."""
    spans = defaultdict(list)
    for layer, row, start, sizes in database.load("SELECT * FROM spans ORDER BY rowid"):
        spans[layer].append(Span(row, start, tuple(json.loads(sizes))))
    layers = tuple(
        Layer(Pattern(kind, profiles, t, width, tuple(json.loads(options))), tuple(spans[number]))
        for number, kind, profiles, t, width, options in database.load(
            "SELECT * FROM layers ORDER BY number"
        )
    )
    holders = database.load("SELECT user FROM holdings WHERE bytes IS NOT NULL")
    return Placement(layers), [user for (user,) in holders]


def forget_earlier_placement(sql: sqlite3.Connection) -> None:
    for table in ("layers", "spans", "holdings"):
        sql.execute(f"DELETE FROM {table}")
