"""Starting a node by forking a process that has the libraries loaded, as `codedcache up` does.

It saves two seconds for each node. The nodes share memory, so it is not for measuring that.
"""

import gc
import multiprocessing
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from benchmarks.namespaces import Namespaces
from codedcache_cli.nodes import run_node
from codedcache_cli.signals import signals_held

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [f"codedcache_{name}.app" for name in ("server", "coordinator", "relay", "site", "user")]
    + ["benchmarks.forking", "highspy", "uvloop"]
)


@contextmanager
def forked_node(
    network: Namespaces, host: str, role: str, variables: Mapping[str, str], log: Path
) -> Iterator[int]:
    """Run a node on `host`, with its settings in these variables. Yields its process id."""
    # BLAS's threads would not survive a fork.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    node = _CONTEXT.Process(target=_be_node, args=(network.entrance(host), role, variables, log))
    try:
        node.start()
        yield node.pid
    finally:
        if node.pid:
            with signals_held():
                node.kill()
                node.join()


def _be_node(enter: Callable[[], None], role: str, variables: Mapping[str, str], log: Path) -> None:
    # Collecting would copy every page that the node shares with the others.
    gc.freeze()
    enter()
    os.environ.update(variables)
    with log.open("ab") as file:
        os.dup2(file.fileno(), 2)
    run_node(role, {})
