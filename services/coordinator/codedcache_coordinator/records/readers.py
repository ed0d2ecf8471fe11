"""The readers that the operator has added. Their tokens are derived, and are never stored."""

import asyncio
import re
import secrets
from collections.abc import Iterable

from pydantic import TypeAdapter
from xxhash import xxh3_64_hexdigest

from codedcache.errors import ConflictError, NotFoundError, TooLargeError, UsageError
from codedcache.limits import MAX_READERS
from codedcache.names import folder_prefix
from codedcache.wire.readers import READER_NAME, USERS, Grant, ReaderOrder
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database, setting_facts

_FACT = "readers"
_GRANTS = TypeAdapter(list[Grant])


class Readers:
    """The list of readers, in order of name. A site's follows the origin's."""

    def __init__(self, database: Database, catalogue: Catalogue) -> None:
        self._database, self._catalogue, self._changing = database, catalogue, asyncio.Lock()
        self.follow(_GRANTS.validate_python(database.load_fact(_FACT) or []))

    async def add(self, order: ReaderOrder) -> Grant:
        if not re.fullmatch(READER_NAME, order.name):
            raise UsageError(
                f"{order.name[:80]!r} cannot name a reader; use up to 64 ASCII letters, digits "
                "and ._@-, with a letter or a digit first."
            )
        if order.name == USERS:
            raise UsageError(f"The name {USERS!r} stands for the users' token; choose another.")
        folders, salt = self._outermost(order.folders), secrets.token_hex(16)
        grant = Grant(name=order.name, folders=folders, expires=order.expires, salt=salt)
        if grant.expired:
            raise UsageError("The token would have expired already; give a later time.")
        async with self._changing:
            if any(own.name == grant.name for own in self.listed):
                raise ConflictError(
                    f"There is a reader {grant.name!r} already; for a new token, remove it first."
                )
            if len(self.listed) >= MAX_READERS:
                raise TooLargeError(f"There may be {MAX_READERS:,} readers; remove one first.")
            await self._save(sorted([*self.listed, grant], key=lambda own: own.name))
        return grant

    async def remove(self, name: str) -> None:
        async with self._changing:
            if len(rest := [own for own in self.listed if own.name != name]) == len(self.listed):
                raise NotFoundError(
                    f"There is no reader {name[:80]!r}; `codedcache readers ls` lists them."
                )
            await self._save(rest)

    def follow(self, listed: list[Grant]) -> None:
        self.listed, self.edition = listed, xxh3_64_hexdigest(_GRANTS.dump_json(listed))

    async def _save(self, listed: list[Grant]) -> None:
        await self._database.commit(setting_facts({_FACT: _GRANTS.dump_python(listed)}))
        self.follow(listed)

    def _outermost(self, folders: Iterable[str]) -> list[str]:
        """The folders as the store spells them, without those that lie within another."""
        prefixes, outermost = list[str](), list[str]()
        for folder in folders:
            # A script's variable that is not set must not open the whole library.
            if not (prefix := folder_prefix(folder.lstrip("/"))):
                raise UsageError("A folder's name is empty; to allow everything, name no folder.")
            if prefix[:-1] in self._catalogue.slots:
                raise UsageError(f"{prefix[:-1]!r} is a file; name the folder that it is in.")
            prefixes.append(self._catalogue.index.spelt(prefix))
        for prefix in sorted(prefixes):
            if not (outermost and prefix.startswith(outermost[-1])):
                outermost.append(prefix)
        return outermost
