"""A folder of the library as a page and as JSON."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from html import escape
from typing import NamedTuple, Self
from urllib.parse import quote

from fastapi import Response
from fastapi.responses import HTMLResponse, JSONResponse

from codedcache.units import format_size
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import FolderListing

HEADERS = {
    "Cache-Control": "private, no-cache",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
    "Vary": "Accept",
    "X-Content-Type-Options": "nosniff",
}
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title>
<style>
:root {{ color-scheme: light dark; font-family: system-ui, sans-serif; }}
h1, td:first-child {{ overflow-wrap: anywhere; }}
td, th {{ padding: .2em .6em; text-align: left; }}
</style>
<h1><bdi>{title}</bdi></h1>
<table><tr><th>Name<th>Size<th>Modified (UTC)
{rows}
</table>
"""
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ufffe\uffff]")


class Entry(NamedTuple):
    """A file, or a folder, whose path ends with a slash.

    The path is spelt as the request spelt it, which may be another Unicode form than is stored.
    """

    path: str
    modified: float
    file: FileInfo | None = None

    @classmethod
    def of(cls, path: str, file: FileInfo) -> Self:
        return cls(path, file.modified, file)

    @property
    def name(self) -> str:
        return self.path.removesuffix("/").rpartition("/")[2]

    @property
    def link(self) -> str:
        """A reference to it from the folder that it is in."""
        # fsspec takes any link that begins with "http" for a whole URL.
        return re.sub("^h(?=ttp)", "%68", quote(self.name)) + ("" if self.file else "/")


def entries_of(prefix: str, listing: FolderListing) -> list[Entry]:
    """The folder itself, then its folders, then its files."""
    inner = [Entry(f"{prefix}{name}/", modified) for name, modified in listing.folders.items()]
    inner += (Entry.of(prefix + file.name.rpartition("/")[2], file) for file in listing.files)
    return [Entry(prefix, max((entry.modified for entry in inner), default=0)), *inner]


def page(entries: Sequence[Entry]) -> Response:
    folder, *inner = entries
    rows = ['<tr><td><a href="../">../</a>'] if folder.path else []
    for entry in inner:
        name = escape(printable(entry.name)) + ("" if entry.file else "/")
        size = format_size(entry.file.size) if entry.file else ""
        date = f"{datetime.fromtimestamp(entry.modified, UTC):%Y-%m-%d %H:%M}"
        rows.append(f'<tr><td><a href="{entry.link}"><bdi>{name}</bdi></a><td>{size}<td>{date}')
    title = escape(printable(f"/{folder.path}"))
    return HTMLResponse(_PAGE.format(title=title, rows="\n".join(rows)), headers=HEADERS)


def document(entries: Sequence[Entry]) -> Response:
    listed = [
        {"name": entry.name, "type": "file" if entry.file else "folder", "modified": entry.modified}
        | ({"size": entry.file.size, "sha256": entry.file.sha256} if entry.file else {})
        for entry in entries[1:]
    ]
    return JSONResponse(listed, headers=HEADERS)


def printable(name: str) -> str:
    """XML cannot hold a control character. A link has the exact name in any case."""
    return _UNPRINTABLE.sub("\ufffd", name)
