"""The files and folders under an fsspec URL, such as s3://bucket/films.

Each folder is listed by itself, because fsspec's `walk` and `find` pass over what they cannot read.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import IO, Any, cast
from urllib.parse import unquote

from codedcache.errors import UsageError
from codedcache_cli.sources import local
from codedcache_cli.sources.entries import (
    Entry,
    Folder,
    Skipped,
    Source,
    Thing,
    reading,
)

Facts = Mapping[str, Any]
"""What fsspec says of one entry."""
_TIMES = "mtime", "LastModified", "last_modified", "updated", "modified", "created"
"""The keys under which fsspec's file systems give a file's time, the best first."""


def top(url: str) -> Entry:
    """What a URL names."""
    try:
        from fsspec.core import url_to_fs
        from fsspec.implementations.local import LocalFileSystem
    except ImportError:
        raise UsageError("A URL needs fsspec; run `pip install 'codedcache[remote]'`.") from None
    with reading("The source"):
        try:
            system, root = url_to_fs(url)
        except (ImportError, ValueError) as error:
            raise UsageError(f"fsspec cannot open this URL: {error}") from None
    if isinstance(system, LocalFileSystem):
        # fsspec takes the path as it stands, while other programs write it percent-encoded.
        path = Path(root if Path(root).exists() else unquote(root, errors="surrogateescape"))
        return Entry(path.name, partial(local.examine, path))
    return Entry(_name(root), partial(_examine_top, system, root.rstrip("/") or root))


def _examine_top(system: Any, root: str) -> Thing:
    # `info` would take a folder's marker for a file. The listing of a file is that file alone.
    listed = _list(system, root)
    if len(listed) == 1 and _is_own(listed[0], root) and not listed[0]["name"].endswith("/"):
        return _examine(system, listed[0])
    return Folder(root, root, partial(_entries, system, root))


def _examine(system: Any, facts: Facts) -> Thing:
    path, size = facts["name"], facts.get("size")
    if facts["type"] == "directory":
        return Folder(path, path, partial(_entries, system, path))
    if facts["type"] != "file":
        return Skipped(path)
    size = None if size is None else int(size)
    return Source(path, size, _time(facts), partial(_open, system, path))


def _list(system: Any, path: str) -> list[Facts]:
    with reading(path or "The source"):
        return list(system.ls(path, detail=True))


def _entries(system: Any, path: str) -> Iterator[Entry]:
    for facts in _list(system, path):
        # Object stores list a folder's marker among its entries.
        if not _is_own(facts, path):
            yield Entry(_name(facts["name"]), partial(_examine, system, facts))
        elif facts["type"] == "directory" and facts.get("Key") == f"{path}/":
            # This is how S3 shows the keys that have two slashes here.
            yield Entry("", partial(_examine, system, facts))


def _is_own(facts: Facts, path: str) -> bool:
    return bool(facts["name"].strip("/") == path.strip("/"))


def _name(path: str) -> str:
    last = path.rstrip("/").rpartition("/")[2]
    # Behind a chain such as simplecache::http://host/, fsspec's paths are URLs.
    return unquote(last) if path.startswith(("http://", "https://")) else last


@contextmanager
def _open(system: Any, path: str) -> Iterator[IO[bytes]]:
    with reading(path):
        # fsspec stops reading at the size that it remembers, even if the file has grown since.
        system.invalidate_cache(path)
        file = system.open(path, "rb")
    with file:
        yield cast(IO[bytes], _File(file, path))


class _File:
    """A remote file, whose library's errors become ours."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        self._file, self._path = file, path

    def read(self, size: int) -> bytes:
        with reading(self._path):
            return self._file.read(size)


def _time(facts: Facts) -> float | None:
    for value in map(facts.get, _TIMES):
        with suppress(ValueError, OverflowError):
            value = datetime.fromisoformat(value) if isinstance(value, str) else value
            if isinstance(value, datetime | int | float):
                return value.timestamp() if isinstance(value, datetime) else float(value)
    return None
