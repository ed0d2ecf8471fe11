"""File names: any relative path that stays inside the folder it is saved to."""

from urllib.parse import quote

from codedcache.errors import TooLargeError, UsageError
from codedcache.limits import MAX_NAME_BYTES, MAX_NAME_PART_BYTES


def check_name(name: str) -> str:
    """Return `name` unchanged if a file may have it."""
    shown = repr(name[:80])
    try:
        parts = name.encode().split(b"/")
    except UnicodeEncodeError:
        raise UsageError(f"The name {shown} is not valid UTF-8; rename the file.") from None
    if len(name.encode()) > MAX_NAME_BYTES or max(map(len, parts)) > MAX_NAME_PART_BYTES:
        raise TooLargeError(
            f"The name {shown} is too long; use at most {MAX_NAME_BYTES} bytes, and "
            f"{MAX_NAME_PART_BYTES} between two slashes."
        )
    if "\0" in name or any(part in (b"", b".", b"..") for part in parts):
        raise UsageError(
            f"{shown} cannot name a file; use a relative path with no empty, '.' or '..' part."
        )
    return name


def url_path(name: str) -> str:
    return quote(check_name(name), safe="/")
