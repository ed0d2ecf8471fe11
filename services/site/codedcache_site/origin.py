"""Following the origin's feed, and knowing when the site is cut off from it."""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from datetime import UTC, datetime

from codedcache.errors import CodedCacheError, ShortageError, UnavailableError
from codedcache.web.app import VERSION
from codedcache.web.clock import awake
from codedcache.web.logs import log
from codedcache.web.peers import Peers
from codedcache.wire.problems import parse_answer, tls_fault
from codedcache.wire.sites import KEEP_ALIVE_SECONDS, Following, OriginState, Update, bucket_hashes
from codedcache.wire.versions import PROTOCOL
from codedcache_site.copy import Copy

ORIGIN = "origin"
_SILENT_SECONDS = 2 * KEEP_ALIVE_SECONDS
"""With a round trip added, how long a silence shows that the line is cut."""
_WATCH_SECONDS = 0.05
_RETRY_SECONDS = 0.25


class Origin:
    """The site's side of its feed.

    The site is *cut off* unless the feed is open, has brought the copy up to date, and has just
    been heard. Bytes from the servers count as hearing it, since it may be queued behind them.
    """

    def __init__(self, url: str, name: str, patience: float, peers: Peers, copy: Copy) -> None:
        self.url, self.boot = f"{url}/v1/sites/{name}", secrets.token_hex(8)
        self._patience, self._peers, self._copy = patience, peers, copy
        self.following, self.fault = False, "The origin has not been heard yet."
        self._heard, self._connecting = awake(), patience
        """The latter is how long a new feed may take to begin."""
        self.last_heard = time.time()
        self.line: Callable[[], tuple[float, float]] = lambda: (0, 0)
        """Gives when the servers last sent anything, and the round trip to them."""
        self.on_change: Callable[[], object] = lambda: None
        """Called when the copy or the state has changed."""
        self.on_cut: Callable[[], object] = lambda: None
        self.start_anew: Callable[[], object] = lambda: None

    @property
    def cut_off(self) -> bool:
        return not self.following or self._silent()

    def outage(self) -> UnavailableError | None:
        if not self.cut_off:
            return None
        since = datetime.fromtimestamp(self.last_heard, UTC)
        cause = "" if self.following else f" {self.fault}"
        return UnavailableError(
            f"This site has been cut off from the origin since {since:%Y-%m-%d %H:%M:%S} UTC, and "
            f"serves only what it has.{cause}",
            node=ORIGIN,
        )

    async def restored(self, *, patiently: bool) -> bool:
        """A feed that has merely closed is soon open again, so even the impatient wait for that."""
        deadline = awake() + self._patience
        while self.cut_off and awake() < deadline and (patiently or not self._silent()):
            await asyncio.sleep(_WATCH_SECONDS)
        return not self.cut_off

    async def run(self) -> None:
        """Keep a feed open. One that falls silent is replaced, since TCP would take far longer."""
        while True:
            began, feed = awake(), asyncio.create_task(self._follow())
            try:
                while not (await asyncio.wait([feed], timeout=_WATCH_SECONDS))[0]:
                    if self._silent() and (
                        self._heard > began or awake() - began > self._connecting
                    ):
                        raise UnavailableError("The origin's coordinator does not answer.")
                feed.result()
            except CodedCacheError as error:
                if str(error) != self.fault or self.following:
                    passing = isinstance(error, UnavailableError) and not tls_fault(error)
                    (log.info if passing else log.error)("Cut off: %s", error)
                self.fault = str(error)
            finally:
                self.following = False
                feed.cancel()
                await asyncio.wait([feed])
            if self._silent():
                self.on_cut()
            await asyncio.sleep(_RETRY_SECONDS)

    def _silent(self) -> bool:
        sent, round_trip = self.line()
        heard = max(self._heard, sent if self.following else 0)
        return awake() - heard > _SILENT_SECONDS + round_trip

    async def _follow(self) -> None:
        copy, began = self._copy, awake()
        copy.restart()
        buckets = await asyncio.to_thread(bucket_hashes, list(copy.catalogue.rows.values()))
        asked = Following(version=VERSION, protocol=PROTOCOL, boot=self.boot, buckets=buckets)
        # The next try gets longer, in case the line has become so long that this one fails.
        self._connecting, first = (
            min(self._connecting + KEEP_ALIVE_SECONDS / 4, self._patience),
            True,
        )
        feed = self._peers.lines(f"{self.url}/feed", ORIGIN, 1, asked, lambda *_: self._hear())
        async with aclosing(feed):
            async for line in feed:
                if not line:
                    continue
                if first:
                    self._connecting, first = _SILENT_SECONDS + 2 * (awake() - began), False
                update = parse_answer(Update, line, ORIGIN)
                if update.state and not await self._adopt(update.state):
                    await asyncio.Event().wait()
                taking = asyncio.create_task(copy.take(update))
                # A slow commit must not be taken for a silent feed, and be cancelled.
                while not (await asyncio.wait([taking], timeout=KEEP_ALIVE_SECONDS / 2))[0]:
                    self._hear()
                taking.result()
                if update.whole is not None and not self.following:
                    log.info("Following the origin, from revision %d.", update.whole)
                    self.following = True
                if self.following and (update.state or update.whole is not None):
                    self.on_change()
        raise UnavailableError("The origin's coordinator has closed the feed.")

    def _hear(self) -> None:
        self._heard, self.last_heard = awake(), time.time()

    async def _adopt(self, state: OriginState) -> bool:
        """Take the origin's state. Returns False if the site must be built anew for it."""
        old = self._copy.state
        if not old or (old.cluster, old.store, old.policy) != (
            state.cluster,
            state.store,
            state.policy,
        ):
            log.info("Starting anew, as a site of cluster %s.", state.cluster)
            await self._copy.save(state)
            self.start_anew()
            return False
        self._copy.state = state
        # The state is needed after a restart only while the line is cut.
        with suppress(ShortageError):
            if state != old:
                await self._copy.save(state)
        return True
