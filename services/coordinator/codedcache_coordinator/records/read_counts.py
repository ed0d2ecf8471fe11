"""Each site's counts of reads, saved so that they outlast a restart."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable

from codedcache.learning.counts import ReadCounts
from codedcache_coordinator.records.database import Database, setting_facts

_CLOCKS = "read_clocks"


class SavedCounts:
    """The counts by site. A site is named by its relay, as in its users' heartbeats."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.sites: dict[str, ReadCounts] = defaultdict(ReadCounts)
        for site, clock in (database.load_fact(_CLOCKS) or {}).items():
            self.sites[site].clock = clock
        for site, name, score in database.load("SELECT * FROM reads"):
            self.sites[site].scores[name] = score

    def count(self, name: str) -> float:
        """A file's counts at all these sites, added up."""
        return sum(counts.count(name) for counts in self.sites.values())

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            for counts in self.sites.values():
                if name in counts.scores:
                    counts.set(name, 0)

    def copy(self, old: str, new: str) -> None:
        for counts in self.sites.values():
            if old in counts.scores or new in counts.scores:
                counts.set(new, counts.count(old))

    def save_soon(self) -> None:
        changed = [(site, name) for site, own in self.sites.items() for name in own.changed]
        if not changed:
            return
        scores = ((site, name, self.sites[site].scores.get(name)) for site, name in changed)
        rows = [row for row in scores if row[2] is not None]
        clocks = setting_facts({_CLOCKS: {site: own.clock for site, own in self.sites.items()}})
        for counts in self.sites.values():
            counts.changed.clear()

        def write(sql: sqlite3.Connection) -> None:
            clocks(sql)
            sql.executemany("DELETE FROM reads WHERE site = ? AND name = ?", changed)
            sql.executemany("INSERT INTO reads VALUES (?, ?, ?)", rows)

        def failed() -> None:
            for site, name in changed:
                self.sites[site].changed.add(name)

        self._database.commit_soon(write, failed)
