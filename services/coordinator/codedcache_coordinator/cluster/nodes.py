"""Which nodes are up, where they are, and calls to them."""

import asyncio
import time
from collections.abc import AsyncIterable, Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import quote

from pydantic import BaseModel

from codedcache.errors import CodedCacheError, ConflictError, ForbiddenError, UnavailableError
from codedcache.tokens import user_token
from codedcache.web.app import Background
from codedcache.web.folder import node_title
from codedcache.web.logs import log
from codedcache.web.peers import Peers
from codedcache.wire.nodes import ADDRESSEE, Heartbeat, Welcome, users_named
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database
from codedcache_coordinator.settings import Settings

_JOINING_SECONDS = 2.5
"""How long after the coordinator starts every running node will have reported."""
_WATCH_SECONDS = 0.25


@dataclass
class Node:
    """What is known of one node: its last heartbeat, and whether it answers calls."""

    heartbeat: Heartbeat
    seen: float
    refusal: str | None = None
    silent: bool = False
    """A call failed, and no probe has succeeded since."""
    probing: bool = False


class Nodes:
    """The register of the nodes that have sent a heartbeat, and the way to call them by name."""

    def __init__(
        self, settings: Settings, database: Database, catalogue: Catalogue, background: Background
    ) -> None:
        self._patience, self._database, self._catalogue = settings.patience, database, catalogue
        self._background = background
        self._servers = Peers(settings, settings.operator_secret)
        # Anyone with the users' token can register a user, so users never see the operator's.
        self._others = Peers(settings, user_token(settings.secret))
        self._started = time.monotonic()
        self.names = catalogue.store.names
        self.cluster: str = database.fact("cluster")
        self.known: dict[str, Node] = {}
        """A process with several users is here under each of their numbers."""
        self.relays: dict[str, str] = {}
        """The name in `known` of each relay, by the name that it was given."""
        self.on_beat: list[Callable[[Heartbeat], None]] = []
        self.on_join: list[Callable[[str], None]] = []
        self._vetted: set[str] = set()
        """Servers that have been accepted since the start."""
        self._left_at: dict[str, int] = database.fact("left_at") or {}
        """For a server that was away while the catalogue changed, the last version it can know."""

    def hear(self, heartbeat: Heartbeat, *, operator: bool) -> Welcome:
        names = self._names_of(heartbeat, operator)
        node = self.known.get(names[0])
        same = node and (node.heartbeat.boot, node.heartbeat.name) == (
            heartbeat.boot,
            heartbeat.name,
        )
        joining = not (same and self.up(names[0]))
        if node is None or not same:
            node = Node(heartbeat, 0.0)
        node.heartbeat, node.seen = heartbeat, time.monotonic()
        node.refusal = self._refusal(heartbeat)
        if heartbeat.role == "storage" and not node.refusal:
            self._vet(names[0])
        for name in names:
            # A wrong folder must not displace the right node, unless it has taken its address.
            if same or not node.refusal or not self.up(name) or self.url(name) == heartbeat.url:
                self.known[name] = node
        if node.refusal:
            raise ConflictError(node.refusal)
        for listener in self.on_beat:
            listener(heartbeat)
        if node.silent and not node.probing:
            self._background.start(self._probe(node))
        elif joining and not node.silent:
            self._announce(node)
        servers = {name: self.url(name) for name in self.names if self._accepted(name)}
        return Welcome(cluster=self.cluster, servers=servers)

    def adopt(self, cluster: str) -> None:
        """Become the coordinator of `cluster`, and look again at the nodes that were refused."""
        with self._database.transaction():
            self._database.set_fact("cluster", cluster)
        self.cluster = cluster
        for node in list(self.known.values()):
            if node.refusal and not self._refusal(node.heartbeat):
                node.refusal = None
                if node.heartbeat.role == "storage":
                    self._vet(self._names_of(node.heartbeat, True)[0])
                self._announce(node)

    def check_current(self) -> None:
        """Refuse to go on while a server shows that the catalogue is an old copy."""
        for name in self.names:
            if self.fresh(name) and self._ahead(self.known[name].heartbeat):
                raise ConflictError(str(self._refusal(self.known[name].heartbeat)))

    def check_undivided(self) -> None:
        """Refuse if the catalogue and a server have each had changes that the other has not."""
        for name in self._left_at:
            if self.fresh(name) and self._ahead(self.known[name].heartbeat):
                raise ConflictError(
                    f"This catalogue was changed while server {name} was away with newer rows; "
                    "fetch what was stored since, then move the coordinator's folder away and "
                    "recover again."
                )

    def before_change(self) -> None:
        """Versions are about to be used that an absent server may know from another catalogue."""
        self.check_current()
        absent = [name for name in self.names if name not in self._vetted]
        self._note_absences(dict.fromkeys(absent, self._catalogue.version) | self._left_at)

    def fresh(self, name: str) -> bool:
        return name in self.known and time.monotonic() - self.known[name].seen < self._patience

    def up(self, name: str) -> bool:
        return self.fresh(name) and self._accepted(name) and not self.known[name].silent

    def problem(self, name: str) -> str | None:
        if name not in self.known:
            return "It has not joined."
        return None if self.up(name) else self.known[name].refusal or "It does not answer."

    def url(self, name: str) -> str:
        return self.known[name].heartbeat.url

    def down(self) -> set[int]:
        return {server for server, name in enumerate(self.names) if not self.up(name)}

    def users(self) -> list[int]:
        return sorted(int(name) for name in self.known if name.isdigit())

    def require(self, servers: Iterable[int], purpose: str) -> None:
        if missing := [self.names[server] for server in sorted(self.down() & set(servers))]:
            refusals = [
                self.known[n].refusal for n in missing if n in self.known and self.known[n].refusal
            ]
            raise UnavailableError(
                refusals[0]
                if refusals and refusals[0]
                else f"{purpose} needs these servers, which are down: {', '.join(missing)}; "
                "bring them back.",
                node=missing[0],
            )

    async def expect(self, names: Iterable[str]) -> None:
        """Just after a start, give these nodes time to report."""
        for name in names:
            while name not in self.known and time.monotonic() - self._started < _JOINING_SECONDS:
                await asyncio.sleep(0.02)

    async def call(
        self,
        name: str,
        method: str,
        path: str,
        body: BaseModel | bytes | AsyncIterable[bytes] | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        long: bool = False,
    ) -> bytes:
        """Call a node. A `long` call may take any time, as long as the node's heartbeats go on."""
        if name not in self.known:
            raise UnavailableError(f"Node {name} has not joined; start it.", node=name)
        node = self.known[name]
        url, waits = f"{node.heartbeat.url}/v1{path}", None if long else 1
        headers = {ADDRESSEE: f"{name} {quote(node.heartbeat.boot)}", **(headers or {})}
        work = asyncio.ensure_future(
            self._peers(node).call(method, url, name, body=body, headers=headers, waits=waits)
        )
        try:
            while not (await asyncio.wait([work], timeout=_WATCH_SECONDS))[0]:
                if time.monotonic() - node.seen > self._patience:
                    raise UnavailableError(f"Node {name} has stopped answering.", node=name)
            return work.result()
        except UnavailableError as error:
            # A process that has started since the call began is not the one that failed.
            if error.node and (error.node != name or self.known[name] is node):
                self.suspect(error.node)
            raise
        finally:
            work.cancel()

    def suspect(self, name: str) -> None:
        """Do without a node until it answers a probe."""
        if name in self.known:
            self.known[name].silent = True

    async def close(self) -> None:
        await self._servers.close()
        await self._others.close()

    def _peers(self, node: Node) -> Peers:
        return self._servers if node.heartbeat.role == "storage" else self._others

    def _accepted(self, name: str) -> bool:
        return name in self.known and not self.known[name].refusal

    def _names_of(self, heartbeat: Heartbeat, operator: bool) -> list[str]:
        if heartbeat.role == "user":
            return [str(user) for user in users_named(heartbeat.name)]
        if heartbeat.role == "relay":
            # The first is "the relay", whatever it calls itself.
            name = f"relay-{heartbeat.name}" if self.relays else "relay"
            return [self.relays.setdefault(heartbeat.name, name)]
        if not operator:
            raise ForbiddenError("A storage server needs the operator's token.")
        return [self.names[self._catalogue.store.index(heartbeat.name)]]

    def _refusal(self, heartbeat: Heartbeat) -> str | None:
        title = node_title(heartbeat.role, heartbeat.name)
        if heartbeat.cluster not in (None, self.cluster):
            remedy = "give it its own" if self._catalogue.version else "run `codedcache recover`"
            return (
                f"The folder of {title} belongs to cluster {heartbeat.cluster}, and this is "
                f"cluster {self.cluster}; {remedy}."
            )
        if self._ahead(heartbeat):
            # Its newer objects would look like garbage to this catalogue.
            return f"The catalogue is older than what {title} holds; run `codedcache recover`."
        return None

    def _ahead(self, heartbeat: Heartbeat) -> bool:
        limit = self._left_at.get(heartbeat.name, self._catalogue.version)
        return heartbeat.cluster in (None, self.cluster) and heartbeat.newest > limit

    def _vet(self, server: str) -> None:
        self._note_absences({name: at for name, at in self._left_at.items() if name != server})
        self._vetted.add(server)

    def _note_absences(self, left_at: dict[str, int]) -> None:
        if left_at != self._left_at:
            with self._database.transaction():
                self._database.set_fact("left_at", left_at)
            self._left_at = left_at

    def _announce(self, node: Node) -> None:
        log.info("Node %s is up at %s.", node.heartbeat.name, node.heartbeat.url)
        for name in self._names_of(node.heartbeat, True):
            for listener in self.on_join:
                listener(name)

    async def _probe(self, node: Node) -> None:
        node.probing = True
        with suppress(CodedCacheError):
            url = f"{node.heartbeat.url}/health/live"
            await self._peers(node).call("GET", url, node.heartbeat.name)
            node.silent = False
            self._announce(node)
        node.probing = False
