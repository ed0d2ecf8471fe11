"""The files' names in order, so that a listing costs its own entries and not the library's."""

from bisect import bisect_left, bisect_right, insort
from collections import Counter
from collections.abc import Callable, Collection, Iterator

from codedcache.names import folders_of
from codedcache.wire.records import StoredFile
from codedcache_coordinator.records.spellings import Spellings

_MOST_SHIFTS = 1000
"""For more changes than this, sorting the list anew is quicker than shifting it for each."""


class NameIndex:
    """The names, and the folders that they imply. `modified` gives a name's modification time."""

    def __init__(self, modified: Callable[[str], float]) -> None:
        self._modified = modified
        self._sorted: list[str] = []
        self._counts: Counter[str] = Counter()
        """How many files lie under each folder, at any depth."""
        self._latest: dict[str, float] = {}
        """The latest time under each folder. It is absent once the file that had it has gone."""
        self.folder_spellings = Spellings(self._counts.get)

    def is_folder(self, name: str) -> bool:
        return name in self._counts

    def update(self, gone: Collection[StoredFile], new: Collection[StoredFile]) -> None:
        for file in new:
            for folder in folders_of(file.name):
                if not self._counts[folder] or folder in self._latest:
                    time = file.modified or 0
                    self._latest[folder] = max(self._latest.get(folder, time), time)
                self._count(folder, 1)
        for file in gone:
            for folder in folders_of(file.name):
                if self._latest.get(folder) == (file.modified or 0):
                    del self._latest[folder]
                self._count(folder, -1)
        before, after = ({file.name for file in files} for files in (gone, new))
        self._sort(before - after, after - before)

    def starting(self, prefix: str, after: str = "", limit: int | None = None) -> list[str]:
        """The first names that begin with `prefix` and come later than `after`."""
        names, last = self._sorted, self._past(prefix)
        first = max(bisect_left(names, prefix), bisect_right(names, after))
        return names[first : last if limit is None else min(last, first + limit)]

    def spelt(self, prefix: str) -> str:
        """A folder's name and its slash, in the Unicode form in which it is stored."""
        return prefix and self.folder_spellings.resolve(prefix[:-1]) + prefix[-1]

    def inside(self, prefix: str, after: str = "") -> Iterator[str]:
        """What lies directly in a folder, from past the entry `after`. Folders end with a slash."""
        return (key[len(prefix) :] for key, _ in self.keys(prefix, "/", prefix + after))

    def keys(
        self, prefix: str, delimiter: str, after: str, within: str = ""
    ) -> Iterator[tuple[str, bool]]:
        """The names that begin with `prefix`, each cut short at its next delimiter, past `after`.

        Under "a/" with "-", the names a/b, a/c-1 and a/c-2 give ("a/b", False) and ("a/c-", True).
        Only names that begin with `within` count, and that must not diverge from `prefix`.
        """
        names, start = self._sorted, max(prefix, within, key=len)
        at = max(bisect_left(names, start), bisect_right(names, after))
        while at < len(names) and names[at].startswith(start):
            found = names[at].find(delimiter, len(prefix)) if delimiter else -1
            key = names[at] if found < 0 else names[at][: found + len(delimiter)]
            if key > after:
                yield key, found >= 0
            at = at + 1 if found < 0 else self._past(key)

    def latest(self, folder: str) -> float:
        """The latest modification time of any file under a folder."""
        # Folders may lie too deep for recursion.
        waiting = [folder]
        while waiting:
            if waiting[-1] in self._latest:
                waiting.pop()
                continue
            inner = [f"{waiting[-1]}/{entry}" for entry in self.inside(f"{waiting[-1]}/")]
            if unknown := [n[:-1] for n in inner if n[-1] == "/" and n[:-1] not in self._latest]:
                waiting += unknown
            else:
                times = (self._latest[n[:-1]] if n[-1] == "/" else self._modified(n) for n in inner)
                self._latest[waiting.pop()] = max(times)
        return self._latest[folder]

    def _past(self, prefix: str) -> int:
        """The index of the first name after all that begin with `prefix`."""
        return bisect_right(self._sorted, prefix, key=lambda name: name[: len(prefix)])

    def _count(self, folder: str, step: int) -> None:
        self._counts[folder] += step
        if not self._counts[folder]:
            del self._counts[folder]
            self._latest.pop(folder, None)
        if self._counts[folder] <= 1:
            self.folder_spellings.note(folder)

    def _sort(self, gone: set[str], new: set[str]) -> None:
        if len(gone) + len(new) > _MOST_SHIFTS:
            self._sorted = sorted([*(name for name in self._sorted if name not in gone), *new])
            return
        for name in gone:
            del self._sorted[bisect_left(self._sorted, name)]
        for name in new:
            insort(self._sorted, name)
