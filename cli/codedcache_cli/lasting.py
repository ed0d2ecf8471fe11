"""The cluster of `up`, and the state folder that lets it last from one run to the next.

Beside the nodes' own folders, that holds `token`, and in `shape.json` the store, the number of
users, whether they are at a site, and the ports. While the cluster runs, `cluster.json` tells other
commands where it is.
"""

import fcntl
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from codedcache.coding.store import Store
from codedcache.disk import FORMAT, read_versioned, replacing
from codedcache.errors import ConflictError
from codedcache.tokens import load_token, new_token
from codedcache_cli.local import LocalCluster
from codedcache_cli.progress import say
from codedcache_cli.watching import Watcher


def run_cluster(
    folder: Path,
    store_options: Mapping[str, Any],
    users: int | None,
    port: int,
    options: Mapping[str, Mapping[str, object]],
    *,
    host: str = "127.0.0.1",
    restart: bool = False,
    site: bool | None = None,
) -> None:
    """Run a cluster in `folder` until a signal to stop. `options` are settings by role.

    Whatever is not given of the store's options, the users and the ports is as it was last time.
    """
    remembered = folder / "shape.json"
    last = read_versioned(remembered) if remembered.exists() else {}
    store, users = (
        Store(**{**last.get("store", {}), **store_options}),
        users or int(last.get("users", 8)),
    )
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        # The descriptor is never closed, so the lock lasts as long as the cluster's processes.
        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ConflictError(f"A cluster is already running in {folder}; stop it first.") from None
    listing = folder / "cluster.json"
    listing.unlink(missing_ok=True)
    cluster = LocalCluster(folder, store, users, _token(folder / "token"), host, last.get("ports"))
    cluster.site = bool(last.get("site")) if site is None else site

    def list_nodes() -> None:
        shape = {"store": asdict(cluster.store), "users": users, "site": cluster.site}
        _write(remembered, shape | {"ports": cluster.ports})
        _write(listing, {"token": cluster.token, "nodes": cluster.description()})

    def relist_nodes() -> None:
        # A full disk is no reason to stop the nodes.
        with suppress(OSError):
            list_nodes()

    with suppress(KeyboardInterrupt), cluster.running(port, options) as client:
        try:
            for problem in dict.fromkeys(node.problem for node in client.status().nodes):
                if problem:
                    say(problem)
            list_nodes()
            say(
                f"The cluster is up, with its dashboard at {cluster.nodes['coordinator'].url}/ and "
                f"its token in {folder / 'token'}. Ctrl-C stops it.\n"
                f"User 1 reads the library at {cluster.description()['1']['url']}/files/ with the "
                "password that `codedcache readers add NAME` prints."
            )
            Watcher(cluster, folder / "logs", restart=restart).run(client, relist_nodes)
        finally:
            listing.unlink(missing_ok=True)


def _token(path: Path) -> str:
    if not path.exists():
        with replacing(path, mode=0o600) as file:
            file.write(f"{new_token()}\n".encode())
    return load_token(None, path)


def _write(path: Path, content: Mapping[str, object]) -> None:
    with replacing(path, mode=0o600) as file:
        file.write(json.dumps({"format": FORMAT, **content}, indent=2).encode())
