"""The state folder of `up`: its token, its shape, and `cluster.json` while it runs."""

import fcntl
import json
import multiprocessing.connection
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from codedcache.coding.store import Store
from codedcache.disk import FORMAT, read_versioned, replacing
from codedcache.errors import ConflictError, UnavailableError
from codedcache.tokens import load_token, new_token
from codedcache_cli.local import LocalCluster
from codedcache_cli.progress import say


def run_cluster(
    folder: Path,
    shape: Mapping[str, Any],
    users: int | None,
    port: int,
    options: Mapping[str, Mapping[str, object]],
) -> None:
    """Run until a signal to stop. `options` are settings by role.

    What is not given of the shape and the users is as it was the last time.
    """
    remembered = folder / "shape.json"
    last = read_versioned(remembered) if remembered.exists() else {}
    store, users = Store(**{**last.get("store", {}), **shape}), users or int(last.get("users", 8))
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ConflictError(f"A cluster is already running in {folder}; stop it first.") from None
    listing = folder / "cluster.json"
    listing.unlink(missing_ok=True)
    cluster = LocalCluster(folder, store, users, _token(folder / "token"))
    with suppress(KeyboardInterrupt), cluster.running(port, options) as client:
        try:
            _write(remembered, {"store": asdict(store), "users": users})
            for problem in dict.fromkeys(node.problem for node in client.status().nodes):
                if problem:
                    say(problem)
            _write(listing, {"token": cluster.token, "nodes": cluster.description()})
            say(
                f"The cluster is up, with its dashboard at {cluster.nodes['coordinator'].url}/ and "
                f"its token in {folder / 'token'}. Ctrl-C stops it."
            )
            _watch(cluster, folder)
        finally:
            listing.unlink(missing_ok=True)


def _watch(cluster: LocalCluster, folder: Path) -> None:
    alive = {node.process.sentinel: node for node in cluster.nodes.values()}
    while alive:
        for sentinel in multiprocessing.connection.wait(list(alive)):
            node = alive.pop(int(str(sentinel)))
            node.process.join()
            say(f"Node {node.name} has stopped; its log is {folder / 'logs' / node.name}.log.")
    raise UnavailableError("Every node has stopped.")


def _token(path: Path) -> str:
    if not path.exists():
        with replacing(path, mode=0o600) as file:
            file.write(f"{new_token()}\n".encode())
    return load_token(None, path)


def _write(path: Path, content: Mapping[str, object]) -> None:
    with replacing(path, mode=0o600) as file:
        file.write(json.dumps({"format": FORMAT, **content}, indent=2).encode())
