"""The pipelining client, against a server that follows a script."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from codedcache.errors import NotFoundError, UnavailableError
from codedcache.web.pipeline import Pipeline


def response(body, status=200):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body)


@asynccontextmanager
async def scripted(*connections, patience=60):
    """Each connection reads so many requests, writes its bytes, and ends unless those are None."""
    script, heard, writers = list(connections), [], []

    async def serve(reader, writer):
        count, reply = script.pop(0)
        writers.append(writer)
        heard.append([await reader.readuntil(b"\r\n\r\n") for _ in range(count)])
        if reply is not None:
            writer.write(reply)
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield Pipeline(url, "A", "secret", None, patience), heard
        for writer in writers:
            writer.close()
    assert not script


async def get(pipeline, path):
    body = bytearray()
    await pipeline.get(path, body.extend)
    return bytes(body)


def get_all(pipeline, *paths):
    return asyncio.gather(*(get(pipeline, path) for path in paths), return_exceptions=True)


def paths(heard):
    return [[request.split()[1] for request in connection] for connection in heard]


async def test_requests_are_all_sent_before_any_is_answered():
    chunked = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n2\r\nyz\r\n0\r\n\r\n"
    large = bytes(range(256)) * 4000
    async with scripted((3, response(large) + response(b"") + chunked)) as (pipeline, heard):
        assert await get_all(pipeline, "/1", "/2", "/3") == [large, b"", b"xyz"]
    host = pipeline.url.removeprefix("http://")
    assert heard[0][1].decode().splitlines()[:3] == [
        "GET /2 HTTP/1.1",
        f"Host: {host}",
        "Authorization: Bearer secret",
    ]


async def test_a_refusal_arrives_as_its_error_and_spares_the_rest():
    refusal = response(b'{"error": "NotFoundError", "detail": "No such plan."}', 404)
    async with scripted((2, refusal + response(b"two"))) as (pipeline, _):
        first, second = await get_all(pipeline, "/1", "/2")
    assert (type(first), str(first), second) == (NotFoundError, "No such plan.", b"two")


async def test_a_failing_sink_and_a_cancelled_request_spare_the_rest():
    def full(_):
        tasks[1].cancel()
        raise OSError("no room")

    async with scripted((3, response(b"one") + response(b"two") + response(b"3"))) as (pipeline, _):
        requests = [pipeline.get("/1", full), get(pipeline, "/2"), get(pipeline, "/3")]
        tasks = [asyncio.create_task(request) for request in requests]
        first, second, third = await asyncio.gather(*tasks, return_exceptions=True)
    assert (str(first), type(second), third) == ("no room", asyncio.CancelledError, b"3")


async def test_a_cut_body_fails_and_what_had_not_begun_is_asked_again():
    cut = response(b"one") + response(b"two")[:-1]
    async with scripted((3, cut), (1, response(b"three"))) as (pipeline, heard):
        first, second, third = await get_all(pipeline, "/1", "/2", "/3")
    assert (first, third) == (b"one", b"three")
    assert str(second) == "Node A does not answer: the connection failed."
    assert paths(heard) == [[b"/1", b"/2", b"/3"], [b"/3"]]


async def test_a_connection_that_closed_while_idle_is_replaced():
    async with scripted((1, response(b"one")), (1, response(b"two"))) as (pipeline, _):
        assert [await get(pipeline, "/1"), await get(pipeline, "/2")] == [b"one", b"two"]


@pytest.mark.parametrize(
    ("reply", "patience", "cause"),
    [
        (b"", 60, "the connection failed"),
        (b"SSH-2.0\r\n", 60, "the connection failed"),
        (None, 0.5, "it timed out"),
    ],
)
async def test_a_server_that_serves_nothing_fails_every_request_at_once(reply, patience, cause):
    async with scripted((2, reply), patience=patience) as (pipeline, heard):
        errors = await get_all(pipeline, "/1", "/2")
    assert [str(error) for error in errors] == [f"Node A does not answer: {cause}."] * 2
    assert all(isinstance(error, UnavailableError) and error.node == "A" for error in errors)
    assert paths(heard) == [[b"/1", b"/2"]]


async def test_a_port_that_nobody_listens_on_is_unavailable():
    async with scripted() as (pipeline, _):
        pass
    with pytest.raises(UnavailableError, match="the connection failed"):
        await get(pipeline, "/1")
