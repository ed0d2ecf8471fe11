"""A job on the storage servers: they take its plan, and in the end report what they sent."""

import secrets
from collections.abc import Iterable

from codedcache.coding.plan import Plan
from codedcache.errors import CodedCacheError
from codedcache.web.tasks import each
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import RowObjects, SendJob
from codedcache.wire.problems import parse_answer
from codedcache_coordinator.cluster.nodes import Nodes


def new_id() -> str:
    return secrets.token_hex(6)


class ServerJob:
    """One piece of work on several storage servers, whose traffic is counted under one id."""

    def __init__(self, nodes: Nodes, identifier: str) -> None:
        self._nodes, self.id = nodes, identifier
        self._opened: list[str] = []

    async def open(
        self, servers: Iterable[int], plan: Plan | None = None, objects: RowObjects | None = None
    ) -> dict[int, CodedCacheError]:
        """Returns the servers that failed to take it. With no plan, they only count."""

        async def offer(server: int) -> None:
            own = {row: shards[server] for row, shards in (objects or {}).items()}
            body = SendJob(plan=plan, objects=own) if plan else None
            await self._nodes.call(self._nodes.names[server], "PUT", f"/jobs/{self.id}", body)
            self._opened.append(self._nodes.names[server])

        servers = list(servers)
        errors = await each(map(offer, servers))
        return {server: error for server, error in zip(servers, errors, strict=True) if error}

    async def close(self) -> dict[str, Traffic]:
        async def collect(name: str) -> Traffic:
            if name not in self._opened:
                return Traffic()
            if not self._nodes.fresh(name):
                return Traffic(complete=False)
            reply = await self._nodes.call(name, "DELETE", f"/jobs/{self.id}")
            return parse_answer(Traffic, reply, name)

        results = await each(map(collect, self._nodes.names))
        return {
            name: result if isinstance(result, Traffic) else Traffic(complete=False)
            for name, result in zip(self._nodes.names, results, strict=True)
        }
