"""Telling the origin how a site is doing, which also renews the site's lease."""

import asyncio
import heapq
import math
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from itertools import islice

from codedcache.learning.counts import ReadCounts
from codedcache.web.peers import Peers
from codedcache.wire.sites import MOST_SCORES, SiteReport
from codedcache_site.origin import ORIGIN, Origin

_REPORTS = 3
"""How many go within `--patience` if nothing happens. Each costs the line a kilobyte or two."""


class Reporter:
    """The sender of a site's reports, one at a time."""

    def __init__(self, origin: Origin, peers: Peers, patience: float, counts: ReadCounts) -> None:
        self._counts, self._told = counts, dict[str, float]()
        """The site's counts, and the scores that the origin has of them: NaN where in doubt."""
        self._origin, self._peers, self._patience = origin, peers, patience
        self._news = asyncio.Event()
        self._doubted: set[str] = set()
        """The names that have been given to `tell_again` since the last report left."""

    def report_soon(self) -> None:
        self._news.set()

    def tell_again(self, names: Iterable[str]) -> None:
        """The origin forgets the score of a name that goes, even if it comes back at once."""
        for name in filter(self._told.__contains__, names):
            self._told[name] = math.nan
            self._doubted.add(name)

    async def run(self, report: Callable[[], Awaitable[SiteReport]]) -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), self._patience / _REPORTS)
            self._news.clear()
            if self._origin.cut_off:
                continue
            sending = asyncio.create_task(self._send(await report()))
            try:
                # One that is caught by a cut must not hold up the first after it.
                while (
                    not (await asyncio.wait([sending], timeout=0.25))[0] and self._origin.following
                ):
                    pass
            finally:
                sending.cancel()
                await asyncio.gather(sending, return_exceptions=True)

    async def _send(self, report: SiteReport) -> None:
        scores, told = self._counts.scores, self._told
        news = (name for name, score in scores.items() if told.get(name) != score)
        dropped = list(islice(told.keys() - scores.keys(), MOST_SCORES // 2))
        highest = heapq.nlargest(MOST_SCORES - len(dropped), news, scores.__getitem__)
        report.scores = {name: scores.get(name) for name in (*dropped, *highest)}
        report.clock, self._doubted = self._counts.clock, set()
        # If the answer is lost, the origin may have taken the report or not.
        told.update(dict.fromkeys(report.scores, math.nan))
        answer = await self._peers.call("POST", f"{self._origin.url}/report", ORIGIN, body=report)
        if answer != b"true":
            told.clear()
        for name, score in report.scores.items():
            if score is None:
                told.pop(name, None)
            else:
                told[name] = math.nan if name in self._doubted else score
