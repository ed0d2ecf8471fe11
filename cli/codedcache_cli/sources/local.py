"""The files and folders of this machine. Links are followed."""

import os
import stat
from functools import partial
from pathlib import Path

from codedcache_cli.sources.entries import (
    Entry,
    Folder,
    Skipped,
    Source,
    Thing,
    UnreadableError,
    reading,
)


def examine(path: Path) -> Thing:
    with reading(path):
        try:
            facts = path.stat()
        except OSError as error:
            if not path.is_symlink():
                raise
            raise UnreadableError(
                f"{path} is a link that leads nowhere: {error.strerror}."
            ) from None
    if stat.S_ISDIR(facts.st_mode):
        return Folder(path, (facts.st_dev, facts.st_ino), partial(_entries, path))
    if not stat.S_ISREG(facts.st_mode):
        return Skipped(path)
    if not os.access(path, os.R_OK):
        raise UnreadableError(f"{path} cannot be read: Permission denied.")
    return _source(path, facts)


def local_source(path: Path) -> Source:
    with reading(path):
        return _source(path, path.stat())


def _source(path: Path, facts: os.stat_result) -> Source:
    return Source(path, facts.st_size, facts.st_mtime, lambda: path.open("rb"))


def _entries(folder: Path) -> list[Entry]:
    with reading(folder):
        return [Entry(path.name, partial(examine, path)) for path in folder.iterdir()]
