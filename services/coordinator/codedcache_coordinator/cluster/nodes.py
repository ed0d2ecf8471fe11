"""Which nodes are up, where they are, and calls to them.

Every node posts a heartbeat each second, or more often. A node is *fresh* if its last one came
within the coordinator's patience. It is *up* if it is also admitted, answers calls, and has not
been retired. A server whose disk hangs is not up either. A user is never called, and "answers"
while it keeps its feed of `commands` open.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from urllib.parse import quote

from codedcache.errors import ConflictError, ForbiddenError, ShortageError, UnavailableError
from codedcache.shortages import exhaustion, probe_descriptors
from codedcache.web.app import VERSION
from codedcache.web.background import Background
from codedcache.web.clock import awake
from codedcache.web.logs import log
from codedcache.web.peers import Body, Peers
from codedcache.web.settings import NodeSettings
from codedcache.web.tasks import Locks
from codedcache.wire.nodes import ADDRESSEE, Heartbeat, Welcome, users_named
from codedcache.wire.remedies import COORDINATOR
from codedcache.wire.versions import PROTOCOL
from codedcache_coordinator.cluster.admission import Admission
from codedcache_coordinator.cluster.node import Node
from codedcache_coordinator.records.catalogue import Catalogue

_JOINING_SECONDS = 2.5
"""How long after the coordinator starts every running node will have reported."""
_WATCH_SECONDS = 0.25
"""How often a call that is under way looks whether the node's heartbeats have stopped."""
_GREETING_SECONDS = 3
"""How long a first heartbeat may wait for a probe. Later probes have the full patience."""


def blame_for_silence(message: str, node: str | None = None) -> UnavailableError:
    """The error for missing heartbeats, which is the coordinator's own if it can accept none."""
    shortage = None
    try:
        probe_descriptors(1)
    except OSError as error:
        shortage = exhaustion(error, COORDINATOR)
    return shortage or UnavailableError(message, node=node)


class Nodes:
    """The register of the nodes that have sent a heartbeat, and the way to call them by name.

    A name belongs to one process for as long as that lives, and a newcomer that claims it is
    refused. Only relays may share a name, since they hold nothing.
    """

    def __init__(
        self,
        settings: NodeSettings,
        admission: Admission,
        catalogue: Catalogue,
        background: Background,
    ) -> None:
        self._patience, self._admission, self._catalogue = settings.patience, admission, catalogue
        self._greeting = min(_GREETING_SECONDS, settings.patience / 4)
        self._background, self._joining = background, Locks()
        self._peers = Peers(settings, settings.secret, COORDINATOR)
        """Only servers are sent its token. A probe has none."""
        self._started = awake()
        self.store, self.names = catalogue.store, catalogue.store.names
        """`names` are the storage servers', in the order of their numbers."""
        self.known: dict[str, Node] = {}
        """By name: "A" for a server, "7" for a user, and "relay" for the first relay."""
        self.relays: list[str] = []
        """The relays' names in `known`."""
        self.on_beat: list[Callable[[Heartbeat], None]] = []
        """Called with each heartbeat that is accepted."""
        self.on_join: list[Callable[[str], None]] = []
        """Called with each of a node's names whenever it comes up, for the first time or again."""

    @property
    def cluster(self) -> str:
        return self._admission.cluster

    @property
    def retired(self) -> set[str]:
        return self._admission.retired

    async def hear(self, heartbeat: Heartbeat, *, operator: bool) -> Welcome:
        """Take a heartbeat, and answer with the addresses that the node needs.

        A node that `Admission` refuses is still registered, so that `status` can say why it is
        down, and a recovery can read its records.
        """
        if heartbeat.role == "storage" and not operator:
            raise ForbiddenError("A storage server needs the operator's token.")
        async with self._joining.on((heartbeat.role, heartbeat.name)):
            known = self._process_of(heartbeat)
            was_up = bool(known and self.fresh(known.names[0]) and not known.problem)
            node = known or await self._greet(heartbeat)
            moved = node.heartbeat.urls != heartbeat.urls
            refusal = self._admission.refusal(heartbeat)
            if heartbeat.role == "storage" and not refusal:
                await self._admission.vet(node.names[0])
            if refusal and refusal != node.refusal:
                log.warning("%s", refusal)
            node.heartbeat, node.seen, node.refusal = heartbeat, awake(), refusal
            if not known:
                self._register(node)
        if refusal:
            raise ConflictError(refusal)
        for listener in self.on_beat:
            listener(heartbeat)
        if moved:
            node.url, node.reached = heartbeat.urls[0], False
        if moved or node.wants_probe:
            self._start_probe(node)
        if not (was_up or node.problem):
            self._announce(node)
        return Welcome(
            version=VERSION,
            cluster=self.cluster,
            servers=self.senders(sharing=heartbeat.role == "relay"),
            url=node.url,
            problem=node.misconfiguration,
            awaited=bool(node.uploads),
        )

    def senders(self, *, sharing: bool) -> dict[str, str]:
        """The servers' addresses, and with `sharing` those of the users that share."""
        users = (str(user) for user in (self.users() if sharing else ()))
        listed = [*self.names, *(user for user in users if self.known[user].heartbeat.share)]
        found = ((name, self.known.get(name)) for name in listed)
        return {name: n.url for name, n in found if n and n.reached and not n.refusal}

    async def adopt(self, cluster: str) -> None:
        """Become the coordinator of `cluster`, and look again at the nodes that were refused."""
        await self._admission.adopt(cluster)
        for node in list(self.known.values()):
            if node.refusal and not self._admission.refusal(node.heartbeat):
                if node.heartbeat.role == "storage":
                    await self._admission.vet(node.names[0])
                node.refusal = None
                self._announce(node)

    def check_current(self) -> None:
        """Refuse to go on while a server shows that the catalogue is an old copy."""
        for name in self.names:
            if self._ahead(name):
                raise ConflictError(str(self._admission.refusal(self.known[name].heartbeat)))

    def check_undivided(self) -> None:
        """Refuse a recovery if the catalogue and a server each have changes of their own."""
        for name in filter(self._ahead, self._admission.left_at):
            raise ConflictError(
                f"This catalogue was changed while server {name} was away with newer rows; "
                "fetch what was stored since, then move the coordinator's folder away and "
                "recover again."
            )

    async def before_change(self) -> None:
        """Call this before committing a version. It refuses if the catalogue is an old copy."""
        await self._admission.before_change()
        self.check_current()

    def fresh(self, name: str) -> bool:
        return name in self.known and awake() - self.known[name].seen < self._patience

    def up(self, name: str) -> bool:
        return self.fresh(name) and not (self.known[name].problem or name in self.retired)

    def problem(self, name: str) -> str | None:
        """Why a node is not up."""
        if name in self.retired:
            return f"It has been retired; `codedcache users add {name}` takes it back."
        if name not in self.known:
            return "It has not joined."
        node = self.known[name]
        if self.fresh(name):
            return node.problem
        return node.refusal or str(blame_for_silence("It does not answer."))

    def url(self, name: str) -> str:
        return self.known[name].url

    def down(self) -> set[int]:
        """The numbers of the storage servers that are not up."""
        return {server for server, name in enumerate(self.names) if not self.up(name)}

    def users(self) -> list[int]:
        """The users that have joined and are not retired, whether up or not."""
        names = (name for name, node in self.known.items() if node.heartbeat.role == "user")
        return sorted(int(name) for name in names if name not in self.retired)

    def sites(self) -> dict[str, Heartbeat]:
        """By site, the last heartbeat of its relay. A site with another HTTP cache has none.

        Users may all call a lone relay by another name than the relay's own, or by none.
        """
        beats = [self.known[name].heartbeat for name in self.relays if self.fresh(name)]
        relays = {url: beat for beat in beats for url in beat.urls}
        named = {node.heartbeat.relay for node in self.known.values()}
        lone = len(beats) == 1 and named.isdisjoint(relays)
        return dict.fromkeys(named, *beats) if lone else relays

    def absence(self, servers: Iterable[int], purpose: str) -> UnavailableError | None:
        """The error for work that needs these servers, if any of them is down."""
        missing = [self.names[server] for server in sorted(self.down() & set(servers))]
        if not missing:
            return None
        nodes = [self.known[name] for name in missing if name in self.known]
        told = (n for n in nodes if not n.heartbeat.stopping and (n.tls_fault or not n.silent))
        causes = [node.problem for node in told if node.problem]
        down = f"{purpose} needs these servers, which are down: {', '.join(missing)}"
        if causes:
            return UnavailableError(causes[0], node=missing[0])
        return blame_for_silence(f"{down}; bring them back.", missing[0])

    def require(self, servers: Iterable[int], purpose: str) -> None:
        if error := self.absence(servers, purpose):
            raise error

    async def expect(self, names: Iterable[str]) -> None:
        """Just after a start, give these nodes time to report."""
        for name in names:
            while not (name in self.known or name in self.retired) and self._starting():
                await asyncio.sleep(0.02)

    async def call(
        self,
        name: str,
        method: str,
        path: str,
        body: Body = None,
        *,
        headers: Mapping[str, str] | None = None,
        long: bool = False,
    ) -> bytes:
        """Call a server at `path` under /v1. A silent one is down until a probe succeeds.

        A `long` call may take any time, as long as the node's heartbeats go on. The node ends such
        a call by itself if its disk hangs.
        """
        if name not in self.known:
            raise UnavailableError(f"Node {name} has not joined; start it.", node=name)
        node = self.known[name]
        if not node.reached:
            raise UnavailableError(node.refusal or node.unreached, node=name)
        url, waits = f"{node.url}/v1{path}", None if long else 1
        addressee = f"{name} {quote(node.heartbeat.boot)} {self.cluster}"
        headers = {ADDRESSEE: addressee, **(headers or {})}
        work = asyncio.ensure_future(
            self._peers.call(method, url, name, body=body, headers=headers, waits=waits)
        )
        try:
            while not (await asyncio.wait([work], timeout=_WATCH_SECONDS))[0]:
                if awake() - node.seen > self._patience:
                    raise blame_for_silence(f"Node {name} has stopped answering.", name)
            return work.result()
        except ShortageError:
            # It has answered, and its heartbeats say what it lacks.
            raise
        except UnavailableError as error:
            # A process that has started since the call began is not the one that failed.
            if error.node == name and self.known[name] is node:
                self.suspect(name)
            elif error.node and error.node != name:
                self.suspect(error.node)
            raise
        finally:
            work.cancel()

    def suspect(self, name: str) -> None:
        """Count a server as down until it answers a probe."""
        if name in self.known and name in self.names:
            self.known[name].silent = True

    def check(self, name: str) -> None:
        """Probe a server that somebody else calls silent. It is down only if that fails."""
        if name in self.known:
            self._start_probe(self.known[name])

    def answers(self, node: Node) -> None:
        """Note that a node has answered a probe, or opened its feed."""
        if node.silent:
            node.silent = False
            self._announce(node)

    def close(self) -> None:
        self._peers.close()

    def _starting(self) -> bool:
        return awake() - self._started < _JOINING_SECONDS

    def _ahead(self, name: str) -> bool:
        return self.fresh(name) and self._admission.ahead(self.known[name].heartbeat)

    def _names_of(self, heartbeat: Heartbeat) -> list[str]:
        """The names that a heartbeat claims. For a relay, those given to others of its name."""
        if heartbeat.role == "user":
            return [str(user) for user in users_named(heartbeat.name)]
        if heartbeat.role == "relay":
            return [n for n in self.relays if self.known[n].heartbeat.name == heartbeat.name]
        return [self.names[self.store.index(heartbeat.name)]]

    def _process_of(self, heartbeat: Heartbeat) -> Node | None:
        """The known node that sent this heartbeat, unless another has taken any of its names."""
        for node in filter(None, map(self.known.get, self._names_of(heartbeat))):
            if (node.heartbeat.boot, node.heartbeat.name) == (heartbeat.boot, heartbeat.name):
                return node if all(self.known[name] is node for name in node.names) else None
        return None

    async def _greet(self, heartbeat: Heartbeat) -> Node:
        """Make a node of a process that is new here, unless a living one has any of its names."""
        names = self._names_of(heartbeat)
        holders = {id(node): node for name in names if (node := self.known.get(name))}.values()
        living = [node for node in holders if await self._lives(node)]
        if heartbeat.role == "relay":
            names = [name for name in names if self.known[name] not in living][:1]
        elif living:
            raise ConflictError(
                self._admission.refusal(heartbeat)
                or f"Node {living[0].heartbeat.name} is already running at {living[0].url}; stop "
                "that one first, or give this one another --name."
            )
        empty = heartbeat.role == "storage" and heartbeat.cluster is None
        # An empty folder must not take the name just before the server with the shards reports.
        if empty and self._starting() and self._catalogue.stored_bytes[self.names.index(names[0])]:
            raise UnavailableError("The coordinator has just started, and does not answer yet.")
        node = Node(heartbeat, names, heartbeat.urls[0], awake())
        if heartbeat.role != "relay" and heartbeat.protocol == PROTOCOL:
            reached = await node.locate(self._peers, self._greeting)
            node.silent = not reached and heartbeat.role == "storage"
        return node

    async def _lives(self, node: Node) -> bool:
        """Whether a node keeps its names. One that may only be paused does, while it is fresh."""
        if node.refusal or awake() - node.seen > self._patience:
            return False
        if node.heartbeat.role == "user" and (node.silent or not node.reached):
            return not node.silent
        return (await node.probe(self._peers, node.url, self._greeting)).answers is not False

    def _register(self, node: Node) -> None:
        if not node.names:
            # The first is "the relay", whatever it calls itself.
            given = f"relay-{node.heartbeat.name}"
            choices = ("relay" if n == 0 else given if n == 1 else f"{given}-{n}" for n in count())
            node.names = [next(name for name in choices if name not in self.known)]
            self.relays += node.names
        self.known.update(dict.fromkeys(node.names, node))

    def _announce(self, node: Node) -> None:
        log.info("Node %s is up at %s.", node.heartbeat.name, node.url)
        for name in node.names:
            for listener in self.on_join:
                listener(name)

    def _start_probe(self, node: Node) -> None:
        if not node.probing and node.heartbeat.role != "relay":
            node.probing = True
            self._background.start(self._probe(node))

    async def _probe(self, node: Node) -> None:
        seconds = self._patience if len(node.heartbeat.urls) == 1 else self._greeting
        reached = await node.locate(self._peers, seconds)
        node.probing = False
        if node.heartbeat.role == "storage":
            if reached:
                self.answers(node)
            else:
                node.silent = True
