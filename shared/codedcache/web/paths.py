"""A request's path as the routes see it, whatever a client or a reverse proxy has made of it.

A proxy that serves a node under /media/ may say so in X-Forwarded-Prefix. Links and redirects are
relative, so only WebDAV needs that, whose answers must hold whole paths.
"""

from collections.abc import Mapping
from urllib.parse import quote, unquote, unquote_to_bytes

from starlette.responses import RedirectResponse
from starlette.types import Scope

from codedcache.web.rules import READS

UNBUFFERED = {"X-Accel-Buffering": "no"}
"""Has nginx pass a response on as it comes, and take it no faster than its own client does."""
_ROOTS = {b"v1", b"files", b"health", b"metrics", b"docs", b"openapi.json", b"static", b"dashboard"}
"""What the services' own paths begin with. Such a part is never taken for a proxy's prefix."""


def normalise(scope: Scope, fields: Mapping[bytes, bytes]) -> None:
    """Put a request's path in its plain form, and the proxy's prefix in `scope["prefix"]`.

    A read may have empty, `.` and `..` parts, as in apt's /files/apt/./Packages. In a change they
    stay, and are refused, since a name that is not what it seems could replace the wrong file.
    """
    raw: bytes = scope["raw_path"]
    # Several proxies in a row list their prefixes, the outermost first.
    stated = fields.get(b"x-forwarded-prefix", b"").split(b",")
    prefix = [unquote_to_bytes(part) for one in stated for part in _plain(one.strip()) if part]
    scope["prefix"] = "".join(f"/{quote(part, safe='')}" for part in prefix)
    if raw == b"*":
        parts = []
    elif prefix or b"//" in raw or b"/." in raw:
        parts = _plain(raw) if scope["method"] in READS else raw.lstrip(b"/").split(b"/")
    else:
        return
    # Not every proxy takes its prefix off.
    if prefix and list(map(unquote_to_bytes, parts[: len(prefix)])) == prefix:
        parts = parts if parts[0] in _ROOTS else parts[len(prefix) :]
    scope["raw_path"] = b"/" + b"/".join(parts)
    scope["path"] = unquote(scope["raw_path"])


def redirect(scope: Scope, relative: str) -> RedirectResponse:
    """Send a request on with its query, by a reference that holds under any proxy's prefix."""
    query = scope["query_string"].decode("latin-1")
    return RedirectResponse(f"{relative}?{query}" if query else relative)


def _plain(path: bytes) -> list[bytes]:
    """A path's parts, with dots resolved as in RFC 3986. A folder's last part is empty."""
    given, parts = path.split(b"/"), list[bytes]()
    for part in given:
        if part == b"..":
            del parts[-1:]
        elif part not in (b"", b"."):
            parts.append(part)
    return [*parts, b""] if given[-1] in (b"", b".", b"..") else parts
