"""The relay's one route."""

import asyncio
import os
import re
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from functools import lru_cache, partial
from typing import Annotated, Any

from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute
from prometheus_client import CollectorRegistry, Gauge
from pydantic import BeforeValidator

from codedcache.errors import UsageError
from codedcache.tokens import user_token
from codedcache.units import parse_size
from codedcache.web.app import BINARY, create_app
from codedcache.web.logs import working_on
from codedcache.web.member import Member
from codedcache.web.ranges import PACKED, Range, content_range, parse_ranges
from codedcache.web.settings import MemberSettings
from codedcache.wire.nodes import JOB_PATTERN
from codedcache_relay.origins import Origins
from codedcache_relay.spool import Spool

_TRIM_SECONDS = 60
_NUMBER = re.compile("^[0-9]{1,12}$")
_PATH_PARTS = {
    "server": re.compile("^[A-Q]$"),
    "job": re.compile(JOB_PATTERN),
    "leg": _NUMBER,
    "stripe": _NUMBER,
}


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

    async def bundle(request: Request) -> Response:
        """A server's bundle, or ranges of it.

        Several ranges come end to end if `Accept` names application/vnd.codedcache.ranges.
        Otherwise a request for several gets the whole bundle.
        """
        parts = request.path_params
        if not all(pattern.fullmatch(parts[name]) for name, pattern in _PATH_PARTS.items()):
            raise UsageError("This is not a bundle's path; /docs gives its form.")
        server, job = parts["server"], parts["job"]
        working_on(job)
        path = f"/v1/bundles/{job}/{parts['leg']}/{parts['stripe']}"
        download = partial(origins.download, server, job, path)
        async with spool.opened(server + path, download) as (descriptor, size):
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

    parameters = [
        {
            "name": name,
            "in": "path",
            "required": True,
            "schema": {"type": "string", "pattern": p.pattern},
        }
        for name, p in _PATH_PARTS.items()
    ]
    app.router.add_api_route(
        "/v1/servers/{server}/bundles/{job}/{leg}/{stripe}",
        bundle,
        response_class=Response,
        openapi_extra={"parameters": parameters},
        route_class_override=_PlainRoute,
    )
    return app


class _PlainRoute(APIRoute):
    """Hands the endpoint the bare request. FastAPI's parsing would double the relay's work."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


@lru_cache(maxsize=1024)
def _ranges(header: str | None, size: int) -> tuple[list[Range], int]:
    """The ranges and their total length. A user asks for the same ones of stripe after stripe."""
    ranges = parse_ranges(header, size) or []
    return ranges, sum(stop - start for start, stop in ranges)
