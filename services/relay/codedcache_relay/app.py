"""The relay's one route."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Annotated

from fastapi import FastAPI, Path, Request, Response
from prometheus_client import CollectorRegistry, Gauge
from pydantic import BeforeValidator

from codedcache.tokens import user_token
from codedcache.units import parse_size
from codedcache.web.app import BINARY, create_app
from codedcache.web.logs import working_on
from codedcache.web.member import Member
from codedcache.web.ranges import PACKED, content_range, parse_ranges
from codedcache.web.settings import MemberSettings
from codedcache.wire.nodes import JobId
from codedcache_relay.origins import Origins
from codedcache_relay.spool import Spool

_TRIM_SECONDS = 60


class Settings(MemberSettings):
    name: str = "relay"
    spool: Annotated[int, BeforeValidator(lambda size: parse_size(str(size)))] = 1 << 30
    """A user that falls further behind the others than this has its bundles fetched again."""


def build(settings: Settings, url: str) -> FastAPI:
    token = user_token(settings.secret)
    # The relay keeps nothing that lasts, so it may join any cluster that accepts its token.
    member = Member(settings, "relay", token, url, lambda: {"cluster": None})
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

    @app.get("/v1/servers/{server}/bundles/{job}/{leg}/{stripe}", response_class=Response)
    async def bundle(
        server: Annotated[str, Path(pattern="^[A-Q]$")],
        job: JobId,
        leg: int,
        stripe: int,
        request: Request,
    ) -> Response:
        """A server's bundle, or ranges of it.

        Several ranges come end to end if `Accept` names application/vnd.codedcache.ranges.
        Otherwise a request for several gets the whole bundle.
        """
        working_on(job)
        path = f"/v1/bundles/{job}/{leg}/{stripe}"
        download = partial(origins.download, server, job, path)
        async with spool.opened(server + path, download) as (descriptor, size):
            ranges = parse_ranges(request.headers.get("range"), size) or []
            headers = {"Accept-Ranges": "bytes"}
            if len(ranges) == 1:
                headers["Content-Range"] = content_range(*ranges[0], size)
            elif (
                PACKED not in request.headers.get("accept", "")
                or not 0 < sum(stop - start for start, stop in ranges) <= size
            ):
                return Response(os.pread(descriptor, size, 0), 200, headers, BINARY)
            body = b"".join(os.pread(descriptor, stop - start, start) for start, stop in ranges)
            return Response(body, 206, headers, BINARY if len(ranges) == 1 else PACKED)

    return app
