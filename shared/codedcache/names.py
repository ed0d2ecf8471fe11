"""File names: any relative path that stays inside the folder it is saved to."""

import hashlib
import re
import unicodedata
from pathlib import Path
from urllib.parse import quote

from codedcache.errors import TooLargeError, UsageError
from codedcache.limits import MAX_NAME_CHARACTERS, MAX_PART_CHARACTERS

OWN_FOLDER = ".codedcache/"
"""Where `sync` keeps files of its own, within the folder that it stores to."""
_PART_BYTES, _PATH_BYTES = 255, 3000
"""What Linux allows between two slashes; and in all, leaving room for the folder above."""


def check_name(name: str) -> str:
    """Return `name` unchanged if a file may have it."""
    shown, parts = repr(name[:80]), name.split("/")
    try:
        name.encode()
    except UnicodeEncodeError:
        raise UsageError(f"The name {shown} is not valid UTF-8; rename the file.") from None
    if len(name) > MAX_NAME_CHARACTERS or max(map(len, parts)) > MAX_PART_CHARACTERS:
        raise TooLargeError(
            f"The name {shown} is too long; use at most {MAX_NAME_CHARACTERS} characters, and "
            f"{MAX_PART_CHARACTERS} between two slashes."
        )
    if "\0" in name or any(part in ("", ".", "..") for part in parts):
        raise UsageError(
            f"{shown} cannot name a file; use a relative path with no empty, '.' or '..' part."
        )
    return name


def composed(name: str) -> str:
    """The form (NFC) that a name shares with all those that Unicode counts as the same text."""
    return unicodedata.normalize("NFC", name)


def folders_of(name: str) -> list[str]:
    """For "a/b/c", these are "a" and "a/b"."""
    return [name[:index] for index, character in enumerate(name) if character == "/"]


def parse_slot(text: str) -> tuple[str, int] | None:
    """The letter and the row of a slot's name, such as B3 or r12; or None if it is not one."""
    match = re.fullmatch(r"([A-OR])0*([1-9][0-9]{0,8})", text.upper())
    return (match[1], int(match[2])) if match else None


def url_path(name: str) -> str:
    return quote(check_name(name), safe="/")


def folder_prefix(folder: str) -> str:
    """What the names in a folder begin with: "a/b/" for "a/b" or "a/b/", and "" for "/"."""
    return f"{check_name(name)}/" if (name := folder.rstrip("/")) else ""


def local_path(name: str) -> Path:
    """Where a file is saved, within some folder. That is its name, unless Linux would refuse it.

    A part that is too long keeps its start and its ending, with a hash of all of it in between.
    """
    parts = list(map(_shortened, check_name(name).split("/")))
    if len("/".join(parts).encode()) > _PATH_BYTES:
        parts = [_digest(name.rpartition("/")[0]), parts[-1]]
    return Path(*parts)


def _shortened(part: str) -> str:
    if len(part.encode()) <= _PART_BYTES:
        return part
    ending = f"~{_digest(part)}{Path(part).suffix[:10]}"
    return part.encode()[: _PART_BYTES - len(ending.encode())].decode(errors="ignore") + ending


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
