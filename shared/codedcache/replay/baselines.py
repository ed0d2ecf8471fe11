"""Models of what an operator would run otherwise: a plain server, and a cache at the site.

Bytes flow like a fluid. Each file comes whole from its home, whose link is shared equally among
the fetches that are open on it. There is no latency, no overhead and no limit within the site.
"""

import math
from collections import Counter, OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from codedcache.replay.results import Served
from codedcache.replay.trace import Read


class Stored(NamedTuple):
    """A file as the baselines see it: the name of its server, and its bytes."""

    home: str
    size: int


@dataclass(frozen=True)
class Links:
    """Speeds in bytes a second: each home's uplink, and the link that they all share, if any."""

    speeds: Mapping[str, float]
    site: float | None = None

    def rates(self, fetches: Mapping[str, int]) -> dict[str, float]:
        """The speed of one fetch from each home, given how many are open there.

        The site's link is shared equally too, and what a fetch cannot use goes to the others. With
        uplinks of 10 and 100, one fetch on each and a site link of 60, the speeds are 10 and 50.
        """
        rates = {home: self.speeds[home] / count for home, count in fetches.items()}
        spare, others = self.site or math.inf, sum(fetches.values())
        for home in sorted(rates, key=rates.__getitem__):
            rates[home] = min(rates[home], spare / others)
            spare, others = spare - rates[home] * fetches[home], others - fetches[home]
        return rates


def plain_server(reads: Sequence[Read], files: Mapping[str, Stored], links: Links) -> Served:
    """Serve the reads, which must be in order of time, each by a fetch of its own."""
    return _serve(reads, files, links, None)


def site_cache(
    reads: Sequence[Read], files: Mapping[str, Stored], links: Links, capacity: int
) -> Served:
    """Serve the reads through a cache of `capacity` bytes at the site.

    A read of a cached file takes no time, and a read of a file that is on its way shares that
    fetch.
    """
    return _serve(reads, files, links, LruCache(capacity))


class LruCache:
    """A cache of whole files that drops the least recently used.

    A file that is larger than the cache is not kept, and displaces nothing.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._used = capacity, 0
        self._sizes: OrderedDict[str, int] = OrderedDict()

    def hit(self, file: str) -> bool:
        if file in self._sizes:
            self._sizes.move_to_end(file)
        return file in self._sizes

    def add(self, file: str, size: int) -> None:
        if size <= self._capacity:
            self._sizes[file] = size
            self._used += size
            while self._used > self._capacity:
                self._used -= self._sizes.popitem(last=False)[1]


@dataclass
class _Fetch:
    """A file on its way, with the bytes that are left and the indices of the waiting reads."""

    file: str
    home: str
    left: float
    readers: list[int]


def _serve(
    reads: Sequence[Read], files: Mapping[str, Stored], links: Links, cache: LruCache | None
) -> Served:
    """Jump from event to event, each the end of a fetch or the start of a read.

    Speeds change only at those events, so the times are exact.
    """
    waits, sent = [0.0] * len(reads), dict.fromkeys(links.speeds, 0)
    fetches: list[_Fetch] = []
    by_read = [0] * len(reads)
    now, started = 0.0, 0
    while fetches or started < len(reads):
        rates = links.rates(Counter(fetch.home for fetch in fetches))
        ends = [now + fetch.left / rates[fetch.home] for fetch in fetches]
        end = min(ends, default=math.inf)
        then = min(end, reads[started].seconds if started < len(reads) else math.inf)
        for fetch in fetches:
            fetch.left = max(fetch.left - (then - now) * rates[fetch.home], 0)
        now = then
        if now == end:
            done = fetches.pop(ends.index(end))
            sent[done.home] += files[done.file].size
            by_read[done.readers[0]] = files[done.file].size
            for reader in done.readers:
                waits[reader] = now - reads[reader].seconds
            if cache:
                cache.add(done.file, files[done.file].size)
            continue
        file = reads[started].file
        if cache and (shared := next((f for f in fetches if f.file == file), None)):
            shared.readers.append(started)
        elif not (cache and cache.hit(file)):
            fetches.append(_Fetch(file, *files[file], [started]))
        started += 1
    return Served(waits, sent, by_read=by_read)
