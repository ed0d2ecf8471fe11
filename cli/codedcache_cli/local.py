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
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, UnavailableError
from codedcache.tokens import user_token
from codedcache.web.serving import listen
from codedcache.wire.api import Status
from codedcache.wire.nodes import users_named
from codedcache.wire.problems import Problem
from codedcache_cli.nodes import run_node, service
from codedcache_cli.signals import STOP_SIGNALS, signals_held

_HOST = "127.0.0.1"
_MAX_USER_PROCESSES = 16
"""With more users than this, each process hosts several."""
_START_SECONDS = 120
_STOP_SECONDS = 5


@dataclass(frozen=True)
class LocalNode:
    name: str
    url: str
    data_dir: Path
    process: BaseProcess


class LocalCluster:
    def __init__(self, folder: Path, store: Store, users: int, token: str) -> None:
        self._folder, self._store, self._users, self.token = folder, store, users, token
        self.nodes: dict[str, LocalNode] = {}
        self._settings: Mapping[str, Mapping[str, object]] = {}
        self._scheme = "https" if os.environ.get("CODEDCACHE_TLS_CERT") else "http"
        self._context = multiprocessing.get_context("fork")
        self._errors, self._error_sink = self._context.Pipe(duplex=False)
        self._lifeline, self._lifeline_end = self._context.Pipe(duplex=False)

    @contextmanager
    def running(
        self, port: int = 0, settings: Mapping[str, Mapping[str, object]] | None = None
    ) -> Iterator[Client]:
        """Start every node, and yield a client once the coordinator has heard from them all.

        `settings` are by role.
        """
        self._settings = settings or {}
        with listen(_HOST, port) as listener:  # First, so that a port in use fails at once.
            for role in ("coordinator", "storage", "relay", "user"):
                service(role)
            gc.freeze()
            try:
                options = {"token": self.token, **asdict(self._store)}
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
            names = map(str, users_named(name)) if name[0].isdigit() else [name]
            described.update(dict.fromkeys(names, entry))
        return described

    def _start_members(self, coordinator: str) -> None:
        for name in self._store.names:
            self._start(
                "storage", name, {"name": name, "token": self.token, "coordinator": coordinator}
            )
        member = {"token": user_token(self.token), "coordinator": coordinator}
        relay = self._start("relay", "relay", member)
        share = -(-self._users // _MAX_USER_PROCESSES)
        for first in range(1, self._users + 1, share):
            last = min(first + share - 1, self._users)
            name = f"{first}-{last}" if first < last else str(first)
            self._start("user", name, {"name": name, "relay": relay, **member})

    def _start(
        self,
        role: str,
        name: str,
        options: Mapping[str, object],
        listener: socket.socket | None = None,
    ) -> str:
        data_dir = self._folder / name
        options = {**options, **self._settings.get(role, {}), "data_dir": data_dir, "host": _HOST}
        with listener or listen(_HOST, 0) as bound, signals_held():
            url = f"{self._scheme}://{_HOST}:{bound.getsockname()[1]}"
            process = self._context.Process(target=self._be_node, args=(role, name, options, bound))
            process.start()
            self.nodes[name] = LocalNode(name, url, data_dir, process)
        return url

    def _be_node(
        self, role: str, name: str, options: Mapping[str, object], listener: socket.socket
    ) -> None:
        # In its own session, a node is stopped by us and not by the terminal.
        os.setsid()
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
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
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            dead = [node.name for node in self.nodes.values() if not node.process.is_alive()]
            if self._errors.poll(0.05):
                raise Problem.model_validate_json(self._errors.recv_bytes()).exception()
            if dead:
                log = (self._folder / "logs" / f"{dead[0]}.log").read_text(errors="replace")
                raise UnavailableError(
                    f"Node {dead[0]} died as it started: {log.splitlines()[-1:]}"
                )
            try:
                if _heard_from(client.status()) >= self._store.servers + 1 + self._users:
                    return
            except UnavailableError as error:
                if "CERTIFICATE" in str(error):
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
    return sum(node.url is not None for node in status.nodes)


def _end_with_parent(lifeline: Connection) -> None:
    with suppress(EOFError):
        lifeline.recv_bytes()
    os.kill(os.getpid(), signal.SIGTERM)
