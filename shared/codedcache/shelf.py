"""The rule for what a relay's spool keeps when it is full."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

DEFAULT_CAPACITY = 1 << 30
IDLE_SECONDS = 3600
"""A key that has not been used for this long is dropped by default, even if there is room."""
POPULAR_SHARE = 0.7
"""The share of the room within which popular keys are safe from the others."""
Key = TypeVar("Key", bound=Hashable)


class Shelf(Generic[Key]):
    """The bookkeeping of a cache: keys with sizes, of which the longest unused are dropped first.

    Keys that are marked popular are dropped last, as long as they take at most 70% of the room. So
    a run of files that are read once does not push out those that everybody reads. The caller holds
    the bytes, and deletes those of the keys that `trim` returns.
    """

    def __init__(self, capacity: int, idle_seconds: float = IDLE_SECONDS) -> None:
        self.capacity, self._idle_seconds = capacity, idle_seconds
        self.size = self._popular_size = 0
        self._others: OrderedDict[Key, tuple[int, float]] = OrderedDict()
        self._popular: OrderedDict[Key, tuple[int, float]] = OrderedDict()

    def __contains__(self, key: Key) -> bool:
        return key in self._others or key in self._popular

    def use(self, key: Key, size: int, now: float, popular: bool = False) -> None:
        """Add a key, or note that it is used again. A popular key stays popular."""
        popular = popular or key in self._popular
        self.remove(key)
        (self._popular if popular else self._others)[key] = size, now
        self.size += size
        self._popular_size += size if popular else 0

    def remove(self, key: Key) -> None:
        if key in self._popular:
            self._popular_size -= self._popular[key][0]
        self.size -= (self._popular.pop(key, None) or self._others.pop(key, (0, 0)))[0]

    def trim(self, now: float) -> list[Key]:
        """Drop what is old or does not fit, and return those keys."""
        while self._popular_size > POPULAR_SHARE * self.capacity:
            key, entry = self._popular.popitem(last=False)
            self._others[key] = entry
            self._popular_size -= entry[0]
        dropped = []
        for entries in (self._others, self._popular):
            while entries:
                key, (_, used) = next(iter(entries.items()))
                if self.size <= self.capacity and used > now - self._idle_seconds:
                    break
                self.remove(key)
                dropped.append(key)
        return dropped
