"""Remembering across restarts which excerpts the pieces in a site's spool add up to.

Each excerpt is a small JSON file. It counts only if all its pieces are still in the spool.
"""

from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import BaseModel

from codedcache.disk import FORMAT
from codedcache.web.disk_watch import Disk
from codedcache_coordinator.delivering.spools import Entry, Spools


class _Saved(BaseModel):
    """The content of one file."""

    format: int
    cluster: str
    entry: Entry


def keep_excerpts(
    folder: Path,
    cluster: str,
    spools: Spools,
    pieces: Container[int],
    rows: Container[int],
    disk: Disk,
) -> None:
    """Give `spools` the saved excerpts whose `pieces` and `rows` exist, and save later ones."""

    def path_of(entry: Entry) -> Path:
        (row, home), start, stop = entry.stocked.place
        return folder / f"{row}-{home}-{start}-{stop}.json"

    def later(work: Callable[[], object]) -> None:
        disk.writing.later(partial(_quietly, work))

    def save(entry: Entry) -> None:
        saved = _Saved(format=FORMAT, cluster=cluster, entry=entry)
        later(partial(path_of(entry).write_text, saved.model_dump_json()))

    _quietly(folder.mkdir)
    for path in folder.glob("*"):
        with suppress(OSError, ValueError):
            saved = _Saved.model_validate_json(path.read_bytes())
            entry, ours = saved.entry, saved.format <= FORMAT and saved.cluster == cluster
            if (
                ours
                and entry.stocked.place.file[0] in rows
                and all(k in pieces for k in entry.keys)
            ):
                spools.restore(entry)
                continue
        _quietly(path.unlink)
    spools.on_added = save
    spools.on_removed = lambda entry: later(path_of(entry).unlink)


def _quietly(work: Callable[[], object]) -> None:
    """Losing one of these files only means that its bytes may cross the line again."""
    with suppress(OSError):
        work()
