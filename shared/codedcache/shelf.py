"""The rule for what a relay's spool keeps when it is full."""

from collections import OrderedDict
from collections.abc import Hashable
from enum import IntEnum
from typing import Generic, TypeVar

DEFAULT_CAPACITY = 1 << 30
IDLE_SECONDS = 3600
"""A key that has not been used for this long is dropped by default, even if there is room."""
POPULAR_SHARE = 0.7
"""The share of the room within which popular keys are safe from the others."""
_SPARE_SHARE = 0.1
"""The share of the room beyond which spare keys go before the others. Within it, readers who come
at about the same time still ask a neighbour only once."""
Key = TypeVar("Key", bound=Hashable)


class Worth(IntEnum):
    """What it is worth to keep a piece."""

    SPARE = 0
    """The site's users share all of its file, so it spares the line nothing."""
    USUAL = 1
    POPULAR = 2


class Shelf(Generic[Key]):
    """The bookkeeping of a cache: keys with sizes, of which the longest unused are dropped first.

    Popular keys are dropped last, as long as they take at most 70% of the room. So a run of files
    that are read once does not push out those that everybody reads. The caller holds the bytes, and
    deletes those of the keys that `trim` returns.
    """

    def __init__(self, capacity: int, idle_seconds: float = IDLE_SECONDS) -> None:
        self.capacity, self._idle_seconds = capacity, idle_seconds
        self.size, self._sizes = 0, dict.fromkeys(Worth, 0)
        self._keys = {worth: OrderedDict[Key, tuple[int, float]]() for worth in Worth}

    def __contains__(self, key: Key) -> bool:
        return any(key in keys for keys in self._keys.values())

    def use(self, key: Key, size: int, now: float, worth: Worth = Worth.USUAL) -> None:
        """Add a key, or note that it is used again. A popular key stays so, unless it is spare."""
        if worth == Worth.USUAL and key in self._keys[Worth.POPULAR]:
            worth = Worth.POPULAR
        self.remove(key)
        self._add(key, size, now, worth)

    def remove(self, key: Key) -> None:
        for worth, keys in self._keys.items():
            if entry := keys.pop(key, None):
                self.size, self._sizes[worth] = self.size - entry[0], self._sizes[worth] - entry[0]

    def trim(self, now: float) -> list[Key]:
        """Drop what is old or does not fit, and return those keys."""
        while self._sizes[Worth.POPULAR] > POPULAR_SHARE * self.capacity:
            key, entry = next(iter(self._keys[Worth.POPULAR].items()))
            self.remove(key)
            self._add(key, *entry, Worth.USUAL)
        dropped, spared = [], _SPARE_SHARE * self.capacity
        order = (Worth.SPARE, spared), (Worth.USUAL, 0), (Worth.SPARE, 0), (Worth.POPULAR, 0)
        for worth, left in order:
            while self._keys[worth]:
                key, (_, used) = next(iter(self._keys[worth].items()))
                fits = self.size <= self.capacity or 0 < self._sizes[worth] <= left
                if fits and used > now - self._idle_seconds:
                    break
                self.remove(key)
                dropped.append(key)
        return dropped

    def _add(self, key: Key, size: int, used: float, worth: Worth) -> None:
        self._keys[worth][key] = size, used
        self.size, self._sizes[worth] = self.size + size, self._sizes[worth] + size
