"""A cluster of real processes whose nodes a test can kill, restart and put proxies before."""

import gc
import multiprocessing
import os
import random
import re
import shutil
import socket
import sys
import time
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path

import httpx

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, UnavailableError
from codedcache.identity import users_in
from codedcache.scheduling.line import SiteMeter, Speeds
from codedcache.tokens import new_token, user_token
from codedcache.web.processor import METER
from codedcache.wire.nodes import users_named
from codedcache_cli.nodes import run_node
from tests.cluster.proxy import Proxy

CODEDCACHE = str(Path(sys.executable).with_name("codedcache"))

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Forking from a server that has the libraries loaded saves a second for each node.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [f"codedcache_{name}.app" for name in ("server", "coordinator", "relay", "site", "user")]
    + ["codedcache_cli.nodes", "codedcache.client", "highspy", "pytest", "tests.cluster.harness"]
    + ["anyio._backends._asyncio", "uvicorn.lifespan.on", "uvicorn.loops.auto", "uvloop"]
)


def content(name, size):
    """Bytes that depend only on the name and the size."""
    return random.Random(f"{name}/{size}").randbytes(size)


def eventually(condition, seconds=60):
    """Wait for a condition and return its value. The limit only ends a test that would hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.03)
    return value


def vanish(folder):
    """Delete a folder of a running node in one step, since the node may be writing into it."""
    gone = folder.rename(folder.with_name(f"{folder.name}.gone"))
    shutil.rmtree(gone, ignore_errors=True)


@contextmanager
def reserved_port(host="127.0.0.1"):
    """A port for a server that starts later, or starts again, and that nothing else is given.

    A socket that is bound but does not listen keeps Linux from handing its port out. Connections
    are refused as at a free port, and a server that sets SO_REUSEADDR can listen there.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((host, 0))
        yield holder.getsockname()[1]


def _alike(meter, now, measure=SiteMeter.speeds):
    """What a relay has measured, as links that are all alike and share no line."""
    speeds = measure(meter, now)
    return speeds and Speeds(speeds.usual, dict.fromkeys(speeds.uplinks, speeds.usual))


def _be_node(role, options, listener, log, enter, costs, alike):
    if enter:
        enter()
    if not costs:
        METER.report = lambda: None
    if alike:
        SiteMeter.speeds = _alike
    # Collecting would copy every page that the node shares with the fork server.
    gc.freeze()
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    try:
        run_node(role, options, listener)
    except CodedCacheError as error:
        sys.exit(str(error))


class Cluster:
    """`users` lists the user processes by name, such as ["1", "2-8"].

    Other nodes reach each node in `proxied` through `proxies[name]`. `options` are settings for
    every node, and `node_options` for single nodes by name. Upkeep is off unless its settings are
    given. With a `network`, each node is on the host of its name. With `site`, the users are served
    by a node of that name, and there is no relay. Only with `costs` do the nodes report what their
    processors cost, since the loads of reads then depend on how fast this machine is. For the same
    reason, links that no proxy or network shapes are reported as alike: on a busy machine, a server
    that waits for a processor looks like one with a slow link.
    """

    def __init__(
        self,
        folder,
        store=None,
        users=("1-4",),
        proxied=(),
        node_options=None,
        network=None,
        upkeep=None,
        site=False,
        costs=False,
        **options,
    ):
        self.folder, self.store, self.token = folder, store or Store(), new_token()
        self.roles = {"coordinator": "coordinator"} | (
            {"site": "site"} if site else {"relay": "relay"}
        )
        self.roles |= dict.fromkeys(self.store.names, "storage") | dict.fromkeys(users, "user")
        self.options, self.node_options = options, node_options or {}
        self.processes, self.ports, self.proxies = {}, {}, {}
        self._proxied, self.network, self._costs = proxied, network, costs
        self._alike = not (proxied or network or costs)
        self._upkeep = {"upkeep": "off"} if upkeep is None else upkeep
        self.client, self._reservations = None, ExitStack()

    def __enter__(self):
        (self.folder / "logs").mkdir(parents=True, exist_ok=True)
        try:
            for name in self.roles:
                self.start(name, wait=False)
            self.client = Client(self.url("coordinator"), self.token, ca=self.options.get("tls_ca"))
            for name in self.roles:
                self.wait_for(name)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in list(self.processes):
            self.kill(name)
        for proxy in self.proxies.values():
            proxy.close()
        if self.client:
            self.client.close()
        self._reservations.close()

    def port(self, name):
        """A node's port, which is kept for it until the cluster ends."""
        if name not in self.ports:
            self.ports[name] = self._reservations.enter_context(reserved_port(self._host(name)))
        return self.ports[name]

    def start(self, name, /, wait=True, **overrides):
        """Start a node, on its former port if it had one."""
        role = self.roles[name]
        with self.network.inside(name) if self.network else nullcontext():
            listener = socket.create_server((self._host(name), self.port(name)), backlog=1024)
            if name in self._proxied and name not in self.proxies:
                self.proxies[name] = Proxy(self.ports[name], self._host(name))
        secret = self.token if role in ("coordinator", "storage") else user_token(self.token)
        options = {"data_dir": self.folder / name, "token": secret, **self.options}
        if role == "coordinator":
            options |= asdict(self.store) | self._upkeep
        else:
            options |= {"name": name, "advertise": self.public(name)}
            options["coordinator"] = self.public("coordinator")
        if role == "user" and "site" in self.roles:
            options["coordinator"] = self.public("site")
        elif role == "user":
            options["relay"] = self.public("relay")
        options |= self.node_options.get(name, {}) | overrides
        with listener:
            enter = self.network and self.network.entrance(name)
            arguments = role, options, listener, self.folder / "logs" / f"{name}.log", enter
            self.processes[name] = _CONTEXT.Process(
                target=_be_node, args=(*arguments, self._costs, self._alike), daemon=True
            )
            self.processes[name].start()
        if wait:
            self.wait_for(name)

    def wait_for(self, name):
        """Wait until the node has joined and the coordinator counts it as up."""

        def up():
            assert self.processes[name].is_alive(), self.log(name)
            try:
                if name == "coordinator":
                    return self.client.status()
                ready = self.http("GET", name, "/health/ready").is_success
                listed = next(map(str, users_in(name)), name)
                status = self.client.status()
                nodes = [*status.nodes, *status.sites, *(n for s in status.sites for n in s.nodes)]
                return ready and any(n.name == listed and n.up for n in nodes)
            except (UnavailableError, httpx.TransportError):
                return False

        eventually(up)

    def at_site(self, name="site"):
        """A client of a site's own routes."""
        return Client(self.url(name), user_token(self.token))

    def kill(self, name):
        """kill -9."""
        process = self.processes.pop(name)
        process.kill()
        process.join()
        process.close()

    def url(self, name):
        scheme = "https" if "tls_cert" in self.options else "http"
        return f"{scheme}://{self._host(name)}:{self.ports[name]}"

    def http(self, method, name, path, token=None, headers=None, **options):
        """One plain HTTP request to a node, by default with the token that it accepts."""
        if token is None:
            operator = self.roles[name] in ("coordinator", "storage")
            token = self.token if operator else user_token(self.token)
        headers = ({"Authorization": f"Bearer {token}"} if token else {}) | (headers or {})
        return self.client._http.request(
            method, self.url(name) + path, headers=headers, **{"timeout": 120} | options
        )

    @contextmanager
    def reading(self, name, path, headers=None):
        """An open response of a user node, which flows only as fast as the test reads it.

        Linux may grow a connection's receive buffer to 32 MiB, and so take most of a file for a
        reader that has stopped. This connection's buffer has a fixed, small size.
        """
        small = [(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)]
        headers = {"Authorization": f"Bearer {user_token(self.token)}"} | (headers or {})
        with (
            httpx.Client(transport=httpx.HTTPTransport(socket_options=small)) as client,
            client.stream("GET", self.url(name) + path, headers=headers, timeout=120) as response,
        ):
            yield response

    def peak_memory(self, name):
        status = Path(f"/proc/{self.processes[name].pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) << 10

    def metric(self, name, node="coordinator"):
        """`name` includes any labels, and leaves out the prefix that all share."""
        text = self.http("GET", node, "/metrics").text
        return float(re.search(f"^codedcache_{re.escape(name)} (.*)", text, re.M)[1])

    def log(self, name):
        path = self.folder / "logs" / f"{name}.log"
        return path.read_text() if path.exists() else ""

    def environment(self):
        """For running the command line against this cluster."""
        return os.environ | {
            "CODEDCACHE_URL": self.url("coordinator"),
            "CODEDCACHE_TOKEN": self.token,
        }

    def put(self, sizes):
        """Store made-up files, given their sizes by name, and return their contents."""
        files = {name: content(name, size) for name, size in sizes.items()}
        for name, data in files.items():
            self.client.put(name, data)
        return files

    def empty(self):
        for file in self.client.files():
            self.client.remove(file.name)

    def user_folder(self, user):
        (name,) = (n for n, role in self.roles.items() if role == "user" and user in users_named(n))
        return self.folder / name / str(user)

    def downloaded(self, user, name):
        return (self.user_folder(user) / "downloads" / name).read_bytes()

    def _host(self, name):
        return self.network.addresses[name] if self.network else "127.0.0.1"

    def public(self, name):
        """The URL at which other nodes reach it."""
        return self.proxies[name].url if name in self.proxies else self.url(name)
