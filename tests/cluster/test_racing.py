"""A host whose first address never answers, as when IPv6 is silently dropped."""

import asyncio
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from codedcache.client import Client
from codedcache.errors import UnavailableError
from codedcache.tokens import new_token
from codedcache.web.peers import Peers
from codedcache.web.settings import NodeSettings

HOST = "two-addresses.test"


@pytest.fixture
def silent():
    """The address of a listener whose queue is full, so that Linux drops what is sent to it."""
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        with suppress(TimeoutError):
            for _ in range(8):
                stack.enter_context(socket.create_connection(listener.getsockname(), 0.1))
            pytest.skip("this system does not drop connections to a full queue")
        yield listener.getsockname()


@pytest.fixture
async def working():
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n[]")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()


def resolve_to(monkeypatch, *addresses):
    found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", address) for address in addresses]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)


async def test_a_node_reaches_the_second_address(monkeypatch, silent, working):
    resolve_to(monkeypatch, silent, working)
    peers = Peers(NodeSettings(data_dir=Path(), patience=20), "secret", "relay")
    assert await peers.call("GET", f"http://{HOST}/", "A") == b"[]"
    peers.close()
    await asyncio.sleep(0)


async def test_a_command_does_not_wait_out_each_address_in_turn(monkeypatch, silent, working):
    resolve_to(monkeypatch, *[silent] * 3, working)
    real, blocking = socket.socket.connect, []

    def connect(connection, address):
        blocking.append(connection.getblocking())
        real(connection, address)

    monkeypatch.setattr(socket.socket, "connect", connect)
    with Client(f"http://{HOST}", new_token()) as client:
        assert await asyncio.to_thread(client.deliveries) == []
    assert blocking == [False] * 4


async def test_a_command_says_that_no_address_took_it_even_under_a_running_loop(monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        resolve_to(monkeypatch, *[unused.getsockname()] * 2)
        with (
            Client(f"http://{HOST}", new_token()) as client,
            pytest.raises(UnavailableError, match=f"coordinator at http://{HOST} failed"),
        ):
            client.status()
