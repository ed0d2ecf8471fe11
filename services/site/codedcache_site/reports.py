"""Telling the origin how a site is doing, which also renews the site's lease."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from codedcache.web.peers import Peers
from codedcache.wire.sites import SiteReport
from codedcache_site.origin import ORIGIN, Origin

_REPORTS = 3
"""How many go within `--patience` if nothing happens. Each costs the line a kilobyte or two."""


class Reporter:
    """The sender of a site's reports, one at a time."""

    def __init__(self, origin: Origin, peers: Peers, patience: float) -> None:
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
            url = f"{self._origin.url}/report"
            sending = asyncio.create_task(
                self._peers.call("POST", url, ORIGIN, body=await report())
            )
            try:
                # One that is caught by a cut must not hold up the first after it.
                while (
                    not (await asyncio.wait([sending], timeout=0.25))[0] and self._origin.following
                ):
                    pass
            finally:
                sending.cancel()
                await asyncio.gather(sending, return_exceptions=True)
