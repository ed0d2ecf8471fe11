"""The files' names in order, so that a listing costs its own entries and not the library's."""

from bisect import bisect_left, bisect_right, insort
from collections import Counter
from collections.abc import Callable, Collection, Iterator

from codedcache.names import folders_of
from codedcache.wire.records import StoredFile
from codedcache_coordinator.records.spellings import Spellings

_PAST_SLASH = chr(ord("/") + 1)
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
        names, length = self._sorted, len(prefix)
        first = max(bisect_left(names, prefix), bisect_right(names, after))
        last = bisect_right(names, prefix, key=lambda name: name[:length])
        return names[first : last if limit is None else min(last, first + limit)]

    def inside(self, prefix: str, after: str = "") -> Iterator[str]:
        """What lies directly in a folder, from past the entry `after`. Folders end with a slash."""
        names, at = self._sorted, self._past(prefix + after) if after else 0
        at = max(at, bisect_left(names, prefix))
        while at < len(names) and names[at].startswith(prefix):
            inner, slash, _ = names[at][len(prefix) :].partition("/")
            yield inner + slash
            at = self._past(prefix + inner + slash) if slash else at + 1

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

    def _past(self, entry: str) -> int:
        """The index of the first name after a file, or after all that lies in a folder."""
        if entry.endswith("/"):
            return bisect_left(self._sorted, entry[:-1] + _PAST_SLASH)
        return bisect_right(self._sorted, entry)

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
