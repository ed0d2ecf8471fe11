"""The nodes' HTTP client, against a server that follows a script."""

import asyncio
import gc
import weakref
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from codedcache.errors import DiskFullError, NotFoundError, UnavailableError
from codedcache.web.clock import Patience
from codedcache.web.peers import Peers
from codedcache.web.settings import NodeSettings

LARGE = bytes(range(256)) * 4000


class Link(NamedTuple):
    peers: Peers
    url: str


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

    async with served(serve, patience) as link:
        yield link, heard
        for writer in writers:
            writer.close()
    assert not script


@asynccontextmanager
async def served(serve, patience=60):
    peers = Peers(NodeSettings(data_dir=Path(), patience=patience), "secret", "relay")
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield Link(peers, f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        peers.close()
        await asyncio.sleep(0.01)


@asynccontextmanager
async def answering(*replies):
    """Any connection gets the next reply for each head, and is closed at a None."""
    script, heard = list(replies), []

    async def serve(reader, writer):
        heard.append(own := [])
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while head := await reader.readuntil(b"\r\n\r\n"):
                own.append(head)
                if (reply := script.pop(0)) is None:
                    break
                writer.write(reply)
        writer.close()

    async with served(serve) as link:
        yield link, heard
    assert not script


async def get(link, path, on_bytes=lambda offset, size, length: None):
    return bytes(await link.peers.pipelined(link.url + path, "A", {}, on_bytes))


def get_all(pipeline, *paths):
    return asyncio.gather(*(get(pipeline, path) for path in paths), return_exceptions=True)


def paths(heard):
    return [[request.split()[1] for request in connection] for connection in heard]


async def test_requests_are_all_sent_before_any_is_answered():
    chunked = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n2\r\nyz\r\n0\r\n\r\n"
    async with scripted((3, response(LARGE) + response(b"") + chunked)) as (pipeline, heard):
        assert await get_all(pipeline, "/1", "/2", "/3") == [LARGE, b"", b"xyz"]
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


async def test_a_cancelled_request_spares_the_rest():
    def cancel(offset, size, length):
        tasks[1].cancel()

    async with scripted((3, response(b"one") + response(LARGE) + response(b"3"))) as (pipeline, _):
        requests = [get(pipeline, "/1", cancel), get(pipeline, "/2"), get(pipeline, "/3")]
        tasks = [asyncio.create_task(request) for request in requests]
        first, second, third = await asyncio.gather(*tasks, return_exceptions=True)
    assert (first, type(second), third) == (b"one", asyncio.CancelledError, b"3")


async def test_a_proxy_that_closes_after_each_response_gets_one_request_at_a_time():
    """Closing on requests that it has not read is a reset, which cuts off the response."""
    head = b"HTTP/1.1 200 OK\r\nConnection: close\r\nCodedcache-Length: 3\r\n\r\n"
    alone = [(1, head + body) for body in (b"one", b"two", b"333", b"444", b"555")]
    async with scripted((3, head + b"o"), *alone) as (pipeline, heard):
        assert await get_all(pipeline, "/1", "/2", "/3") == [b"one", b"two", b"333"]
        assert await get_all(pipeline, "/4", "/5") == [b"444", b"555"]
    assert paths(heard)[1:] == [[b"/1"], [b"/2"], [b"/3"], [b"/4"], [b"/5"]]


async def test_requests_are_pipelined_again_once_a_connection_stays_open():
    closing = b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\none"
    script = (1, closing), (1, response(b"two")), (2, response(b"3") + response(b"4"))
    async with scripted(*script) as (pipeline, _):
        assert [await get(pipeline, "/1"), await get(pipeline, "/2")] == [b"one", b"two"]
        assert await get_all(pipeline, "/3", "/4") == [b"3", b"4"]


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
        (b"HTTP/1.1 200 OK\r\n" + b"Endless: head\r\n" * 9000, 60, "the connection failed"),
        (None, 0.5, "it timed out"),
    ],
    ids=["closed", "not HTTP", "endless head", "silent"],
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


async def test_calls_take_turns_on_one_connection_whatever_their_bodies_size():
    bodies = [LARGE[:size] for size in (0, 1, 16_300, 16_384, 70_000, len(LARGE), 5)]
    empty = b"HTTP/1.1 204 No Content\r\n\r\n"
    async with answering(*map(response, bodies), empty) as ((peers, url), heard):
        for body in [*bodies, b""]:
            assert await peers.call("GET", url + "/", "A") == body
    assert len(heard) == 1


async def test_a_get_is_asked_again_if_its_connection_closes_and_a_post_is_not():
    async with answering(response(b"1"), None, response(b"2"), None) as ((peers, url), heard):
        assert [await peers.call("GET", f"{url}/{n}", "A") for n in (1, 2)] == [b"1", b"2"]
        with pytest.raises(UnavailableError, match="the connection failed"):
            await peers.call("POST", url + "/3", "A")
    assert paths(heard) == [[b"/1", b"/2"], [b"/2", b"/3"]]


async def test_a_refused_upload_is_not_read_and_its_connection_is_not_used_again():
    async def body():
        pytest.fail("The body was read.")
        yield b""

    full = response(b'{"error": "DiskFullError", "detail": "Full."}', 507)
    async with answering(full, response(b"next")) as ((peers, url), heard):
        with pytest.raises(DiskFullError):
            await peers.call("POST", url + "/1", "A", body=body(), headers={"Content-Length": "9"})
        assert await peers.call("GET", url + "/2", "A") == b"next"
    assert paths(heard) == [[b"/1"], [b"/2"]]


async def test_an_upload_goes_no_faster_than_the_server_takes_it():
    count, sent, sent_while_stalled = 64, [], []

    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        await asyncio.sleep(0.2)
        sent_while_stalled.extend(sent)
        whole = [await reader.readexactly(len(LARGE)) == LARGE for _ in range(count)]
        writer.write(response(b"%d" % sum(whole)))
        writer.close()

    async def body():
        for number in range(count):
            sent.append(number)
            yield LARGE

    async with served(serve) as (peers, url):
        length = {"Content-Length": str(count * len(LARGE))}
        assert await peers.call("POST", url + "/", "A", body=body(), headers=length) == b"64"
    assert len(sent_while_stalled) < count / 2


async def test_lines_come_whole_however_they_are_cut_and_a_cut_feed_fails():
    chunks = [b"on", b"e\n\ntw", *[b"o"] * 9, b"\nthr"]
    feed = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
    feed += b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    async with scripted((1, feed)) as ((peers, url), _):
        lines = peers.lines(url + "/", "A", 1)
        assert [await anext(lines) for _ in range(3)] == [b"one", b"", b"tw" + b"o" * 9]
        with pytest.raises(UnavailableError, match="the connection failed"):
            await anext(lines)


async def test_a_line_break_cannot_add_a_header():
    async with answering() as ((peers, url), heard):
        with pytest.raises(ValueError, match="line break"):
            await peers.call("GET", url + "/", "A", headers={"Name": "a\nOther: b"})
    assert not any(heard)


async def test_a_body_is_freed_without_the_garbage_collector():
    async def fetch():
        async with Patience(60):
            return await (await peers.request("GET", url + "/", "A")).read()

    gc.disable()
    try:
        async with answering(response(LARGE)) as ((peers, url), _):
            memory = weakref.ref((await asyncio.create_task(fetch())).obj)
            await asyncio.sleep(0)
            assert memory() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("body", [b"", b"x", LARGE], ids=len)
async def test_a_body_may_end_by_closing(body):
    closing = b"HTTP/1.0 200 OK\r\n\r\n" + body
    async with scripted((1, closing), (2, closing), (1, closing)) as (link, _):
        assert await link.peers.call("GET", link.url + "/", "A") == body
        assert await get_all(link, "/1", "/2") == [body, body]


async def test_a_feed_may_end_by_closing_while_its_reader_rests():
    lines = [b"%d" % number * 50_000 for number in range(9)]
    async with scripted((1, b"HTTP/1.1 200 OK\r\n\r\n" + b"\n".join([*lines, b""]))) as (link, _):
        feed = link.peers.lines(link.url + "/", "A", 1)
        assert [await asyncio.sleep(0.01, line) async for line in feed] == lines


async def test_a_bundle_that_a_proxy_cuts_short_by_closing_fails():
    head = b"HTTP/1.1 200 OK\r\nCodedcache-Length: 5\r\n\r\n"
    async with scripted((1, head + b"whole"), (1, head + b"cut")) as (link, _):
        assert await get(link, "/1") == b"whole"
        with pytest.raises(UnavailableError, match="the connection failed"):
            await get(link, "/2")


@pytest.mark.parametrize("refusing", [False, True])
async def test_uploads_pass_a_proxy_that_ignores_or_refuses_the_expectation(refusing):
    expecting = []

    async def serve(reader, writer):
        expecting.append(b"Expect" in await reader.readuntil(b"\r\n\r\n"))
        refused = refusing and expecting[-1]
        reply = response(b"", 417) if refused else response(await reader.readexactly(4))
        writer.write(reply.replace(b"\r\n", b"\r\nConnection: close\r\n", 1))
        writer.close()

    async def body():
        yield b"body"

    async with served(serve) as (peers, url), asyncio.timeout(30):
        for _ in range(2):
            options = {"body": body(), "headers": {"Content-Length": "4"}, "waits": None}
            assert await peers.call("POST", url + "/", "A", **options) == b"body"
    assert expecting == [True, False] + [False] * refusing


@pytest.mark.extra
async def test_a_node_that_has_invited_before_is_given_time_to_refuse():
    read = []

    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        writer.write(response(await reader.readexactly(1)))
        await reader.readuntil(b"\r\n\r\n")
        await asyncio.sleep(1.5)
        writer.write(response(b'{"error": "DiskFullError", "detail": "Full."}', 507))
        writer.close()

    async def body(byte):
        read.append(byte)
        yield byte

    async with served(serve) as (peers, url):
        length = {"Content-Length": "1"}
        await peers.call("POST", url + "/", "A", body=body(b"1"), headers=length)
        with pytest.raises(DiskFullError):
            await peers.call("POST", url + "/", "A", body=body(b"2"), headers=length)
    assert read == [b"1"]


async def test_an_idle_connection_is_renewed_and_one_in_use_is_not():
    async with answering(response(b"one"), response(LARGE), response(b"3")) as (link, heard):
        assert not link.peers.renew(link.url, "A")
        assert await get(link, "/1") == b"one"
        renewed = []

        def renew(offset, size, length):
            if offset + size < length:
                renewed.append(link.peers.renew(link.url, "A"))

        assert await get(link, "/2", renew) == LARGE
        assert set(renewed) == {False}
        assert link.peers.renew(link.url, "A")
        assert await get(link, "/3") == b"3"
    assert paths(heard) == [[b"/1", b"/2"], [b"/3"]]
