"""What the users' caches contain: every entry, and who holds it.

This is the paper's *segment log*, which has a line for each segment of each file. Here an entry's
patterns say which profiles have each segment, so the same takes one line for each file.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import and_

from codedcache.coding.placement import Layer, Pattern
from codedcache.coding.store import Store
from codedcache.execution.units import layer_bytes
from codedcache.learning.entries import (
    Entry,
    File,
    Origin,
    Portions,
    cuts_of,
    row_layers,
    size_of,
)
from codedcache.planning.holdings import EVERYONE, Holding, Holdings, UserSet, each_user, has


class Contents:
    """The library's files and their entries.

    A user *takes* an entry, which reserves its room, and *holds* it once it has fetched all of it.
    Plans count only on what is held.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.files: dict[str, File] = {}
        """By key."""
        self.entries: dict[int, Entry] = {}
        self.newest = 0
        """The id of the latest entry."""
        self.taken: dict[int, dict[Entry, None]] = defaultdict(dict)
        self.used: Counter[int] = Counter()
        self.held: Counter[int] = Counter()
        """By user: the entries that it has taken, their bytes, and the bytes of those it holds."""
        self.patterns: set[Pattern] = set()
        """All that any entry has had."""
        self.on_change: list[Callable[[Entry], None]] = []
        """Called with an entry that is new or gone, or has another origin or other holders."""
        self._by_file: dict[str, list[Entry]] = {}
        """The coded layers are under ""."""

    def of(self, file: File | None) -> Sequence[Entry]:
        """A file's plain entries; or with None, the coded layers."""
        return self._by_file.get(file.key if file else "", ())

    def update(self, old: Iterable[File], new: Iterable[File]) -> list[Entry]:
        """Take a change to a row's files, and return the entries that it has made void.

        The caller must `remove` those.
        """
        fresh, gone = {file.key: file for file in new}, list(old)
        void = [entry for file in gone if file.key not in fresh for entry in self.of(file)]
        changed = {file.row.id for file in gone} - {file.row.id for file in fresh.values()}
        void += [e for e in self.of(None) if e.coded and changed & {s.row for s in e.coded.spans}]
        for file in gone:
            self.files.pop(file.key, None)
        self.files.update(fresh)
        for file in fresh.values():
            for entry in self.of(file):
                entry.file = file
        return void

    def find(self, file: File, portions: Portions) -> Entry | None:
        """The entry that has the same bytes on the disk as these portions would."""
        cuts = cuts_of(file, portions)
        return next((e for e in self.of(file) if cuts_of(file, e.portions) == cuts), None)

    def add(self, file: File, portions: Portions, origin: Origin, identifier: int = 0) -> Entry:
        size = size_of(self.store, file, portions)
        return self._add(Entry(identifier or self.newest + 1, file, portions, None, origin, size))

    def add_coded(self, layer: Layer, origin: Origin, identifier: int = 0) -> Entry:
        size = layer_bytes(self.store, layer)
        return self._add(Entry(identifier or self.newest + 1, None, (), layer, origin, size))

    def remove(self, entry: Entry) -> None:
        """Forget an entry. Whoever has taken it no longer has."""
        for user in each_user(entry.holders | entry.coming):
            self._release(user, entry)
        if self.entries.pop(entry.id, None):
            key = entry.file.key if entry.file else ""
            self._by_file[key].remove(entry)
            if not self._by_file[key]:
                del self._by_file[key]
            self.announce(entry)

    def take(self, user: int, entry: Entry) -> None:
        if entry not in self.taken[user]:
            self.taken[user][entry] = None
            self.used[user] += entry.size
            entry.coming |= 1 << user

    def hold(self, user: int, entry: Entry) -> None:
        if not has(entry.holders, user):
            self.take(user, entry)
            self.held[user] += entry.size
            entry.holders, entry.coming = entry.holders | 1 << user, entry.coming & ~(1 << user)
            self.announce(entry)

    def release(self, user: int, entry: Entry) -> None:
        """Note that a user neither has an entry nor will. Only an ordered one outlasts them all."""
        held = has(entry.holders, user)
        self._release(user, entry)
        if entry.origin != Origin.ORDERED and not entry.holders | entry.coming:
            self.remove(entry)
        elif held:
            self.announce(entry)

    def announce(self, entry: Entry) -> None:
        for listener in self.on_change:
            listener(entry)

    def holdings(self, files: Iterable[File], usable: UserSet = EVERYONE) -> Holdings:
        """What plans may count on for these files, from the caches of the `usable` users."""
        return Holdings({file.shard: self._holdings(file, usable) for file in files})

    def _holdings(self, file: File, usable: UserSet) -> tuple[Holding, ...]:
        plain = [
            Holding(
                row_layers(file.row, entry.portions),
                entry.holders & usable,
                self._row_users(file, entry.portions) & usable,
            )
            for entry in self.of(file)
            if entry.holders & usable
        ]
        combined = []
        for entry in self.of(None):
            layer, users = entry.coded, entry.holders & usable
            for span in (s for s in layer.spans if s.row == file.row.id) if layer else ():
                assert layer is not None
                apart = [
                    holding
                    for holding in plain
                    if all(
                        own.start >= span.start + span.length
                        or own.start + own.length <= span.start
                        for (own,) in (one.spans for one in holding.layers)
                    )
                ]
                combined += [
                    Holding((layer, *other.layers), users & other.users, users & other.row_users)
                    for other in (*apart, Holding())
                    if users & other.users
                ]
        return (*combined, *plain)

    def _row_users(self, file: File, portions: Portions) -> UserSet:
        """Those that hold every file of a row under these portions."""
        holders = (
            next((e.holders for e in self._by_file.get(key, ()) if e.portions == portions), 0)
            for key in file.row_keys
            if key
        )
        return reduce(and_, holders)

    def _add(self, entry: Entry) -> Entry:
        self.entries[entry.id], self.newest = entry, max(self.newest, entry.id)
        self.patterns.update(part.pattern for part in (*entry.portions, entry.coded) if part)
        self._by_file.setdefault(entry.file.key if entry.file else "", []).append(entry)
        self.announce(entry)
        return entry

    def _release(self, user: int, entry: Entry) -> None:
        if self.taken[user].pop(entry, entry) is None:
            self.used[user] -= entry.size
            self.held[user] -= entry.size * has(entry.holders, user)
        entry.holders &= ~(1 << user)
        entry.coming &= ~(1 << user)
