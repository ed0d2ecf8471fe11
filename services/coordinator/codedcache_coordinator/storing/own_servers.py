"""The origin's own knowledge of its servers, for the half of its coordinator that serves users."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager, suppress

from codedcache.errors import CodedCacheError, ShortageError, UnavailableError
from codedcache.wire.api import Traffic
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import RowVersion, StoredObject
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.cluster.servers import Servers, counts_path
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.protection import Protection
from codedcache_coordinator.storing.row_records import recorded_page


class OwnServers(Servers):
    """The servers of a coordinator that keeps the store itself."""

    def __init__(self, nodes: Nodes, protection: Protection, janitor: Janitor) -> None:
        super().__init__(nodes.store)
        self._nodes, self._protection, self._janitor = nodes, protection, janitor

    def boot(self, name: str) -> str | None:
        return self._nodes.known[name].heartbeat.boot if self._nodes.up(name) else None

    def lacking(self, row: RowVersion, down: Collection[int]) -> set[int]:
        return self._protection.lacking(row, down)

    def missing(self, row: RowVersion) -> frozenset[int]:
        missing = self._protection.missing
        return frozenset(j for j, o in enumerate(row.objects) if o and o.id in missing[j])

    def holding(self, objects: Iterable[StoredObject | None]) -> AbstractContextManager[None]:
        return self._janitor.holding(objects)

    def require(self, servers: Iterable[int], purpose: str) -> None:
        self._nodes.require(servers, purpose)

    async def expect(self) -> None:
        await self._nodes.expect(self.store.names)

    async def offer(self, name: str, job: str, body: bytes) -> None:
        await self._nodes.call(name, "PUT", f"/jobs/{job}", body)

    async def counts(self, name: str, works: Sequence[str]) -> list[Traffic]:
        reply = await self._nodes.call(name, "GET", counts_path(works))
        return parse_answer(list[Traffic], reply, name)

    def blame(self, server: int, error: CodedCacheError) -> None:
        """That is only a reason to look. A server reports its own damage."""
        if isinstance(error, UnavailableError) and not isinstance(error, ShortageError):
            self._nodes.check(self.store.names[server])

    async def recall(self, row: RowVersion, position: int) -> bytes | None:
        for name in filter(self._nodes.up, self.store.names):
            with suppress(CodedCacheError):
                record = await recorded_page(self._nodes, name, row.number, position)
                recorded = dict(enumerate(record.row.contents)).get(position)
                content = row.contents[position]
                if recorded and content and recorded.sha256 == content.sha256:
                    return record.checksums[0]
        return None
