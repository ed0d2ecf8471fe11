"""Writing to disk so that a crash leaves the old content or the new, and checking formats."""

import errno
import json
import os
import secrets
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO

from codedcache.errors import FormatError

FORMAT = 4
"""The version of everything in a data folder. It stands in each file that describes others."""
_LOSSES = {"ENOENT", "ENOTDIR", "EISDIR", "EIO", "EBADMSG", "EUCLEAN"}
"""By name, since not every system has them all."""
_SYNCS_AT_A_TIME = 32
"""Many more could take so long that a slow disk would seem to hang."""


class NewFiles:
    """Files that are written under temporary names, and then take their places together.

    They are written in `staging`, a folder on the same file system, or else beside their places.
    Missing folders are made. Syncing many files at the end is far quicker than syncing each at
    once, since the disk then commits its journal once for all of them.
    """

    def __init__(self, staging: Path | None, sync: bool, mode: int) -> None:
        self._staging, self._sync, self._mode = staging, sync, mode
        self._places: dict[Path, Path] = {}
        """By temporary name."""
        self._open: dict[BinaryIO, Path] = {}
        self._unsynced: deque[Path] = deque()
        self._folders: set[Path] = set()

    def begin(self, path: Path) -> BinaryIO:
        temporary = (self._staging or path.parent) / f".codedcache-{secrets.token_hex(8)}.part"
        for folder in {path.parent, temporary.parent} - self._folders:
            if not folder.is_dir():
                folder.mkdir(parents=True, exist_ok=True)
                sync_folder(folder.parent)
            self._folders.add(folder)
        self._places[temporary] = path
        file = open(temporary, "xb", opener=partial(os.open, mode=self._mode))  # noqa: SIM115
        self._open[file] = temporary
        return file

    def end(self, file: BinaryIO) -> None:
        """Close a file before the next is begun, so that any number need few descriptors."""
        file.flush()
        start_writing(file)
        file.close()
        self._unsynced.append(self._open.pop(file))

    def sync_some(self) -> bool:
        """Sync a few of the files that have been ended. Returns whether any are left."""
        for _ in range(min(len(self._unsynced), _SYNCS_AT_A_TIME)):
            _sync(self._unsynced.popleft())
        return bool(self._unsynced)

    def keep(self) -> None:
        for file in self._open:
            file.flush()
            if self._sync:
                os.fsync(file.fileno())
            file.close()
        while self._sync and self.sync_some():
            pass
        for temporary, path in self._places.items():
            temporary.replace(path)
        for folder in {path.parent for path in self._places.values()} if self._sync else ():
            sync_folder(folder)

    def abandon(self) -> None:
        for file in self._open:
            with suppress(OSError):
                file.close()
        for temporary in self._places:
            with suppress(OSError):
                temporary.unlink()


@contextmanager
def new_files(
    staging: Path | None = None, *, sync: bool = True, mode: int = 0o666
) -> Iterator[NewFiles]:
    """Files that take their places if the block ends well, and vanish if not."""
    files = NewFiles(staging, sync, mode)
    try:
        yield files
        files.keep()
    except BaseException:
        files.abandon()
        raise


@contextmanager
def replacing(
    path: Path, *, staging: Path | None = None, sync: bool = True, mode: int = 0o666
) -> Iterator[BinaryIO]:
    """The same for one file, which takes the place of `path`."""
    with new_files(staging, sync=sync, mode=mode) as files:
        yield files.begin(path)


def start_writing(file: IO[bytes], start: int = 0, length: int = 0) -> None:
    """Start the disk writing a file or a range of it, so that a sync has little left to do."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_DONTNEED)


def reserve(file: IO[bytes], size: int) -> None:
    """Take the room for a file now, so that a full disk shows before anything is written."""
    if size and hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)


def sync_folder(folder: Path) -> None:
    """Make a folder's entries durable. Syncing a file does not make its name survive a crash."""
    _sync(folder)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def has_entries(folder: Path) -> bool:
    try:
        with os.scandir(folder) as entries:
            return next(entries, None) is not None
    except FileNotFoundError:
        return False


def empty_folder(folder: Path) -> Path:
    """Make `folder` exist with no files in it, as far as the disk allows.

    A node must start on a disk that is full or read-only, to serve what it holds.
    """
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        for path in folder.iterdir():
            path.unlink()
    return folder


def is_loss(error: OSError) -> bool:
    """Whether a failed read means that the bytes are gone, and not merely out of reach for now.

    They are gone if the file is missing, or if it fails the disk's or the file system's checksum.
    """
    return errno.errorcode.get(error.errno or 0) in _LOSSES


def check_format(found: object, what: object) -> None:
    """Refuse a format version that this release cannot read. `what` names its file in the error."""
    if not isinstance(found, int) or found < 1:
        raise FormatError(f"{what} has no format version, so it is damaged or not codedcache's.")
    if found > FORMAT:
        raise FormatError(
            f"{what} has format {found}, and this release reads up to {FORMAT}; upgrade codedcache."
        )


def read_versioned(path: Path) -> dict[str, Any]:
    """A JSON object with a `format` that this release can read."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    if not isinstance(content, dict):
        content = {}
    check_format(content.get("format"), path)
    return dict(content)
