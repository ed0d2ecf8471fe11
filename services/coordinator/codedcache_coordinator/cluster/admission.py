"""Whether a node speaks our protocol, and its folder belongs with this catalogue.

A folder does not if it is another cluster's, or if the server is *ahead*: it holds rows that the
catalogue has never heard of. The catalogue is then an old copy, and would take that server's newer
objects for garbage.

Comparing versions is not enough. Say that a backup at version 5 is restored while B, which knows
version 8, is away. Four uploads later the catalogue is at 9, and B would seem to be behind. So
before the first of them it is noted that B can know no more than 5, and B is refused on its return.
"""

import asyncio
from typing import Annotated

from pydantic import BeforeValidator

from codedcache.identity import node_title
from codedcache.web.app import VERSION
from codedcache.web.folder import node_name
from codedcache.wire.nodes import Heartbeat
from codedcache.wire.versions import PROTOCOL, Party, mismatch, understood
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database, setting_facts

AnyHeartbeat = Annotated[Heartbeat, BeforeValidator(understood)]
"""The body of a heartbeat from a node of any release."""


class Admission:
    """Decides which nodes may join. It keeps the cluster's id, and the list of retired users."""

    def __init__(
        self, database: Database, catalogue: Catalogue, title: str = "the coordinator"
    ) -> None:
        """`title` is what a refusal calls the node that is joined."""
        self._own = Party(title, PROTOCOL, VERSION)
        self._database, self._catalogue = database, catalogue
        self.cluster: str = database.load_fact("cluster")
        self._vetted: set[str] = set()
        """Servers that have been accepted since the coordinator started."""
        self.left_at: dict[str, int] = database.load_fact("left_at") or {}
        """For a server that had not joined when the catalogue changed, the version before that."""
        self.retired: set[str] = set(database.load_fact("retired") or ())
        """Users by number. Their nodes may go on reporting, but count as down."""
        self._noting = asyncio.Lock()

    def refusal(self, heartbeat: Heartbeat) -> str | None:
        """Why a node may not join, with the remedy; or None if it may."""
        title = node_title(node_name(heartbeat.role, heartbeat.name))
        if reason := mismatch(self._own, Party(title, heartbeat.protocol, heartbeat.version)):
            return reason
        if heartbeat.cluster not in (None, self.cluster):
            remedy = "give it its own" if self._catalogue.revision else "run `codedcache recover`"
            return (
                f"The folder of {title} belongs to cluster {heartbeat.cluster}, and this is "
                f"cluster {self.cluster}; {remedy}."
            )
        if self.ahead(heartbeat):
            return f"The catalogue is older than what {title} holds; run `codedcache recover`."
        return None

    def ahead(self, heartbeat: Heartbeat) -> bool:
        """Whether a server of this cluster has a version that it cannot have had from here."""
        limit = self.left_at.get(heartbeat.name, self._catalogue.revision)
        return heartbeat.cluster in (None, self.cluster) and heartbeat.newest > limit

    async def adopt(self, cluster: str) -> None:
        await self._database.try_commit(setting_facts({"cluster": cluster}))
        self.cluster = cluster

    async def set_retired(self, user: str, retired: bool) -> None:
        async with self._noting:
            now = self.retired | {user} if retired else self.retired - {user}
            await self._database.try_commit(setting_facts({"retired": sorted(now)}))
            self.retired = now

    async def vet(self, server: str) -> None:
        """Note that a server is not ahead, so that all it learns later comes from here."""
        if server not in self._vetted:
            async with self._noting:
                await self._note({name: at for name, at in self.left_at.items() if name != server})
                self._vetted.add(server)

    async def before_change(self) -> None:
        """Note the present version for each server that has not been vetted, unless it has one."""
        async with self._noting:
            absent = [name for name in self._catalogue.store.names if name not in self._vetted]
            await self._note(dict.fromkeys(absent, self._catalogue.revision) | self.left_at)

    async def _note(self, left_at: dict[str, int]) -> None:
        if left_at != self.left_at:
            await self._database.try_commit(setting_facts({"left_at": left_at}))
            self.left_at = left_at
