"""Conditional requests (RFC 9110, section 13).

A file's entity tag is its SHA-256 in quotes, and its date is when it was `revised`.
"""

import re
import time
from datetime import UTC
from email.utils import formatdate, parsedate_to_datetime

from starlette.datastructures import Headers

from codedcache.errors import PreconditionError
from codedcache.wire.api import FileInfo

_TAG = re.compile(r'(W/)?("[^"]*")')


def validators(file: FileInfo) -> dict[str, str]:
    """The headers that a later request may name."""
    return {"ETag": _tag(file), "Last-Modified": http_date(file.revised)}


def http_date(seconds: float) -> str:
    """No date may lie in the future, so the present stands in for a later time."""
    return formatdate(min(seconds, time.time()) // 1, usegmt=True)


def check_change(headers: Headers, file: FileInfo | None) -> None:
    """Refuse a change whose conditions fail. `file` is the one that has the name now."""
    _check_sameness(headers, file)
    if _names(headers.getlist("if-none-match"), file, weakly=True):
        raise PreconditionError("The file exists as If-None-Match names it, so it was left alone.")


def is_unchanged(headers: Headers, file: FileInfo) -> bool:
    """Whether a GET is to be answered with 304. One for another version is refused."""
    _check_sameness(headers, file)
    if "if-none-match" in headers:
        return _names(headers.getlist("if-none-match"), file, weakly=True)
    since = _date(headers, "if-modified-since")
    return since is not None and file.revised // 1 <= since


def range_applies(headers: Headers, file: FileInfo) -> bool:
    """Whether a range may be served, and not the whole file in its place."""
    if headers.get("if-range") in (None, _tag(file)):
        return True
    return _date(headers, "if-range") == file.revised // 1


def _check_sameness(headers: Headers, file: FileInfo | None) -> None:
    if "if-match" in headers:
        if not _names(headers.getlist("if-match"), file, weakly=False):
            now = f"its tag is now {_tag(file)}" if file else "it does not exist"
            raise PreconditionError(f"The file is not the one that If-Match names; {now}.")
        return
    since = _date(headers, "if-unmodified-since")
    if file and since is not None and file.revised // 1 > since:
        raise PreconditionError("The file has changed since the date in If-Unmodified-Since.")


def _tag(file: FileInfo) -> str:
    return f'"{file.sha256}"'


def _names(fields: list[str], file: FileInfo | None, *, weakly: bool) -> bool:
    if file is None:
        return False
    listed = ",".join(fields)
    tags = (opaque for weak, opaque in _TAG.findall(listed) if weakly or not weak)
    return _tag(file) in tags or "*" in map(str.strip, _TAG.sub("", listed).split(","))


def _date(headers: Headers, name: str) -> float | None:
    """A field that is not one valid date is ignored."""
    try:
        (text,) = headers.getlist(name)
        date = parsedate_to_datetime(text)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
