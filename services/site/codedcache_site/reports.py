"""Telling the origin how a site is doing, which also renews the site's lease."""

import asyncio
import heapq
from collections.abc import Awaitable, Callable
from contextlib import suppress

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
        """The site's counts, and the scores that the origin has had of them."""
        self._origin, self._peers, self._patience = origin, peers, patience
        self._news = asyncio.Event()

    def report_soon(self) -> None:
        self._news.set()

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
        scores = self._counts.scores
        told = {name: score for name, score in self._told.items() if name in scores}
        news = (name for name, score in scores.items() if told.get(name) != score)
        report.scores = {
            n: scores[n] for n in heapq.nlargest(MOST_SCORES, news, scores.__getitem__)
        }
        report.clock = self._counts.clock
        answer = await self._peers.call("POST", f"{self._origin.url}/report", ORIGIN, body=report)
        self._told = (told if answer == b"true" else {}) | report.scores
