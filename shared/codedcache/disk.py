"""Writing to disk so that a crash leaves the old content or the new."""

import errno
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from codedcache.errors import DiskFullError, FormatError

FORMAT = 1
"""The version of everything in a data folder. It stands in each file that describes others."""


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
    finally:
        temporary.unlink(missing_ok=True)
    if sync:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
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
    """Make `folder` exist with no files in it."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.iterdir():
        path.unlink()
    return folder


@contextmanager
def naming_full_disk(node: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise DiskFullError(f"The disk of {node} is full; free some space there.") from error


def check_format(found: object, what: object) -> None:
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
