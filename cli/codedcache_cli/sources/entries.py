"""What every kind of source consists of: files, folders, and things that are neither.

A source hides no failure. Whatever it cannot list, describe or read raises `UnreadableError`.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from codedcache.errors import CodedCacheError


class UnreadableError(CodedCacheError):
    """A file or a folder of a source that cannot be read."""


@dataclass(frozen=True)
class Source:
    """One file to store."""

    where: Path | str
    """Its path on this machine, or its URL."""
    size: int | None
    """None if the source does not say."""
    modified: float | None
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    digest: str | None = None
    """The SHA-256 that it must have, if the source states one. It is then compared unread."""

    def sha256(self) -> str:
        if self.digest:
            return self.digest
        digest = hashlib.sha256()
        with self.open() as file:
            while chunk := file.read(1 << 20):
                digest.update(chunk)
        return digest.hexdigest()


@dataclass(frozen=True)
class Folder:
    where: Path | str
    identity: Hashable
    """The same for every path that leads to this folder, as far as the source can tell."""
    entries: Callable[[], Iterable["Entry"]]
    """Lists it. In an object store, a file and a folder may have the same name."""
    hides: Callable[[str], bool] = lambda _: False
    """Whether it has a file at this path within it, although no listing has shown that file."""


@dataclass(frozen=True)
class Skipped:
    """Something that is not to be stored, such as a socket."""

    where: Path | str
    reason: str = "is not a regular file"


Thing = Source | Folder | Skipped


class Entry(NamedTuple):
    """A name in a folder. It is examined only if it is wanted, since that may fail or be slow."""

    name: str
    examine: Callable[[], Thing]


def folder_of(where: str, files: Mapping[str, Source]) -> Folder:
    """A folder with files that are known already, by their paths within it."""
    own = {path: file for path, file in files.items() if "/" not in path}
    below: dict[str, dict[str, Source]] = defaultdict(dict)
    for path in files.keys() - own.keys():
        first, _, rest = path.partition("/")
        below[first][rest] = files[path]
    entries = [Entry(name, partial(own.__getitem__, name)) for name in own]
    entries += (Entry(name, partial(folder_of, f"{where}/{name}", below[name])) for name in below)
    return Folder(where, where, lambda: entries)


@contextmanager
def reading(where: Path | str) -> Iterator[None]:
    """Turn a failure to read `where` into our own error."""
    try:
        yield
    except CodedCacheError:
        raise
    # Each store's library has exceptions of its own.
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        cause = "it does not exist" if isinstance(error, FileNotFoundError) else cause
        cause = " ".join(cause.split()).rstrip(".")
        raise UnreadableError(f"{where} cannot be read: {cause}.") from error
