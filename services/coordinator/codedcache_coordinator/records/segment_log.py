"""The segment log: what each user holds of each file, and the operator's latest placement.

Memory is changed first and the database soon after. A sick disk must not stop deliveries, and every
cache is checked after a restart, so a change that was lost costs at most its own bytes.
"""

import sqlite3
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from pydantic import BaseModel

from codedcache.coding.placement import Placement
from codedcache.execution.units import cache_bytes
from codedcache.learning.contents import Contents
from codedcache.learning.entries import Entry, File
from codedcache.learning.orders import adopt, ordered, placement_of
from codedcache.planning.holdings import UserSet, has
from codedcache.planning.placing import scheme_of, still_valid
from codedcache.wire.api import PlacementOrder
from codedcache.wire.records import Content, RowVersion
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.database import Change, Database, setting_facts
from codedcache_coordinator.records.entry_table import (
    EntryTable,
    earlier_placement,
    forget_earlier_placement,
)


class Placed(BaseModel):
    """The latest placement, whose entries are the ordered ones."""

    id: str
    users: int
    version: int
    """The catalogue's version when it was chosen or renewed."""
    order: PlacementOrder
    """What the operator asked for."""
    basis: str = ""
    """A hash of all else that it depends on, except for the files."""
    cache: str | int | None = None
    """The order's cache size, or what the users' own sizes made it."""
    budget: int
    """The bytes that it gives each user."""
    newest: int
    """No ordered entry has a higher id."""


class Mark(NamedTuple):
    """How far a user has gone through the ordered entries, fetching those that fitted."""

    through: int
    """An entry's id, or -1 if it must look at them all again."""
    budget: int
    """What it had room for then."""


class SegmentLog:
    """The caches' `contents`, kept in step with the catalogue and saved in the database."""

    def __init__(self, database: Database, catalogue: Catalogue) -> None:
        self._database, self._catalogue = database, catalogue
        self.contents = contents = Contents(catalogue.store)
        contents.update((), (f for row in catalogue.rows.values() for f in self.files_of(row)))
        self._table = EntryTable(database, contents)
        found = database.load("SELECT * FROM marks")
        self.marks = {user: Mark(through, budget) for user, through, budget in found}
        """A user has none from a new placement until it has gone through that."""
        self.doubted: UserSet = 0
        """The users whose caches are not counted on until they have been checked."""
        self.doubts: Counter[int] = Counter()
        """How often each has been doubted, so that a check can tell whether it came too early."""
        self.on_void: list[Callable[[Entry], None]] = []
        """Called with each entry whose file has been replaced or deleted, before it is removed."""
        self.on_succession: list[
            Callable[[File, RowVersion, File | None, Content | None], None]
        ] = []
        """Called before those with such a file and its row, and with what its slot holds now."""
        self._unsaved, self._converted = False, False
        self._placement: Placement | None = None
        saved = database.load_fact("placement")
        self.placed: Placed | None = None
        if saved:
            self.placed = Placed(**saved) if "newest" in saved else self._convert(saved)
            contents.newest = max(contents.newest, self.placed.newest)
        for entry in list(contents.of(None)):
            if entry.coded and any(s.row not in catalogue.versions for s in entry.coded.spans):
                contents.remove(entry)
        catalogue.on_change.append(self._row_changed)
        catalogue.on_retitle.append(self._retitled)

    @property
    def placement(self) -> Placement:
        """The ordered entries, as the placement of whole rows that they come from."""
        if self._placement is None:
            self._placement = placement_of(ordered(self.contents))
        return self._placement

    def files_of(self, row: RowVersion) -> list[File]:
        """The contents of a row that are not empty. If it has been replaced, they have no names."""
        catalogue = self._catalogue
        firsts = (row.objects[catalogue.homes(at)[0]] for at in range(len(row.files)))
        keys = tuple(stored.id if stored and stored.size else "" for stored in firsts)
        sizes = catalogue.sizes_of(row)
        current = catalogue.versions.get(row.version)
        return [
            File(
                catalogue.title(Slot(row.number, at)) if current else "", own.size, sizes, at, keys
            )
            for at, own in enumerate(row.contents)
            if own and keys[at]
        ]

    def file(self, name: str) -> File | None:
        """The content that a name stands for, unless it is empty."""
        if not (slot := self._catalogue.slots.get(name)):
            return None
        number, position = self._catalogue.place_of(slot)
        return next(
            (f for f in self.files_of(self._catalogue.rows[number]) if f.home == position), None
        )

    def rows_of(self, entry: Entry) -> list[RowVersion]:
        versions = [s.row for s in entry.coded.spans] if entry.coded else []
        return [
            self._catalogue.versions[v] for v in ([entry.file.row.id] if entry.file else versions)
        ]

    def filled(self, user: int) -> bool:
        """Whether a user has all of the placement that it is to have."""
        mark = self.marks.get(user)
        gone_through = mark and self.placed and mark.through >= self.placed.newest
        return bool(gone_through) and not has(self.doubted, user)

    def mark(self, user: int, mark: Mark) -> None:
        self._unsaved |= self.marks.get(user) != mark
        self.marks[user] = mark

    def look_again(self, user: int) -> None:
        """Have a user go through all the ordered entries again."""
        if user in self.marks:
            self.mark(user, self.marks[user]._replace(through=-1))

    def doubt(self, user: int) -> None:
        self.doubted |= 1 << user
        self.doubts[user] += 1
        self.look_again(user)

    async def require_disk(self) -> None:
        """Raise the reason if the database cannot be written, which only a write can show."""
        await self._database.try_commit(setting_facts({"placed_at": time.time()}))

    def replace(self, placed: Placed, *, anew: bool) -> None:
        """Note a placement whose entries have been made. With `anew`, all start on it afresh."""
        self.placed, self._unsaved, self._placement = placed, True, None
        if anew:
            self.marks.clear()

    def save_soon(self) -> None:
        if self._unsaved or self._table.changed:
            changed, change = self._take_changes()
            self._database.commit_soon(change, lambda: self._keep_changes(changed))

    async def drain(self) -> None:
        """Wait until all that has been noted is on disk, unless that hangs."""
        self.save_soon()
        await self._database.drain()

    def _take_changes(self) -> tuple[set[int], Change]:
        changed, self._table.changed, self._unsaved = self._table.changed, set(), False
        entries, converted = self._table.writing(changed), self._converted
        facts = setting_facts({"placement": self.placed and self.placed.model_dump()})
        marks = [(user, *mark) for user, mark in self.marks.items()]

        def write(sql: sqlite3.Connection) -> None:
            entries(sql)
            facts(sql)
            sql.execute("DELETE FROM marks")
            sql.executemany("INSERT INTO marks VALUES (?, ?, ?)", marks)
            if converted:
                forget_earlier_placement(sql)

        return changed, write

    def _keep_changes(self, changed: set[int]) -> None:
        """Have changes that could not be written go with the next."""
        self._table.changed |= changed
        self._unsaved = True

    def _retitled(self, _: str, place: Slot) -> None:
        self.contents.update((), self.files_of(self._catalogue.rows[place.number]))

    def _row_changed(self, old: RowVersion | None, new: RowVersion | None) -> None:
        self._placement = None
        before, after = (self.files_of(row) if row else [] for row in (old, new))
        void, successors = self.contents.update(before, after), {file.home: file for file in after}
        for file in (file for file in before if file.key not in self.contents.files):
            assert old is not None
            for succeeded in self.on_succession:
                succeeded(
                    file, old, successors.get(file.home), new.contents[file.home] if new else None
                )
        for entry in void:
            for listener in self.on_void:
                listener(entry)
            self.contents.remove(entry)

    def _convert(self, saved: dict[str, object]) -> Placed:
        """Make entries of a placement in format 1 or 2. The units on the users' disks stay."""
        contents, (placement, holders) = self.contents, earlier_placement(self._database)
        budget = cache_bytes(contents.store, placement)
        valid = still_valid(placement, self._catalogue.versions)
        for entry in adopt(contents, valid):
            for user in holders:
                contents.hold(user, entry)
        self.marks = dict.fromkeys(holders, Mark(contents.newest, budget))
        self._unsaved = self._converted = True
        # All that format 1 says of the order is how much of each disk it was allowed.
        order = {"cache": budget, "users": saved["users"], "scheme": scheme_of(placement)}
        added = {"budget": budget, "newest": contents.newest}
        return Placed.model_validate({"order": order} | saved | added)
