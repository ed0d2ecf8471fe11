"""The files that the operator wants at every site, whether or not anyone has read them yet."""

import asyncio
from collections.abc import Iterable
from functools import cached_property

from codedcache.errors import NotFoundError, TooLargeError
from codedcache.limits import MAX_PINS
from codedcache.names import check_name
from codedcache.wire.records import RowVersion
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.database import Database, setting_facts

_FACT = "pins"


def _covers(pin: str, name: str) -> bool:
    return name.startswith(pin) if pin.endswith("/") else name == pin


class Pins:
    """A *pin* is a file's name, or a folder's with a slash at its end.

    It outlasts its files, so a folder can be pinned before anything is stored in it.
    """

    def __init__(self, database: Database, catalogue: Catalogue) -> None:
        self._database, self._catalogue, self._changing = database, catalogue, asyncio.Lock()
        self.listed: list[str] = database.load_fact(_FACT) or []
        self.edition = 0
        """Goes up with any change to the pins, or to one of their files."""
        catalogue.on_change.append(self._row_changed)
        catalogue.on_retitle.append(self._retitled)

    @cached_property
    def files(self) -> dict[str, list[str]]:
        """The names of the files that each pin covers."""
        slots, starting = self._catalogue.slots, self._catalogue.index.starting
        return {
            pin: starting(pin) if pin.endswith("/") else [pin] * (pin in slots)
            for pin in self.listed
        }

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*self.files.values())

    @cached_property
    def titles(self) -> frozenset[str]:
        """The same contents by the names under which the caches know them."""
        return frozenset(map(self._catalogue.title_of, self.names))

    async def add(self, pin: str) -> str:
        """Returns the pin as it is listed."""
        if pin.endswith("/"):
            check_name(pin[:-1])
        elif self._catalogue.index.is_folder(pin):
            pin += "/"
        else:
            pin = self._catalogue.file(self._catalogue.find(pin)).name
        async with self._changing:
            if len(listed := sorted({*self.listed, pin})) > MAX_PINS:
                raise TooLargeError(f"There may be {MAX_PINS:,} pins; pin a folder instead.")
            await self._save(listed)
        return pin

    async def remove(self, pin: str) -> None:
        async with self._changing:
            spellings = pin, f"{pin}/", self._catalogue.resolve(pin)
            if not (found := next((own for own in spellings if own in self.listed), None)):
                raise NotFoundError(f"There is no pin {pin[:200]!r}; `codedcache pin` lists them.")
            await self._save([own for own in self.listed if own != found])

    def follow(self, listed: Iterable[str]) -> None:
        """Take the origin's pins, at a site."""
        if list(listed) != self.listed:
            self.listed = list(listed)
            self._changed()

    async def _save(self, listed: list[str]) -> None:
        await self._database.try_commit(setting_facts({_FACT: listed}))
        self.follow(listed)

    def _retitled(self, title: str, _: Slot) -> None:
        if title in vars(self).get("titles", ()):
            self._changed()

    def _row_changed(self, old: RowVersion | None, new: RowVersion | None) -> None:
        names = (file.name for row in (old, new) if row for file in row.files if file)
        if any(_covers(pin, name) for name in names for pin in self.listed):
            self._changed()

    def _changed(self) -> None:
        self.edition += 1
        for name in ("files", "names", "titles"):
            vars(self).pop(name, None)
