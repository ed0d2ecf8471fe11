"""A node's socket: crowds of new connections, and connections that never finish a request."""

import asyncio
import itertools
import resource
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial
from pathlib import Path

import pytest
import trustme
from fastapi import FastAPI, Request, Response

from codedcache.coding.store import Store
from codedcache.web.clock import keep_time
from codedcache.web.serving import listen, serve
from codedcache.web.settings import NodeSettings
from tests.cluster.harness import content, eventually
from tests.trust.faults import cluster_in, paused

PATIENCE = 0.4
LONG = 10 * PATIENCE
"""Longer than any client may keep a node waiting."""
LARGE = bytes(8 << 20)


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


@pytest.fixture(scope="module", params=["plain", pytest.param("TLS", marks=pytest.mark.extra)])
def connect(request, tmp_path_factory):
    """Connects to an application with little patience, and sends it some bytes."""
    app, options, tls = FastAPI(lifespan=keeping_time), {}, None

    @app.put("/")
    async def take(request: Request, wait: float = 0):
        await asyncio.sleep(wait)
        return len(await request.body())

    @app.get("/")
    async def give(wait: float = 0):
        await asyncio.sleep(wait)
        return Response(LARGE)

    if request.param == "TLS":
        authority, tls = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(tls)
        options["tls_cert"] = path = tmp_path_factory.mktemp("tls") / "pair"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(path)

    def connect(data, *, handshake=True):
        connection = socket.create_connection(listener.getsockname(), 20)
        if tls and handshake:
            connection = tls.wrap_socket(connection, server_hostname="127.0.0.1")
        connection.sendall(data)
        return connection

    with listen("127.0.0.1", 0) as listener, serving(app, listener, patience=PATIENCE, **options):
        yield connect


def head(method, size=0, path="/", more="Connection: close\r\n"):
    return f"{method} {path} HTTP/1.1\r\nHost: x\r\nContent-Length: {size}\r\n{more}\r\n".encode()


def test_a_connection_that_never_finishes_a_request_is_closed(connect):
    silent = [connect(b"", handshake=False), connect(b""), connect(b"GET / HTTP/1.1\r\nHo")]
    second = connect(head("PUT", more="") + b"GET / HT")
    body = connect(head("PUT", 9) + b"half")
    assert [answer(connection) for connection in silent] == [b""] * 3
    assert answer(second).startswith(b"HTTP/1.1 200")
    refusal = answer(body)
    assert refusal.startswith(b"HTTP/1.1 408")
    assert b"The upload stalled" in refusal


@pytest.mark.parametrize(
    "start",
    [b"GET / HTTP/1.1\r\nEndless: ", head("PUT", 9999, "/absent", more="")],
    ids=["head", "refused body"],
)
def test_a_trickle_does_not_keep_a_connection_open(connect, start):
    with connect(start) as connection, suppress(ConnectionError, ssl.SSLError):
        for _ in range(300):
            connection.sendall(b"x")
            time.sleep(PATIENCE / 5)
        pytest.fail("It is still open.")


@pytest.mark.extra
def test_slow_uploads_slow_answers_and_paused_readers_are_left_alone(connect):
    def slow_upload():
        connection = connect(head("PUT", 30))
        for _ in range(30):
            time.sleep(LONG / 30)
            connection.sendall(b"x")
        return answer(connection).endswith(b"\r\n30")

    def upload_that_is_held_up():
        connection = connect(head("PUT", len(LARGE), f"/?wait={LONG}") + LARGE)
        return answer(connection).endswith(b"\r\n%d" % len(LARGE))

    def upload_that_is_invited_late():
        fields = "Expect: 100-continue\r\nConnection: close\r\n"
        connection = connect(head("PUT", 1, f"/?wait={LONG}", fields))
        assert connection.recv(99).startswith(b"HTTP/1.1 100")
        connection.sendall(b"x")
        return answer(connection).endswith(b"\r\n1")

    def read(request, pause=0):
        connection = connect(request)
        time.sleep(pause)
        return answer(connection).endswith(LARGE)

    clients = [slow_upload, upload_that_is_held_up, upload_that_is_invited_late]
    clients += [partial(read, head("GET", path=f"/?wait={LONG}")), partial(read, head("GET"), LONG)]
    clients += [partial(read, head("GET", more="") + b"GET / HT", LONG)]
    with ThreadPoolExecutor(len(clients)) as pool:
        assert list(pool.map(lambda client: client(), clients)) == [True] * len(clients)


@pytest.mark.extra
def test_a_server_waits_for_an_upload_that_trickles_in_to_the_coordinator(cluster):
    data = content("slow", 30)

    def trickle():
        for at in range(len(data)):
            time.sleep(0.2)
            yield data[at : at + 1]

    cluster.kill("A")
    cluster.start("A", patience=0.5)
    length = {"Content-Length": str(len(data))}
    response = cluster.http("PUT", "coordinator", "/v1/files/a", headers=length, content=trickle())
    assert response.is_success, response.text
