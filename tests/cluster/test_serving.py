"""A node's socket: crowds of new connections, and connections that never finish a request."""

import asyncio
import itertools
import resource
import socket
import threading
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path

import pytest
from fastapi import FastAPI

from codedcache.coding.store import Store
from codedcache.web.clock import keep_time
from codedcache.web.serving import listen, serve
from codedcache.web.settings import NodeSettings
from tests.cluster.harness import eventually
from tests.trust.faults import cluster_in, paused


@asynccontextmanager
async def keeping_time(_):
    clock = asyncio.create_task(keep_time())
    yield
    clock.cancel()


@contextmanager
def serving(app, listener, **options):
    """Serve a FastAPI application as a node is served, but in a thread."""
    settings = NodeSettings(data_dir=Path(), **options)
    thread = threading.Thread(target=serve, args=(app, settings, listener))
    thread.start()
    eventually(lambda: hasattr(app.state, "start_anew"))
    try:
        yield
    finally:
        app.state.start_anew()
        thread.join()


def ask(stack, port, path):
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", port), 60))
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n".encode())
    return connection


def answer(connection):
    with connection, connection.makefile("rb") as file:
        return file.read()


def test_all_waiting_connections_are_served_on_one_turn_of_the_loop():
    app, turns, served = FastAPI(lifespan=keeping_time), itertools.count(), []

    def count_turns():
        app.state.turn = next(turns)
        asyncio.get_running_loop().call_soon(count_turns)

    @app.get("/")
    async def note():
        if not served:
            count_turns()
        served.append(app.state.turn)

    with listen("127.0.0.1", 0) as listener, ExitStack() as stack:
        crowd = [ask(stack, listener.getsockname()[1], "/") for _ in range(100)]
        with serving(app, listener):
            assert all(answer(connection).startswith(b"HTTP/1.1 200") for connection in crowd)
    assert max(served) <= 1


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("serving"), Store(1, 0)) as cluster:
        yield cluster


def test_a_crowd_beyond_the_limit_on_descriptors_waits_and_is_served(cluster):
    pid = cluster.processes["relay"].pid
    before = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (100, before[1]))
    with ExitStack() as stack:
        stack.callback(resource.prlimit, pid, resource.RLIMIT_NOFILE, before)
        with paused(cluster, "relay"):
            crowd = [ask(stack, cluster.ports["relay"], "/health/live") for _ in range(300)]
        assert all(answer(connection).startswith(b"HTTP/1.1 200") for connection in crowd)
    assert cluster.log("relay").count("few file descriptors are left") == 1
