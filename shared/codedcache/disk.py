"""Writing to disk so that a crash leaves the old content or the new, and checking formats."""

import errno
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

from codedcache.errors import FormatError

FORMAT = 3
"""The version of everything in a data folder. It stands in each file that describes others."""
_LOSSES = {"ENOENT", "ENOTDIR", "EISDIR", "EIO", "EBADMSG", "EUCLEAN"}
"""By name, since not every system has them all."""


@contextmanager
def replacing(
    path: Path, *, staging: Path | None = None, sync: bool = True, mode: int = 0o666
) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` if the block ends well, and vanishes if not.

    It is written in `staging`, a folder on the same file system, or else beside `path`.
    Missing folders are made.
    """
    temporary = (staging or path.parent) / f".codedcache-{secrets.token_hex(8)}.part"
    for folder in {path.parent, temporary.parent}:
        if not folder.is_dir():
            folder.mkdir(parents=True, exist_ok=True)
            sync_folder(folder.parent)
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise
    if sync:
        sync_folder(path.parent)


def reserve(file: IO[bytes], size: int) -> None:
    """Take the room for a file now, so that a full disk shows before anything is written."""
    if size and hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)


def sync_folder(folder: Path) -> None:
    """Make a folder's entries durable. Syncing a file does not make its name survive a crash."""
    descriptor = os.open(folder, os.O_RDONLY)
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
