"""A site's copy of the catalogue, and of the origin's state.

`origin.json` has the state as it was last heard. `catalogue.sqlite` has the rows, beside the site's
own segment log. Both can be had again from the origin, so one that is damaged, or is of another
cluster or store, is thrown away.
"""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from codedcache.coding.store import Store
from codedcache.disk import FORMAT, read_versioned, replacing
from codedcache.errors import ConflictError, FormatError
from codedcache.web.disk_watch import Disk
from codedcache.web.logs import log
from codedcache.wire.records import RowVersion
from codedcache.wire.sites import BUCKETS, OriginState, Update
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database, setting_facts

_FACT = "copy_of"
"""The cluster of which the rows are a whole copy."""


class Copy:
    """The copy in a site's folder. It is `whole` once it has had all of the origin's rows."""

    def __init__(self, folder: Path, disk: Disk) -> None:
        self._state_path, self._disk = folder / "origin.json", disk
        self.state: OriginState | None = None
        with suppress(OSError, FormatError, ValidationError):
            self.state = OriginState.model_validate(read_versioned(self._state_path))
        store = Store(**self.state.store.model_dump()) if self.state else Store()
        path = folder / "catalogue.sqlite"
        self.whole = bool(self.state) and self._open(path, store)
        if not self.whole:
            for stale in folder.glob(f"{path.name}*"):
                stale.unlink()
            self.database = Database(path, store, disk)
            self.catalogue = Catalogue(self.database, store)
        self.restart()

    def restart(self) -> None:
        """Forget what a feed has sent of changes that it has not finished."""
        self._emptied: set[int] = set()
        self._pending: dict[int, tuple[RowVersion, dict[int, bytes]]] = {}

    async def save(self, state: OriginState) -> None:
        await self._disk.writing.run(partial(_write, self._state_path, state))

    async def take(self, update: Update) -> None:
        """Take the rows of one line of the feed. They are committed when the feed says so."""
        self._emptied.update(update.emptied)
        for sent in update.rows:
            _, earlier = self._pending.get(sent.row.number, (None, {}))
            self._pending[sent.row.number] = sent.row, earlier | sent.checksums
        if update.whole is None:
            return
        known = self.catalogue.rows.keys() - self._pending.keys() if self._emptied else ()
        dropped = [number for number in known if number % BUCKETS in self._emptied]
        if self._pending or dropped:
            await self.catalogue.commit(dict(self._pending.values()), dropped)
        self.restart()
        if not self.whole and self.state:
            await self.database.commit(setting_facts({_FACT: self.state.cluster}))
            self.whole = True

    def _open(self, path: Path, store: Store) -> bool:
        """Open the copy that is there, and return whether it is a whole one of this cluster."""
        assert self.state is not None
        try:
            self.database = Database(path, store, self._disk)
        except (FormatError, ConflictError) as error:
            log.warning("The copy of the catalogue is replaced. %s", error)
            return False
        if self.database.load_fact(_FACT) != self.state.cluster:
            self.database.abandon()
            return False
        self.catalogue = Catalogue(self.database, store)
        return True


def _write(path: Path, state: OriginState) -> None:
    with replacing(path) as file:
        file.write(json.dumps({"format": FORMAT, **state.model_dump(mode="json")}).encode())
