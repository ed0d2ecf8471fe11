"""Fetching files from the store to this machine."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from codedcache.client import Client
from codedcache.errors import NotFoundError
from codedcache.names import folder_prefix, local_path
from codedcache.saving import set_time
from codedcache.wire.api import FileInfo
from codedcache_cli.library import Tally
from codedcache_cli.progress import counting, say
from codedcache_cli.reports import printable
from codedcache_cli.sources.local import local_source

Fetched = dict[str, Any]
"""A file's entry in the catalogue, and under "output" the path at which it was saved."""


def fetch_file(client: Client, name: str, output: str | None, user: int) -> Fetched:
    """Fetch one file to `output`: a path, a folder, "-" for standard output, or by default here."""
    target = Path(output or ".")
    if output != "-" and (target.is_dir() or (output or "").endswith("/")):
        target = path_in(target, name.rpartition("/")[2])
    try:
        with counting(f"Fetching {printable(name)}", None) as advance:
            sink = sys.stdout.buffer if output == "-" else target
            info = client.get(name, sink, user=user, progress=advance)
    except NotFoundError:
        if client.files(f"{name}/"):
            raise NotFoundError(
                f"{name!r} is a folder; to fetch it, end it with a slash."
            ) from None
        raise
    return {**info.model_dump(), "output": str(target)}


def fetch_folder(
    client: Client, name: str, output: str | None, user: int, tally: Tally
) -> list[Fetched]:
    """Fetch a folder's files into `output`, which by default has the folder's own name.

    A file that is there already, with the same SHA-256, only gets its time.
    """
    prefix, fetched = folder_prefix(name), []
    if not (files := client.files(prefix)):
        raise NotFoundError(f"There is no folder {name!r}; `codedcache ls` lists the files.")
    last = prefix.removesuffix("/").rpartition("/")[2]
    folder = Path(output) if output else path_in(Path(), last) if last else Path()
    with counting(f"Fetching {len(files):,} files", sum(file.size for file in files)) as advance:
        for file in files:
            with tally.going_on(file.name, "fetched"):
                target = path_in(folder, file.name.removeprefix(prefix))
                if _holds(target, file):
                    set_time(target, file.modified)
                    advance(file.size)
                    tally.unchanged.append(file.name)
                else:
                    file = client.get(file.name, target, user=user, progress=advance)
                fetched.append({**file.model_dump(), "output": str(target)})
    if tally.unchanged:
        say(f"Unchanged, and not fetched: {len(tally.unchanged):,}.")
    return fetched


def path_in(folder: Path, name: str) -> Path:
    """Where a stored file is saved in `folder`. It warns if the name has to be shortened."""
    if (path := local_path(name)) != Path(name):
        say(printable(f"The name {name} is too long for this system, so it is saved as {path}."))
    return folder / path


def _holds(path: Path, file: FileInfo) -> bool:
    """Whether `path` is a copy of the file. Its time proves nothing, since `get` sets that."""
    with suppress(OSError):
        if path.is_file() and path.stat().st_size == file.size:
            return local_source(path).sha256() == file.sha256
    return False
