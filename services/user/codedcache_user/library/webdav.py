"""WebDAV for a share that can only be read: class 1 of RFC 4918, with every change refused."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple
from urllib.parse import quote
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from fastapi import Response
from fastapi.responses import StreamingResponse

from codedcache.errors import ForbiddenError, TooLargeError, UsageError
from codedcache.limits import MAX_PROPFIND_BYTES
from codedcache.web.conditions import http_date, validators
from codedcache.web.gate import problem_response, refusal
from codedcache.web.rules import READS
from codedcache_user.library.listings import HEADERS, Entry, printable
from codedcache_user.library.media import media_type

CHANGES = "PUT", "POST", "PATCH", "DELETE", "MKCOL", "COPY", "MOVE", "PROPPATCH", "LOCK", "UNLOCK"
OPTIONS = {"DAV": "1", "Allow": ", ".join(READS), "MS-Author-Via": "DAV"}
"""The answer's headers. Since they offer no locks, macOS mounts the share as read-only."""
_XML = "application/xml; charset=utf-8"
_DECLARATION = '<?xml version="1.0" encoding="utf-8"?>\n'
_DAV = "DAV: "
"""A name here is its namespace, a space, and its local part."""
_KINDS = {f"{_DAV}prop", f"{_DAV}propname", f"{_DAV}allprop"}
_PARTS_AT_ONCE = 128


class Query(NamedTuple):
    """What a PROPFIND asks of each resource."""

    names: Sequence[str] = ()
    """The properties that it names, which are reported even if they are missing."""
    everything: bool = True
    values: bool = True


def refuse_change(method: str) -> Response:
    """To MKCOL, 405 would say that the folder exists already, which clients take for success."""
    message = "This share can only be read; store and delete files through the coordinator."
    error = ForbiddenError(message) if method == "MKCOL" else refusal(405, message)
    response = problem_response(error)
    response.headers["Allow"] = OPTIONS["Allow"]
    return response


def too_deep() -> Response:
    body = f'{_DECLARATION}<D:error xmlns:D="DAV:"><D:propfind-finite-depth/></D:error>'
    return Response(body, 403, HEADERS, _XML)


def parse_query(body: bytes) -> Query:
    """An empty body asks for everything. Elements that we do not know are ignored."""
    if not body.strip():
        return Query()
    paths = _element_paths(body)
    kinds = {path[1] for path in paths if len(path) == 2} & _KINDS
    if paths[0] != (f"{_DAV}propfind",) or len(kinds) != 1:
        raise UsageError("The body must be a propfind with one of prop, propname and allprop.")
    named, values = f"{_DAV}prop" in kinds, f"{_DAV}propname" not in kinds
    holder = f"{_DAV}prop" if named else f"{_DAV}include"
    names = dict.fromkeys(path[2] for path in paths if len(path) == 3 and path[1] == holder)
    # Each is repeated for every file with its namespace, which the body need state only once.
    if sum(map(len, names)) > MAX_PROPFIND_BYTES:
        raise TooLargeError(f"The properties' names pass {MAX_PROPFIND_BYTES:,} characters.")
    return Query(list(names), everything=not named, values=values)


def multistatus(base: str, entries: Sequence[Entry], query: Query) -> Response:
    """The answer to a PROPFIND. `base` is the path under which the client sees the entries."""
    parts = [f'{_DECLARATION}<D:multistatus xmlns:D="DAV:">'.encode()]
    # All files lack the same properties, so a long list of them is held only once.
    lacking: dict[bool, bytes] = {}
    for entry in entries:
        own, folder = _properties(entry), not entry.file
        if folder not in lacking:
            missing = "".join(_element(name) for name in query.names if name not in own)
            lacking[folder] = _propstat(missing, "404 Not Found") if missing else b""
        names = own if query.everything else [name for name in query.names if name in own]
        found = "".join(_element(name, own[name] if query.values else "") for name in names)
        parts.append(f"<D:response><D:href>{base}{quote(entry.path)}</D:href>".encode())
        # rclone looks only at the first status.
        if found or not lacking[folder]:
            parts.append(_propstat(found, "200 OK"))
        parts += lacking[folder], b"</D:response>"
    parts.append(b"</D:multistatus>\n")

    async def body() -> AsyncIterator[bytes]:
        for start in range(0, len(parts), _PARTS_AT_ONCE):
            yield b"".join(parts[start : start + _PARTS_AT_ONCE])

    headers = HEADERS | {"Content-Length": str(sum(map(len, parts)))}
    return StreamingResponse(body(), 207, headers, _XML)


def _element_paths(body: bytes) -> list[tuple[str, ...]]:
    """For each element of the top three levels, in order, the names from the root down to it."""
    paths, inside = list[tuple[str, ...]](), list[str]()

    def start(name: str, _: object) -> None:
        inside.append(name)
        if len(inside) <= 3:
            paths.append(tuple(inside))

    def refuse_doctype(*_: object) -> None:
        # Only a document type can declare entities, which may expand without end or name a file.
        raise UsageError("The body may not have a DOCTYPE.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: inside.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(body, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise UsageError(f"The body is not well-formed XML: {error}.") from None
    return paths


def _properties(entry: Entry) -> dict[str, str]:
    """Each property's value as XML. A file's are the headers that a GET of it has."""
    values = {"resourcetype": "<D:collection/>", "displayname": escape(printable(entry.name))}
    if file := entry.file:
        headers = validators(file)
        values |= {"resourcetype": "", "getcontentlength": str(file.size)}
        values |= {"getlastmodified": headers["Last-Modified"], "getetag": headers["ETag"]}
        values["getcontenttype"] = media_type(file.name)
    else:
        values["getlastmodified"] = http_date(entry.modified)
    return {_DAV + name: value for name, value in values.items()}


def _element(name: str, content: str = "") -> str:
    namespace, _, local = name.rpartition(" ")
    if namespace != "DAV:":
        return f"<{local} xmlns={quoteattr(namespace)}/>"
    return f"<D:{local}>{content}</D:{local}>" if content else f"<D:{local}/>"


def _propstat(properties: str, status: str) -> bytes:
    inner = f"<D:prop>{properties}</D:prop><D:status>HTTP/1.1 {status}</D:status>"
    return f"<D:propstat>{inner}</D:propstat>".encode()
