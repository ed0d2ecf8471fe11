"""Emptying the slots of contents that nothing needs, as a change of its own.

A content usually goes in the same commit as its name. One that had links outlives that name, and is
an *orphan* once the last link has gone. It is freed only after that has been recorded, so that no
server's records ever have a link without its content.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Set
from contextlib import ExitStack, asynccontextmanager

from codedcache.errors import CodedCacheError
from codedcache.limits import MAX_GROUP_FILES
from codedcache.web.logs import log
from codedcache.wire.api import FileInfo
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.storing.changes import Change, Changes
from codedcache_coordinator.storing.sharing import Sharing

_LOOK_SECONDS, _RETRY_SECONDS = 1, 30


class Freeing:
    """Frees orphans, and damaged copies of contents that have been stored anew."""

    def __init__(
        self, catalogue: Catalogue, nodes: Nodes, changes: Changes, sharing: Sharing
    ) -> None:
        self._catalogue, self._nodes = catalogue, nodes
        self._changes, self._sharing = changes, sharing
        self._being_left: Counter[Slot] = Counter()
        """For each content, how many changes under way may take a name from it."""

    async def run(self) -> None:
        """Free the orphans that a crash or a refusal has left behind."""
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if self._catalogue.orphans:
                await self._nodes.expect(self._nodes.names)
                if not await self._free_orphans(self._catalogue.orphans):
                    await asyncio.sleep(_RETRY_SECONDS)

    @asynccontextmanager
    async def leaving(self, places: Set[Slot]) -> AsyncIterator[None]:
        """Wrap a change that may take names from these contents, and then free the orphans.

        The catalogue shows an orphan before the servers have the change on record, so nothing else
        frees one of them meanwhile.
        """
        self._being_left.update(places)
        try:
            yield
        finally:
            self._being_left -= Counter(places)
        await self._free_orphans(places)

    async def _free_orphans(self, places: Set[Slot]) -> bool:
        return await self.free((places & self._catalogue.orphans) - self._being_left.keys())

    def outdone(self, stored: Iterable[FileInfo]) -> set[Slot]:
        """The damaged copies of contents that have just been stored anew.

        The new copy stays while those are freed, since its name has its turn or is a link.
        """
        catalogue, outdone = self._catalogue, set[Slot]()
        for file in stored:
            copies, slot = catalogue.places[file.sha256], catalogue.slots[file.name]
            sound = set(filter(self._sharing.sound, copies)) if copies[1:] else set(copies)
            linked = file.name in catalogue.links.get(file.sha256, ())
            if slot in sound or (linked and not all(map(self._sharing.in_use, sound))):
                outdone.update(set(copies) - sound)
        return outdone

    async def free(self, places: Iterable[Slot]) -> bool:
        """Empty slots of contents that nothing needs. Returns False if some must wait."""
        free = sorted(place for place in places if not self._sharing.in_use(place))
        changes = [Change("Freeing space", place=place) for place in free[:MAX_GROUP_FILES]]
        with ExitStack() as claims:
            for place in free[:MAX_GROUP_FILES]:
                claims.enter_context(self._sharing.claiming(place))
            try:
                await self._changes.commit(changes)
                problem = next((change.error for change in changes if change.error), None)
            except CodedCacheError as error:
                problem = error
        if problem:
            log.warning("A content that has no name is kept for now. %s", problem)
        return not problem
