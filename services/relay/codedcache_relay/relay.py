"""The relay put together, with its routes. It runs alone, or as part of `serve site`."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, cast

from fastapi import Request, Response
from prometheus_client import CollectorRegistry, Gauge
from starlette.types import Receive, Scope, Send

from codedcache.checksums import Data
from codedcache.errors import CodedCacheError
from codedcache.shelf import Worth
from codedcache.web.app import BINARY, Service
from codedcache.web.ranges import PACKED, Range, content_range, parse_ranges
from codedcache.web.serving import Gathered, join_head
from codedcache.web.transfers import Work, add_transfer_routes, bundle_path, piece_path, sender_in
from codedcache.wire.nodes import DEADLINE, READERS, WORTH
from codedcache_relay.gauges import Gauges
from codedcache_relay.origins import Download, Origins, Upstream
from codedcache_relay.spool import Spool

_RANGES_WELCOME = b"accept-ranges", b"bytes"


class Relay:
    """A spool, and the fetching of what it lacks from the senders of `upstream`.

    `on_news` is called when `state` has changed in a way that the coordinator should hear at once.
    """

    def __init__(
        self,
        upstream: Upstream,
        spool: Spool,
        on_news: Callable[[], object],
        metrics: CollectorRegistry,
    ) -> None:
        self.spool, self._on_news, self.gauges = spool, on_news, Gauges(on_news)
        self.origins = Origins(upstream, self.gauges, metrics)
        gauge = Gauge("codedcache_spool_bytes", "Bundles on disk.", registry=metrics)
        gauge.set_function(lambda: spool.size)

    def state(self) -> dict[str, Any]:
        """The fields of its heartbeat. It may join any cluster that accepts its token."""
        spool = {"spool": self.spool.capacity, "dropped": self.spool.take_dropped()}
        return {"cluster": None, **spool, **self.gauges.report()}

    def add_routes(self, app: Service) -> None:
        for prefix in ("/v1/servers/{server}", "/v1/users/{user}"):
            add_transfer_routes(app, prefix, self._bundle, self._piece)

    async def _bundle(self, request: Request) -> Response:
        """A sender's bundle, or ranges of it.

        Several ranges come end to end if `Accept` names application/vnd.codedcache.ranges.
        Otherwise a request for several gets the whole bundle.
        """
        return await self._answer(request, "/bundles/{}/{}/{}".format(*bundle_path(request)))

    async def _piece(self, request: Request) -> Response:
        """A sender's piece, or ranges of it, in the same way."""
        return await self._answer(request, "/pieces/{}?{}".format(*piece_path(request)))

    async def _answer(self, request: Request, path: str) -> Response:
        sender = sender_in(request)
        # One pass over the headers, where each look into Starlette's would be another.
        fields = {k.decode("latin-1"): v.decode("latin-1") for k, v in request.scope["headers"]}

        async def download() -> memoryview:
            deadline = _number(fields.get(DEADLINE.lower(), ""))
            seconds = None if deadline is None else deadline / 1000
            size = _number(fields.get("range", "").rpartition("-")[2]) or 0
            return await self.origins.download(
                Download(sender, path, Work.stated(fields), size, seconds)
            )

        readers = _number(fields.get(READERS.lower(), ""))
        worth = Worth.__members__.get(fields.get(WORTH.lower(), ""), Worth.USUAL)
        try:
            data = await self.spool.get(f"{sender}{path}", download, worth=worth, readers=readers)
        except CodedCacheError:
            self._on_news()
            raise
        ranges, total = _ranges(fields.get("range"), len(data))
        if len(ranges) == 1:
            (start, stop), size = ranges[0], len(data)
            return _BundleResponse(206, BINARY, data[start:stop], content_range(start, stop, size))
        if PACKED not in fields.get("accept", "") or not 0 < total <= len(data):
            return _BundleResponse(200, BINARY, data)
        parts = [data[start:stop] for start, stop in ranges]
        # A gathered response keeps the whole bundle in memory while it waits for its socket. The
        # users of a round all keep the same one, but those that fill their caches drift apart.
        copied = not readers and 3 * total < len(data)
        return _BundleResponse(206, PACKED, b"".join(parts) if copied else Gathered(parts, total))


class _BundleResponse(Response):
    """A response with a bundle or some of it."""

    def __init__(
        self, status: int, media_type: str, body: Data | Gathered, stated_range: str = ""
    ) -> None:
        self.status_code, self.body, self.background = status, cast(memoryview, body), None
        self.raw_headers = [
            (b"content-length", b"%d" % len(body)),
            (b"content-type", media_type.encode()),
            (b"content-range", stated_range.encode()) if stated_range else _RANGES_WELCOME,
        ]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        join_head(scope)
        await super().__call__(scope, receive, send)


def _number(stated: str) -> int | None:
    return int(stated) if stated.isdecimal() and len(stated) < 10 else None


@lru_cache(maxsize=256)
def _ranges(header: str | None, size: int) -> tuple[list[Range], int]:
    """The ranges and their total length. A user asks for the same ones of stripe after stripe."""
    ranges = parse_ranges(header, size) or []
    return ranges, sum(stop - start for start, stop in ranges)
