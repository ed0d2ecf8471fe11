"""The files that deliveries have saved, in each user's `downloads` folder."""

import shutil
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from codedcache.disk import empty_folder, replacing
from codedcache.errors import ConflictError
from codedcache.names import local_path
from codedcache.web.disk_watch import Disk
from codedcache.wire.nodes import Ticket
from codedcache_user.storage.budget import Budget


@dataclass(eq=False)
class _Download:
    """One saved file, as a tenant of the budget."""

    owner: "Downloads"
    user: int
    path: Path
    size: int
    delivery: str

    def needed(self) -> bool:
        return self.owner.needs(self)

    def evict(self) -> None:
        self.owner.evict(self)


class Downloads:
    """The files that `deliver` has saved at a node, which the budget drops oldest first.

    Those of a user's latest delivery stay whatever their size, so that they can be collected. Those
    that are found at the start count as its latest.

    The store never has both `a` and `a/b`. So a download that is in the way of a new one is of a
    file that has been deleted, and it is dropped.
    """

    def __init__(self, folders: Mapping[int, Path], budget: Budget, disk: Disk) -> None:
        self._folders, self._budget, self._disk = folders, budget, disk
        self._saved: dict[Path, _Download] = {}
        self._saving: list[Path] = []
        self._latest = dict.fromkeys(folders, "")
        for folder in folders.values():
            empty_folder(folder / "staging")
        found = [
            (path.stat(), user, path)
            for user, folder in folders.items()
            for path in (folder / "downloads").rglob("*")
            if path.is_file()
        ]
        for facts, user, path in sorted(found, key=lambda entry: entry[0].st_mtime):
            self._add(_Download(self, user, path, facts.st_size, ""))

    def path(self, user: int, name: str) -> Path:
        return self._folders[user] / "downloads" / local_path(name)

    @asynccontextmanager
    async def saving(
        self, ticket: Ticket
    ) -> AsyncIterator[Callable[[Sequence[memoryview]], Awaitable[object]]]:
        """Yields a function that appends. The file appears once the block has ended well."""
        user, size, path = ticket.user, ticket.file.size, self.path(ticket.user, ticket.file.name)
        self._latest[user] = ticket.delivery
        self._saving.append(path)
        displaced: list[Path] = []
        try:
            writing = _writing(user, path, self._folders[user], displaced)
            async with (
                self._budget.reserving(size, counted=True) as reservation,
                self._disk.writing.within(writing, size) as step,
            ):
                self._forget(displaced)

                async def append(chunks: Sequence[memoryview]) -> None:
                    await step(partial(_append, list(chunks)))
                    reservation.left -= sum(map(len, chunks))

                yield append
            self._forget([path])
            self._add(_Download(self, user, path, size, ticket.delivery))
        finally:
            self._saving.remove(path)
        self._budget.trim()

    def needs(self, download: _Download) -> bool:
        # Deleting a file that is being saved again might delete the new one.
        return download.delivery == self._latest[download.user] or download.path in self._saving

    def evict(self, download: _Download) -> None:
        del self._saved[download.path]
        in_use = {folder for path in self._saving for folder in path.parents}
        in_use.add(self._folders[download.user] / "downloads")
        self._budget.remove(download, partial(_delete, download.path, in_use))

    def _forget(self, paths: Iterable[Path]) -> None:
        """Stop counting files that have been replaced or deleted."""
        for path in paths:
            if download := self._saved.pop(path, None):
                self._budget.remove(download, None)

    def _add(self, download: _Download) -> None:
        self._saved[download.path] = download
        self._budget.add(download)


@contextmanager
def _writing(user: int, path: Path, home: Path, displaced: list[Path]) -> Iterator[BinaryIO]:
    """Open a download in a user's folder, and note in `displaced` the files that made way."""
    displaced += _make_way(path, home / "downloads")
    try:
        with replacing(path, staging=home / "staging", sync=False) as file:
            yield file
    except (FileExistsError, IsADirectoryError, NotADirectoryError):
        raise ConflictError(
            f"Another download of user {user} has just taken the place of {path}; ask again."
        ) from None


def _make_way(path: Path, top: Path) -> list[Path]:
    """Delete a folder at `path`, or a file where it needs a folder. Returns the files deleted."""
    if path.is_dir():
        inner = list(path.rglob("*"))
        shutil.rmtree(path, ignore_errors=True)
        return inner
    above = (top / folder for folder in path.relative_to(top).parents[:-1])
    files = [folder for folder in above if folder.is_file()]
    for file in files:
        # Another download into the same folder may be doing this too.
        with suppress(FileNotFoundError, IsADirectoryError):
            file.unlink()
    return files


def _append(chunks: Sequence[memoryview], file: BinaryIO) -> None:
    file.writelines(chunks)


def _delete(path: Path, in_use: set[Path]) -> None:
    """A file, and the folders that it leaves empty."""
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        path.unlink()
    with suppress(OSError):
        for folder in path.parents:
            if folder in in_use:
                break
            folder.rmdir()
