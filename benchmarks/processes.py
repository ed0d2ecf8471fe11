"""The processes that a benchmark starts: a cluster's nodes, nginx and curl."""

import hashlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.forking import forked_node
from benchmarks.namespaces import SITE, Namespaces, user_host
from codedcache import Client, Store
from codedcache.tokens import new_token, user_token
from codedcache.wire.api import DeliveryReport
from codedcache_cli.delivering import wait_for_nodes
from codedcache_cli.samples import sample_files, write_samples
from codedcache_cli.signals import signals_held

_NGINX = """
daemon off; master_process off; pid {folder}/nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off; sendfile on; tcp_nopush on;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{ listen {address}:80; root {root}; }}
}}
"""


@contextmanager
def started(command: Sequence[str], **options: object) -> Iterator["subprocess.Popen[bytes]"]:
    process = None
    try:
        with signals_held():
            process = subprocess.Popen(command, start_new_session=True, **options)  # type: ignore[call-overload]
        yield process
    finally:
        if process and process.returncode is None:
            with signals_held():
                # Its group also holds what a shell has started.
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                if process.stdin:
                    process.stdin.close()


def make_library(folder: Path, count: int, size: int) -> dict[str, Path]:
    files = sample_files(folder, count)
    write_samples(files, size, 0)
    return files


@dataclass
class Cluster:
    client: Client
    folder: Path
    token: str
    pids: dict[str, int]

    def deliver(
        self, requests: Mapping[int, str], scheme: str = "auto"
    ) -> tuple[float, DeliveryReport]:
        """The seconds from the call until its answer, which comes after the last verification."""
        for downloads in self.folder.glob("*/*/downloads"):
            shutil.rmtree(downloads)
        os.sync()
        began = time.perf_counter()
        report = self.client.deliver(requests, scheme=scheme)
        seconds = time.perf_counter() - began
        for user in report.users.values():
            if user.error or user.retries:
                raise RuntimeError(f"User {user.user}: {user.error or user.retries}")
        return seconds, report


@contextmanager
def cluster(
    network: Namespaces,
    folder: Path,
    store: Store,
    users: int,
    options: Mapping[str, Mapping[str, object]] | None = None,
    *,
    forking: bool = False,
) -> Iterator[Cluster]:
    """One process for each node: in its own namespace if it has one, and otherwise at the site.

    Behind a line, each site runs `serve site` and has so many `users`.
    `options` has further settings by role, such as {"relay": {"spool": "90MB"}}.
    """
    token = new_token()
    coordinator = f"http://{network.addresses[network.hub]}:8000"
    member = {"coordinator": coordinator, "token": user_token(token)}
    nodes: dict[str, tuple[str, str, dict[str, object]]] = {
        "coordinator": (
            "coordinator",
            network.hub,
            # These benchmarks measure a given placement. `life` measures learning.
            {"port": 8000, "token": token, "learn": "off", **asdict(store)},
        ),
    }
    for name in store.names:
        nodes[name] = "storage", name, {"name": name, **member, "token": token}
    for site in network.sites:
        served_by, prefix = (
            f"http://{network.addresses[site]}:8001",
            "" if site == SITE else f"{site}-",
        )
        if network.hub == SITE:
            nodes["relay"], way = ("relay", site, {"port": 8001, **member}), "relay"
        else:
            nodes[site], way = ("site", site, {"port": 8001, "name": site, **member}), "coordinator"
        for user in range(1, users + 1):
            host = user_host(user) if user_host(user) in network.addresses else site
            nodes[f"{prefix}{user}"] = "user", host, {"name": user, **member, way: served_by}
    folder.mkdir()
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder)
        start, log, pids = forked_node if forking else _new_node, folder / "nodes.log", {}
        for name, (role, host, settings) in nodes.items():
            settings |= {"host": network.addresses[host], "data_dir": folder / name}
            settings |= (options or {}).get(role, {})
            variables = {f"CODEDCACHE_{k.upper()}": str(v) for k, v in settings.items()}
            pids[name] = stack.enter_context(start(network, host, role, variables, log))
        client = stack.enter_context(Client(coordinator, token))
        wait_for_nodes(client, users)
        _wait_for_sites(client, users * len(network.sites) if network.hub != SITE else 0)
        yield Cluster(client, folder, token, pids)


def _wait_for_sites(client: Client, users: int) -> None:
    for _ in range(600):
        if sum(node.up for site in client.status().sites for node in site.nodes) == users:
            return
        time.sleep(0.1)
    raise RuntimeError("The sites' users did not all join.")


@contextmanager
def _new_node(
    network: Namespaces, host: str, role: str, variables: Mapping[str, str], log: Path
) -> Iterator[int]:
    command = [*network.prefix(host), sys.executable, "-m", "codedcache_cli", "serve", role]
    with log.open("ab") as file, started(command, env=os.environ | variables, stderr=file) as node:
        yield node.pid


@contextmanager
def nginx(network: Namespaces, hosts: Sequence[str], root: Path, scratch: Path) -> Iterator[None]:
    with ExitStack() as stack:
        for host in hosts:
            folder, address = scratch / f"nginx-{host}", network.addresses[host]
            folder.mkdir(exist_ok=True)
            config = folder / "nginx.conf"
            config.write_text(_NGINX.format(folder=folder, address=address, root=root))
            command = [*network.prefix(host), "nginx", "-e", "stderr", "-c", str(config)]
            stack.enter_context(started(command))
            wait_for_port(address, 80)
        yield


def wait_for_port(address: str, port: int) -> None:
    for _ in range(200):
        with socket.socket() as probe:
            if probe.connect_ex((address, port)) == 0:
                return
        time.sleep(0.05)
    raise RuntimeError(f"Nothing listens at {address}:{port}.")


def curl(wanted: Sequence[tuple[str, Path]], scratch: Path, *, hashing: bool = False) -> float:
    """The seconds that one curl for each (address, file) takes, all at once."""
    targets = [scratch / f"curl-{number}" for number in range(len(wanted))]
    os.sync()
    with ExitStack() as stack:
        began, running = time.perf_counter(), []
        for (address, file), target in zip(wanted, targets, strict=True):
            script = 'curl -fsS --noproxy "*" -m 600 "$0"'
            script += ' | tee "$1" | sha256sum' if hashing else ' -o "$1"'
            command = ["sh", "-c", script, f"http://{address}/{file.name}", str(target)]
            running.append(stack.enter_context(started(command, stdout=subprocess.DEVNULL)))
        for process in running:
            process.wait()
        seconds = time.perf_counter() - began
    for (_, file), target in zip(wanted, targets, strict=True):
        if hashlib.sha1(target.read_bytes()).digest() != hashlib.sha1(file.read_bytes()).digest():
            raise RuntimeError(f"curl did not get {file.name}.")
        target.unlink()
    return seconds
