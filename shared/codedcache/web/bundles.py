"""The route of a bundle, which the relay and the storage servers both have."""

import re
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute

from codedcache.errors import UsageError
from codedcache.wire.nodes import BUNDLES_PATTERN, DELIVERY, JOB_PATTERN

Endpoint = Callable[[Request], Coroutine[Any, Any, Response]]
_JOB, _NUMBER = re.compile(JOB_PATTERN), re.compile("^[0-9]{1,12}$")
_PATH_PARTS = {
    "server": re.compile("^[A-Q]$"),
    "job": re.compile(BUNDLES_PATTERN),
    "leg": _NUMBER,
    "slice": _NUMBER,
}


def add_bundle_route(app: FastAPI, prefix: str, endpoint: Endpoint) -> None:
    path = prefix + "/{job}/{leg}/{slice}"
    parameters = [
        {
            "name": name,
            "in": "path",
            "required": True,
            "schema": {"type": "string", "pattern": form.pattern},
        }
        for name, form in _PATH_PARTS.items()
        if f"{{{name}}}" in path
    ]
    app.router.add_api_route(
        path,
        endpoint,
        tags=["bundles"],
        response_class=Response,
        openapi_extra={"parameters": parameters},
        route_class_override=_PlainRoute,
    )


def bundle_path(request: Request) -> tuple[str, int, int]:
    """A plan's id, a leg and a slice; or a piece's name and its columns."""
    parts = request.path_params
    if not all(_PATH_PARTS[name].fullmatch(part) for name, part in parts.items()):
        raise UsageError("This is not a bundle's path; /docs gives its form.")
    return parts["job"], int(parts["leg"]), int(parts["slice"])


def is_piece(job: str) -> bool:
    return not _JOB.fullmatch(job)


def delivery_of(request: Request, job: str) -> str | None:
    """The delivery or placement for which a bundle is wanted. A piece's name does not say."""
    named = request.headers.get(DELIVERY, "") if is_piece(job) else job
    return named.partition("-")[0] if _JOB.fullmatch(named) else None


class _PlainRoute(APIRoute):
    """Hands the endpoint the bare request. FastAPI's parsing would double a relay's work."""

    def get_route_handler(self) -> Endpoint:
        return self.endpoint
