"""The relay's one route."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import lru_cache, partial
from typing import Any

from fastapi import FastAPI, Request, Response
from prometheus_client import CollectorRegistry, Gauge

from codedcache.shelf import DEFAULT_CAPACITY
from codedcache.tokens import user_token
from codedcache.web.app import BINARY, create_app
from codedcache.web.bundles import add_bundle_route, bundle_path, delivery_of
from codedcache.web.member import Member
from codedcache.web.ranges import PACKED, Range, content_range, parse_ranges
from codedcache.web.settings import MemberSettings, SizeSetting
from codedcache.wire.nodes import POPULAR
from codedcache_relay.origins import Origins
from codedcache_relay.spool import Spool

_TRIM_SECONDS = 60


class Settings(MemberSettings):
    name: str = "relay"
    spool: SizeSetting = DEFAULT_CAPACITY
    """The disk for bundles. The more there is, the more of what was read is not sent again."""


def build(settings: Settings, url: str) -> FastAPI:
    token = user_token(settings.secret)

    def state() -> dict[str, Any]:
        # The relay keeps nothing that lasts, so it may join any cluster that accepts its token.
        return {"cluster": None, "spool": settings.spool, "links": origins.report()}

    member = Member(settings, "relay", token, url, state)
    metrics = CollectorRegistry()
    spool = Spool(settings.data_dir / "spool", settings.spool)
    origins = Origins(member, metrics)
    gauge = Gauge("codedcache_spool_bytes", "Bundles on disk.", registry=metrics)
    gauge.set_function(lambda: spool.size)

    async def keep_trimming() -> None:
        while True:
            await asyncio.sleep(_TRIM_SECONDS)
            spool.trim()

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        async with member.running():
            member.background.keep(keep_trimming)
            yield

    app = create_app("relay", token, running=running, unready=member.unready, metrics=metrics)

    async def bundle(request: Request) -> Response:
        """A server's bundle, or ranges of it.

        Several ranges come end to end if `Accept` names application/vnd.codedcache.ranges.
        Otherwise a request for several gets the whole bundle.
        """
        job, leg, index = bundle_path(request)
        server, path = request.path_params["server"], f"/v1/bundles/{job}/{leg}/{index}"
        download = partial(origins.download, server, delivery_of(request, job), path)
        popular = POPULAR in request.headers
        async with spool.opened(server + path, download, popular) as (descriptor, size):
            ranges, total = _ranges(request.headers.get("range"), size)
            headers = {"Accept-Ranges": "bytes"}
            if len(ranges) == 1:
                headers["Content-Range"] = content_range(*ranges[0], size)
            elif PACKED not in request.headers.get("accept", "") or not 0 < total <= size:
                return Response(os.pread(descriptor, size, 0), 200, headers, BINARY)
            body, filled = memoryview(bytearray(total)), 0
            for start, stop in ranges:
                filled += os.preadv(descriptor, [body[filled : filled + stop - start]], start)
            return Response(body[:filled], 206, headers, BINARY if len(ranges) == 1 else PACKED)

    add_bundle_route(app, "/v1/servers/{server}/bundles", bundle)
    return app


@lru_cache(maxsize=1024)
def _ranges(header: str | None, size: int) -> tuple[list[Range], int]:
    """The ranges and their total length. A user asks for the same ones of stripe after stripe."""
    ranges = parse_ranges(header, size) or []
    return ranges, sum(stop - start for start, stop in ranges)
