"""What exact LRU caches of whole files would fetch over the line. This is computed, not counted."""

from collections import OrderedDict, defaultdict

from codedcache.replay.trace import Trace


class _Lru:
    def __init__(self, capacity: int) -> None:
        self._capacity, self._used, self._sizes = capacity, 0, OrderedDict[str, int]()

    def read(self, file: str, size: int) -> bool:
        """Returns whether it had the file. It keeps it, unless it is larger than the cache."""
        if hit := file in self._sizes:
            self._sizes.move_to_end(file)
        elif size <= self._capacity:
            self._sizes[file], self._used = size, self._used + size
            while self._used > self._capacity:
                self._used -= self._sizes.popitem(last=False)[1]
        return hit


def lru_bytes(trace: Trace, at_site: int, each_user: int = 0) -> int:
    """With a cache of `at_site` bytes at the site, behind one of `each_user` at each user."""
    site, users = _Lru(at_site), defaultdict[int, _Lru](lambda: _Lru(each_user))
    return sum(
        size
        for _, user, file in trace.reads
        for size in [trace.sizes[file]]
        if not (users[user].read(file, size) or site.read(file, size))
    )
