"""A cluster of processes on this machine.

The nodes are forked, so that the libraries are imported once and not once for each. Start the
cluster before this process has other threads. A node ends when this process does, however it does.
"""

import gc
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from ipaddress import ip_address
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path

from yarl import URL

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, ConflictError, UnavailableError
from codedcache.identity import users_in
from codedcache.limits import UNLIMITED
from codedcache.tokens import user_token
from codedcache.units import parse_share, parse_size
from codedcache.web.addresses import candidate_urls
from codedcache.web.serving import listen
from codedcache.wire.api import Status
from codedcache.wire.problems import Problem, tls_fault
from codedcache_cli.nodes import run_node, service
from codedcache_cli.progress import say
from codedcache_cli.signals import STOP_SIGNALS, signals_held

_MAX_USER_PROCESSES = 16
"""With more users than this, each process hosts several."""
_START_SECONDS = 120
_STOP_SECONDS = 5


@dataclass(frozen=True)
class LocalNode:
    """One process of a local cluster. A user node's name is its users, such as `3` or `1-4`."""

    name: str
    url: str
    data_dir: Path
    process: BaseProcess
    start: Callable[[], object]
    """Starts it again, on the same port."""


class LocalCluster:
    """A coordinator, the store's servers, a relay and user nodes, each a child of this process.

    Every node has a folder under `folder` and a log in `folder/logs`. It binds `host`, on its port
    in `ports` if that is free, and else on any.
    """

    def __init__(
        self,
        folder: Path,
        store: Store,
        users: int,
        token: str,
        host: str = "127.0.0.1",
        ports: Mapping[str, int] | None = None,
    ) -> None:
        self._host, self.ports = host, dict(ports or {})
        self._folder, self.store, self._users, self.token = folder, store, users, token
        self.nodes: dict[str, LocalNode] = {}
        self.site = False
        """Whether the users are served by a site, and not by the coordinator and a relay."""
        self._settings: Mapping[str, Mapping[str, object]] = {}
        self._scheme = "https" if os.environ.get("CODEDCACHE_TLS_CERT") else "http"
        self._context = multiprocessing.get_context("fork")
        self._errors, self._error_sink = self._context.Pipe(duplex=False)
        # Nothing is sent on this pipe. The nodes see it close, even if this process is killed.
        self._lifeline, self._lifeline_end = self._context.Pipe(duplex=False)

    @contextmanager
    def running(
        self, port: int = 0, settings: Mapping[str, Mapping[str, object]] | None = None
    ) -> Iterator[Client]:
        """Start every node, and yield a client once the coordinator has heard from them all.

        `settings` are by role.
        """
        self._settings = settings or {}
        # First, so that a port in use fails at once.
        with listen(self._host, port) if port else self._listen("coordinator") as listener:
            # Import before forking, and freeze so that no collection unshares the children's pages.
            for role in ("coordinator", "storage", "site" if self.site else "relay", "user"):
                service(role)
            gc.freeze()
            try:
                options = {"token": self.token, **asdict(self.store)}
                url = self._start("coordinator", "coordinator", options, listener)
                self._start_members(url)
                with Client(url, self.token, ca=os.environ.get("CODEDCACHE_TLS_CA")) as client:
                    self._wait(client)
                    yield client
            finally:
                self._stop()

    def description(self) -> dict[str, dict[str, object]]:
        """Each node's URL, process and folder. Users that share a process are listed singly."""
        described: dict[str, dict[str, object]] = {}
        for name, node in self.nodes.items():
            entry: dict[str, object] = {
                "url": node.url,
                "pid": node.process.pid,
                "data_dir": str(node.data_dir),
            }
            names = list(map(str, users_in(name))) or [name]
            described.update(dict.fromkeys(names, entry))
        return described

    def last_words(self) -> list[CodedCacheError]:
        """Why nodes have refused to start, since the last call."""
        errors = []
        while self._errors.poll():
            errors.append(Problem.model_validate_json(self._errors.recv_bytes()).exception())
        return errors

    def follow(self, status: Status) -> list[str]:
        """Start the servers that the store has gained, and return their names."""
        self.store = Store(**status.store.model_dump())
        return self._start_servers()

    def _start_servers(self) -> list[str]:
        member = {"token": self.token, "coordinator": self.nodes["coordinator"].url}
        new = [name for name in self.store.names if name not in self.nodes]
        for name in new:
            self._start("storage", name, {"name": name, **member})
        return new

    def _start_members(self, coordinator: str) -> None:
        self._start_servers()
        member = {"token": user_token(self.token), "coordinator": coordinator}
        if self.site:
            member["coordinator"] = self._start("site", "site", {"name": "site", **member})
        else:
            member["relay"] = self._start("relay", "relay", member)
        each = -(-self._users // _MAX_USER_PROCESSES)
        for first in range(1, self._users + 1, each):
            last = min(first + each - 1, self._users)
            name = f"{first}-{last}" if first < last else str(first)
            options = {"name": name, **member}
            self._start("user", name, options | self._scaled(last - first + 1))

    def _scaled(self, users: int) -> dict[str, str]:
        """The `share` and `cache` options of a node with so many users.

        Those that were given are for each user, while a node's are for all of its users.
        """
        own, scaled = self._settings.get("user", {}), {}
        rate = parse_share(str(own.get("share", os.environ.get("CODEDCACHE_SHARE")) or "off"))
        if 0 < rate < UNLIMITED:
            scaled["share"] = f"{rate * users:.0f}B/s"
        if cache := own.get("cache", os.environ.get("CODEDCACHE_CACHE")):
            scaled["cache"] = str(parse_size(str(cache)) * users)
        return scaled

    def _start(
        self,
        role: str,
        name: str,
        options: Mapping[str, object],
        listener: socket.socket | None = None,
        port: int = 0,
    ) -> str:
        """Fork one node and return its URL. The socket is bound here, so the port is known."""
        data_dir = self._folder / name
        options = {
            **self._settings.get(role, {}),
            **options,
            "data_dir": data_dir,
            "host": self._host,
            # All nodes stop together, so none could finish its work.
            "grace": 0,
        }
        bound = listener or (listen(self._host, port) if port else self._listen(name))
        with bound, signals_held():
            address, self.ports[name] = bound.getsockname()[:2]
            host = address if ip_address(address).is_unspecified else self._host
            own = str(URL.build(scheme=self._scheme, host=host, port=self.ports[name]))
            # On one machine, each of a wildcard's URLs works. The first serves other machines too.
            url = candidate_urls(own, own)[0]
            process = self._context.Process(target=self._be_node, args=(role, name, options, bound))
            process.start()
            again = partial(self._start, role, name, options, None, self.ports[name])
            self.nodes[name] = LocalNode(name, url, data_dir, process, again)
        return url

    def _listen(self, name: str) -> socket.socket:
        if port := self.ports.get(name):
            try:
                return listen(self._host, port)
            except ConflictError:
                say(f"Port {port}, which node {name} had, is in use; it takes another.")
        return listen(self._host, 0)

    def _be_node(
        self, role: str, name: str, options: Mapping[str, object], listener: socket.socket
    ) -> None:
        """The whole life of a forked child: it detaches, logs to a file, and runs its node."""
        # In its own session, a node is stopped by us and not by the terminal.
        os.setsid()
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN if number == signal.SIGHUP else signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        logs = self._folder / "logs"
        logs.mkdir(exist_ok=True)
        with (logs / f"{name}.log").open("ab") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        self._lifeline_end.close()
        threading.Thread(target=_end_with_parent, args=(self._lifeline,), daemon=True).start()
        try:
            run_node(role, options, listener)
        except CodedCacheError as error:
            self._error_sink.send_bytes(Problem.of(error).model_dump_json().encode())
            sys.exit(1)

    def _wait(self, client: Client) -> None:
        """Wait until every node has reported to the coordinator, or raise why one has not."""
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            dead = [node.name for node in self.nodes.values() if not node.process.is_alive()]
            if self._errors.poll(0.05):
                raise self.last_words()[0]
            if dead:
                log = (self._folder / "logs" / f"{dead[0]}.log").read_text(errors="replace")
                raise UnavailableError(
                    f"Node {dead[0]} died as it started: {log.splitlines()[-1:]}"
                )
            try:
                self.follow(status := client.status())
                users = self._users - sum(user <= self._users for user in status.retired)
                if _heard_from(status) >= self.store.servers + 1 + users:
                    return
            except UnavailableError as error:
                if tls_fault(error):
                    raise
        raise UnavailableError(f"The nodes did not all start within {_START_SECONDS} s.")

    def _stop(self) -> None:
        with signals_held():
            for node in self.nodes.values():
                node.process.terminate()
            deadline = time.monotonic() + _STOP_SECONDS
            for node in self.nodes.values():
                node.process.join(max(deadline - time.monotonic(), 0))
                node.process.kill()
                node.process.join()


def _heard_from(status: Status) -> int:
    connected = [site for site in status.sites if site.up]
    nodes = status.nodes + [node for site in connected for node in site.nodes]
    return len(connected) + sum(node.url is not None for node in nodes)


def _end_with_parent(lifeline: Connection) -> None:
    with suppress(EOFError):
        lifeline.recv_bytes()
    os.kill(os.getpid(), signal.SIGTERM)
