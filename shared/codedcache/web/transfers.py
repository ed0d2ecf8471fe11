"""The two routes by which bytes leave a sender, which the relay has too.

…/bundles/PLAN/LEG/SLICE   a sender's coded messages for one slice of a plan
…/pieces/OBJECT?…          some of one shard's bytes; `wire.pieces` has the query
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from fastapi import Request

from codedcache.errors import UsageError
from codedcache.identity import SenderName, User
from codedcache.web.app import Service
from codedcache.web.fronts import Endpoint
from codedcache.wire.nodes import DELIVERY, FILL, JOB_PATTERN

_JOB, _NUMBER = re.compile(JOB_PATTERN), re.compile("^[0-9]{1,12}$")
_PATH_PARTS = {
    "server": re.compile("^[A-Q]$"),
    "user": re.compile("^[1-9][0-9]{0,4}$"),
    "job": _JOB,
    "leg": _NUMBER,
    "slice": _NUMBER,
    "object": re.compile("^[0-9a-f]{32}$"),
}
_FORMS = {name: form.pattern for name, form in _PATH_PARTS.items()}
_QUERY = re.compile(rb"[A-Za-z0-9=&,._-]{1,7500}")
"""Its length keeps a request's line within the 8 KiB that proxies accept."""


class Work(NamedTuple):
    """The delivery or fill for which something is fetched."""

    id: str
    """Empty if the request does not say."""
    filling: bool = False

    @classmethod
    def stated(cls, headers: Mapping[str, str]) -> "Work":
        """From the headers of a request, by their names in lower case."""
        filling = FILL.lower() in headers
        named = headers.get((FILL if filling else DELIVERY).lower(), "")
        return cls(named.partition("-")[0] if _JOB.fullmatch(named) else "", filling)

    @property
    def headers(self) -> dict[str, str]:
        return {FILL if self.filling else DELIVERY: self.id} if self.id else {}


def sender_path(sender: SenderName) -> str:
    """Where a relay has a sender's routes. A neighbour has its own there too."""
    return f"/v1/users/{sender}" if isinstance(sender, User) else f"/v1/servers/{sender}"


def sender_in(request: Request) -> SenderName:
    parts = _checked(request)
    return User(int(parts["user"])) if "user" in parts else parts["server"]


def add_transfer_routes(app: Service, prefix: str, bundle: Endpoint, piece: Endpoint) -> None:
    app.add_bare_route("GET", prefix + "/bundles/{job}/{leg}/{slice}", bundle, _FORMS)
    app.add_bare_route("GET", prefix + "/pieces/{object}", piece, _FORMS)


def add_part_route(app: Service, endpoint: Endpoint) -> None:
    app.add_bare_route("POST", "/v1/parts/{job}/{leg}/{slice}", endpoint, _FORMS)


def bundle_path(request: Request) -> tuple[str, int, int]:
    """A plan's id, a leg and a slice."""
    parts = _checked(request)
    return parts["job"], int(parts["leg"]), int(parts["slice"])


def piece_path(request: Request) -> tuple[str, str]:
    """An object's id, and the query that says which piece of it is meant."""
    query: bytes = request.scope["query_string"]
    if not _QUERY.fullmatch(query):
        raise UsageError("This is not the query of a piece.")
    return _checked(request)["object"], query.decode()


def _checked(request: Request) -> Mapping[str, str]:
    parts = request.path_params
    if not all(_PATH_PARTS[name].fullmatch(part) for name, part in parts.items()):
        raise UsageError("This is not the path of a bundle or a piece; /docs gives their forms.")
    return parts
