"""Debian's docker-registry, by itself or as a pull-through cache."""

import json
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.processes import started, wait_for_port


@contextmanager
def docker_registry(
    folder: Path, address: str, port: int, *, upstream: str = "", prefix: Sequence[str] = ()
) -> Iterator[str]:
    """Yields its host and port. It starts empty. `prefix` runs it on another host."""
    storage = {
        "filesystem": {"rootdirectory": str(folder)},
        "cache": {"blobdescriptor": "inmemory"},
    }
    settings = {"version": "0.1", "storage": storage, "http": {"addr": f"{address}:{port}"}}
    settings |= {"proxy": {"remoteurl": f"http://{upstream}"}} if upstream else {}
    folder.mkdir()
    (config := folder / "config.yml").write_text(json.dumps(settings))
    command = [*prefix, "docker-registry", "serve", str(config)]
    with (folder / "log").open("wb") as log, started(command, stdout=log, stderr=subprocess.STDOUT):
        wait_for_port(address, port)
        yield f"{address}:{port}"
