"""A *job* is work for which senders count their bytes under one id: a delivery, a fill or a heal.

The servers are given the job's plans, if it has any, and in the end report what they sent.
"""

import asyncio
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from codedcache.errors import CodedCacheError
from codedcache.plans.senders import sender_name
from codedcache.web.tasks import all_or_none, each
from codedcache.wire.api import Traffic
from codedcache.wire.jobs import SendJob
from codedcache.wire.problems import parse_answer
from codedcache_coordinator.cluster.nodes import Nodes

_NEIGHBOUR_SECONDS = 2
"""How long a report waits for a neighbour's count."""


def new_id() -> str:
    return secrets.token_hex(6)


async def offer_plan(
    nodes: Nodes, identifier: str, servers: Sequence[int], job: SendJob
) -> dict[int, CodedCacheError]:
    """Give servers a plan to serve, and return the errors of those that failed to take it."""
    body, path = job.model_dump_json().encode(), f"/jobs/{identifier}"
    errors = await each(nodes.call(nodes.names[server], "PUT", path, body) for server in servers)
    return {j: e for j, e in zip(servers, errors, strict=True) if isinstance(e, CodedCacheError)}


class ServerJob:
    """One job's id, and the senders whose counts are to be collected when it ends."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self.id = nodes, new_id()
        self._boots: dict[str, str] = {}
        """The boot of each sender when it first took part. One that restarts loses its count."""

    def involve(self, senders: Iterable[int]) -> None:
        for name in (sender_name(self._nodes.store, sender) for sender in senders):
            if name in self._nodes.known:
                self._boots.setdefault(name, self._nodes.known[name].heartbeat.boot)

    async def close(self) -> dict[str, Traffic]:
        """What each server has sent."""
        return await self._collect(
            self._nodes.names, "GET", lambda _: f"/counts?work={self.id}", None
        )

    async def shared(self) -> dict[str, Traffic]:
        """What each neighbour has sent. One that hangs is not waited for."""
        users = sorted(filter(str.isdigit, self._boots), key=int)
        path = f"/users/{{}}/sent/{self.id}".format
        return await self._collect(users, "GET", path, _NEIGHBOUR_SECONDS)

    async def _collect(
        self, names: Sequence[str], method: str, path: Callable[[str], str], seconds: float | None
    ) -> dict[str, Traffic]:
        async def collect(name: str) -> Traffic:
            if name not in self._boots:
                return Traffic()
            if self._nodes.fresh(name):
                same = self._nodes.known[name].heartbeat.boot == self._boots[name]
                with suppress(CodedCacheError, TimeoutError):
                    reply = await asyncio.wait_for(
                        self._nodes.call(name, method, path(name)), seconds
                    )
                    return parse_answer(list[Traffic], reply, name)[0].model_copy(
                        update={"complete": same}
                    )
            return Traffic(complete=False)

        return dict(zip(names, await all_or_none(map(collect, names)), strict=True))
