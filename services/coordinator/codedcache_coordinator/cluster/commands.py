"""Giving a user's node work without calling it, since it may be behind NAT.

The node keeps a request open, its *feed*, and reads a `Command` from each line. It posts the
`Result` when the work has ended. A feed that breaks is opened again, and the commands that have no
result yet are then repeated.
"""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from typing import Literal

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.web.clock import awake
from codedcache.wire.nodes import Command, Result
from codedcache_coordinator.cluster.nodes import Nodes, blame_for_silence

KEEP_ALIVE_SECONDS = 2
"""An idle feed has an empty line this often, so that neither its reader nor a firewall gives up."""
_WATCH_SECONDS, _GRACE_SECONDS = 0.1, 1
"""How often a command looks whether its node is still there, and how long that may lack a feed."""


class Commands:
    """The commands that are under way, by the boot of the node that each is for."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._pending: dict[str, dict[str, tuple[Command, asyncio.Future[Result]]]] = {}
        self._feeds: dict[str, list[asyncio.Event]] = defaultdict(list)

    def boot(self, user: str) -> str | None:
        """The boot of a user's node that is up."""
        return self._nodes.known[user].heartbeat.boot if self._nodes.up(user) else None

    async def run(
        self, kind: Literal["fill", "download", "counts"], user: int, subjects: Sequence[str]
    ) -> Result:
        """Have a user's node do some work, which may take any time while the node is heard."""
        name, nodes = str(user), self._nodes
        if name not in nodes.known:
            raise UnavailableError(f"Node {name} has not joined; start it.", node=name)
        node, fed = nodes.known[name], awake()
        boot, result = node.heartbeat.boot, asyncio.Future[Result]()
        command = Command(id=secrets.token_hex(6), kind=kind, user=user, subjects=list(subjects))
        pending = self._pending.setdefault(boot, {})
        pending[command.id] = command, result
        for news in self._feeds.get(boot, ()):
            news.set()
        try:
            while not (await asyncio.wait([result], timeout=_WATCH_SECONDS))[0]:
                fed = fed if node.silent else awake()
                gone = nodes.known[name] is not node or awake() - fed > _GRACE_SECONDS
                if kind == "fill" and name in nodes.retired:
                    raise UnavailableError(f"User {name} has been retired.", node=name)
                if gone or not nodes.fresh(name):
                    raise blame_for_silence(f"Node {name} has stopped answering.", name)
        finally:
            del pending[command.id]
            if not pending:
                del self._pending[boot]
        if problem := result.result().problem:
            raise problem.exception()
        return result.result()

    def hear(self, boot: str, identifier: str, result: Result) -> None:
        if (entry := self._pending.get(boot, {}).get(identifier)) and not entry[1].done():
            entry[1].set_result(result)

    def feed(self, name: str, boot: str) -> AsyncIterator[bytes]:
        """The feed of the node whose first user is `name`. Without one, the node is down."""
        node = self._nodes.known.get(name)
        if not (node and node.heartbeat.role == "user" and node.heartbeat.boot == boot):
            raise NotFoundError("The coordinator has not heard from this node yet.")

        async def lines() -> AsyncIterator[bytes]:
            self._feeds[boot].append(news := asyncio.Event())
            self._nodes.answers(node)
            sent: set[str] = set()
            try:
                while self._nodes.known[name] is node and self._nodes.fresh(name):
                    news.clear()
                    pending = {key: entry[0] for key, entry in self._pending.get(boot, {}).items()}
                    fresh = [c.model_dump_json() for key, c in pending.items() if key not in sent]
                    sent = set(pending)
                    yield "\n".join(fresh).encode() + b"\n"
                    with suppress(TimeoutError):
                        await asyncio.wait_for(news.wait(), KEEP_ALIVE_SECONDS)
            finally:
                self._feeds[boot].remove(news)
                if not self._feeds[boot]:
                    del self._feeds[boot]
                    node.silent = True

        return lines()
