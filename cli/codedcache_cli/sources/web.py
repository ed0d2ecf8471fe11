"""The files and folders that a web server lists, as nginx's `autoindex` does.

A folder's entries are the links on its page that lead directly below it. No standard makes such a
page complete: servers hide some names, and show an `index.html` in place of the listing. So a file
counts as absent only once the server has said so of that very file.
"""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from functools import partial
from html.parser import HTMLParser
from typing import IO, cast
from urllib.parse import quote, unquote

import httpx

from codedcache_cli.sources.entries import Entry, Folder, Source, Thing, UnreadableError, reading

_ABSENT = 404, 410
_NO_HEAD = 405, 501


@contextmanager
def top(url: str) -> Iterator[Entry]:
    """What a URL names. It can be read until the block ends."""
    with reading("The source"):
        address = httpx.URL(url)
    with httpx.Client(
        # The password stays out of every message, and httpx sends it to no other host.
        auth=(address.username, address.password) if address.userinfo else None,
        headers={"Accept-Encoding": "identity"},
        verify=ssl.create_default_context(),
        timeout=60,
        follow_redirects=True,
    ) as http:
        address = address.copy_with(username=None, password=None, fragment=None)
        yield Entry(_parts(address)[-1], partial(_examine, http, address))


def _examine(http: httpx.Client, url: httpx.URL) -> Thing:
    if not _is_folder(url):
        with reading(str(url)):
            response = http.head(url)
        if response.status_code in _NO_HEAD:
            return Source(str(url), None, None, partial(_open, http, url))
        _check(response, url)
        if not _became_folder(url, response):
            length = response.headers.get("content-length", "")
            size = int(length) if length.isdecimal() else None
            return Source(str(url), size, _time(response), partial(_open, http, url))
        url = response.url
    return Folder(str(url), url, partial(_entries, http, url), partial(_has, http, url))


def _entries(http: httpx.Client, url: httpx.URL) -> list[Entry]:
    links = _Links()
    with reading(str(url)):
        response = http.get(url)
        _check(response, url)
        if _parts(response.url) != _parts(url):
            raise UnreadableError(f"{url} cannot be read: it redirects to {response.url}.")
        if "html" not in response.headers.get("content-type", "html"):
            raise UnreadableError(f"{url} cannot be read: its listing is not a page of links.")
        links.feed(response.text)
    folder = _parts(url)[:-1]
    below: dict[tuple[str, bool], httpx.URL] = {}
    for href in links.found:
        # A link that is no URL leads to no file.
        with suppress(httpx.InvalidURL):
            link = response.url.join(href).copy_with(fragment=None)
            *above, name = _parts(link)[: -1 if _is_folder(link) else None]
            if link.netloc == response.url.netloc and above == folder and name:
                below.setdefault((name, _is_folder(link)), link)
    return [Entry(name, partial(_examine, http, link)) for (name, _), link in below.items()]


def _has(http: httpx.Client, folder: httpx.URL, path: str) -> bool:
    url = folder.join(quote(path))
    with reading(str(url)), http.stream("GET", url) as response:
        if response.status_code in _ABSENT:
            return False
        _check(response, url)
        return not _became_folder(url, response)


@contextmanager
def _open(http: httpx.Client, url: httpx.URL) -> Iterator[IO[bytes]]:
    with reading(str(url)):
        response = http.send(http.build_request("GET", url), stream=True)
    try:
        _check(response, url)
        yield cast(IO[bytes], _Body(response, url))
    finally:
        response.close()


class _Body:
    """A response as a file. A body that is cut short raises an error, and does not just end."""

    def __init__(self, response: httpx.Response, url: httpx.URL) -> None:
        self._chunks, self._url, self._held = response.iter_raw(), url, bytearray()

    def read(self, size: int) -> bytes:
        with reading(str(self._url)):
            while len(self._held) < size and (chunk := next(self._chunks, None)) is not None:
                self._held += chunk
        taken = bytes(self._held[:size])
        del self._held[:size]
        return taken


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (href := dict(attrs).get("href")):
            self.found.append(href)


def _check(response: httpx.Response, url: httpx.URL) -> None:
    if response.status_code != 200:
        answer = f"{response.status_code} {response.reason_phrase}".strip()
        raise UnreadableError(f"{url} cannot be read: the server answers {answer}.")


def _parts(url: httpx.URL) -> list[str]:
    """The decoded parts of a URL's path: "", "a b" and "" for /a%20b/."""
    path = url.raw_path.partition(b"?")[0].decode()
    return [unquote(part, errors="surrogateescape") for part in path.split("/")]


def _is_folder(url: httpx.URL) -> bool:
    return not _parts(url)[-1]


def _became_folder(url: httpx.URL, response: httpx.Response) -> bool:
    """Whether the server has added a slash, as it does to a folder's name."""
    return _parts(response.url) == [*_parts(url), ""]


def _time(response: httpx.Response) -> float | None:
    try:
        date = parsedate_to_datetime(response.headers.get("last-modified", ""))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
