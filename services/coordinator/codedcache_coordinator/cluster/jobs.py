"""A job on the storage servers: they take its plan, and in the end report what they sent."""

import secrets
from collections.abc import Iterable, Sequence

from codedcache.coding.plan import Plan
from codedcache.errors import CodedCacheError
from codedcache.web.tasks import each
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import RowObjects, SendJob
from codedcache.wire.problems import parse_answer
from codedcache_coordinator.cluster.nodes import Nodes


def new_id() -> str:
    return secrets.token_hex(6)


async def offer_plan(
    nodes: Nodes,
    identifier: str,
    servers: Iterable[int],
    plan: Plan,
    objects: RowObjects,
    deliveries: Sequence[str] = (),
) -> dict[int, CodedCacheError]:
    """Give servers a plan to serve. Returns those that failed to take it."""

    async def offer(server: int) -> None:
        own = {row: shards[server] for row, shards in objects.items()}
        body = SendJob(plan=plan, objects=own, deliveries=list(deliveries))
        await nodes.call(nodes.names[server], "PUT", f"/jobs/{identifier}", body)

    servers = list(servers)
    errors = await each(map(offer, servers))
    return {server: error for server, error in zip(servers, errors, strict=True) if error}


class ServerJob:
    """A delivery, placement or heal, whose traffic the storage servers count under one id."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self.id = nodes, new_id()
        self._boots: dict[str, str] = {}
        """The servers that take part. One that restarts has lost its count."""

    def involve(self, servers: Iterable[int]) -> None:
        for name in (self._nodes.names[server] for server in servers):
            if name in self._nodes.known:
                self._boots.setdefault(name, self._nodes.known[name].heartbeat.boot)

    async def close(self) -> dict[str, Traffic]:
        async def collect(name: str) -> Traffic:
            if name not in self._boots:
                return Traffic()
            if not self._nodes.fresh(name):
                return Traffic(complete=False)
            same = self._nodes.known[name].heartbeat.boot == self._boots[name]
            reply = await self._nodes.call(name, "DELETE", f"/jobs/{self.id}")
            return parse_answer(Traffic, reply, name).model_copy(update={"complete": same})

        results = await each(map(collect, self._nodes.names))
        return {
            name: result if isinstance(result, Traffic) else Traffic(complete=False)
            for name, result in zip(self._nodes.names, results, strict=True)
        }
