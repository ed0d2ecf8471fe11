"""Write the stored clusters of this release's format, which every later release must open.

    python -m tests.trust.stored.make

Once a format has been released, leave its archives as they are: a new format gets new ones.
"""

import hashlib
import sqlite3
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

from codedcache.coding.store import Store
from codedcache.disk import FORMAT
from tests.trust.audit import audit
from tests.trust.faults import cluster_in

HERE = Path(__file__).parent
SIZES = {"film.mp4": 140_000, "短編/trailer 1.mp4": 100_001, "notes.txt": 30_000, "empty": 0}
# Bytes that repeat keep the archives small, and a prime period shows any that are misplaced.
FILES = {
    name: (hashlib.shake_128(name.encode()).digest(251) * size)[:size]
    for name, size in SIZES.items()
}


LINKED = {"copies/film.mp4": FILES["film.mp4"]}
"""From format 4 on: a second name, while the content of notes.txt has lost its first."""


def files_of(archive):
    return FILES | (LINKED if int(archive.name.split("-")[0]) >= 4 else {})


def store_of(archive):
    """An archive is called FORMAT-CODE-LAYOUT.tar.xz."""
    _, code, layout = archive.name.partition(".")[0].split("-")
    return Store(2, 2, code, layout)


def _anonymous(member):
    return member.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)


def make(archive):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        with cluster_in(folder, store_of(archive)) as cluster:
            first = {"deleted": b"gone", "draft": FILES["notes.txt"]}
            earlier = FILES["film.mp4"][:-1] + b"?"
            for name, data in [*first.items(), ("film.mp4", earlier), *files_of(archive).items()]:
                cluster.client.put(name, data)
            for name in first:
                cluster.client.remove(name)
            assert not cluster.client.place(t=1).missed
            audit(cluster, files_of(archive))
        with closing(sqlite3.connect(folder / "coordinator" / "catalogue.sqlite")) as database:
            database.execute("VACUUM")
        with tarfile.open(archive, "w:xz") as tar:
            for node in sorted(cluster.roles.keys() - {"relay"}):
                tar.add(folder / node, node, filter=_anonymous)


if __name__ == "__main__":
    for kind in ("raid-whole", "msr-striped"):
        make(HERE / f"{FORMAT}-{kind}.tar.xz")
