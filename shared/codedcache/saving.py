"""Writing a fetched file where its user has named, as `cp` and `curl` would."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from codedcache.disk import replacing


@contextmanager
def saving(target: Path, modified: float | None) -> Iterator[IO[bytes]]:
    """Open a file whose bytes go to `target`, which gets the time `modified` if that is given.

    A regular file changes only if the block ends well, while a pipe or a device gets the bytes as
    they come. A link is followed, and a file that exists keeps its mode, its owner and its other
    names.
    """
    stream = target.absolute().parts[1:3] in (("dev", "stdout"), ("dev", "stderr"), ("dev", "fd"))
    if stream or (target.exists() and not target.is_file()):
        with target.open("ab" if target.is_file() else "wb") as file:
            yield file
        return
    path = Path(os.path.realpath(target))
    old = path.stat() if path.exists() else None
    if old and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))
    open_folder = os.access(path.parent, os.W_OK)
    own = os.geteuid(), os.getegid(), 1
    if not old or (open_folder and (old.st_uid, old.st_gid, old.st_nlink) == own):
        with replacing(path, sync=False) as file:
            if old:
                os.fchmod(file.fileno(), old.st_mode & 0o777)
            yield file
    else:
        # A rename would lose the owner or the hard links, or the folder forbids it. So the bytes
        # are gathered elsewhere, and copied in once they are complete.
        with tempfile.TemporaryFile(dir=path.parent if open_folder else None) as copy:
            yield copy
            copy.seek(0)
            with path.open("wb") as file:
                shutil.copyfileobj(copy, file)
    if modified is not None:
        set_time(path, modified)


def set_time(path: Path, modified: float) -> None:
    """Give a file its time if that can be done. Only its owner may, and not on every disk."""
    with suppress(OSError, OverflowError):
        os.utime(path, (modified, modified))
