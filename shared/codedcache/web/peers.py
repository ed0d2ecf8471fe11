"""Calls from one node to another, with every failure raised as one of our own errors."""

import asyncio
import resource
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Mapping
from contextlib import nullcontext
from weakref import WeakSet

from pydantic import BaseModel

from codedcache.errors import CodedCacheError
from codedcache.shortages import exhaustion
from codedcache.web.connection import Connection, OnBytes, Reply, UnservedError
from codedcache.web.settings import NodeSettings
from codedcache.web.tasks import Locks
from codedcache.web.tls import authority
from codedcache.wire.problems import error_from, unanswered
from codedcache.wire.versions import PROTOCOL, PROTOCOL_HEADER

Body = BaseModel | bytes | AsyncIterable[bytes | memoryview] | None
"""A stream needs a Content-Length among the headers. It is read only once the node asks for it,
unless a proxy keeps that from us."""
Refusal = Callable[[int, bytes, str], CodedCacheError]
"""Makes the error for a failed reply, from its status, its body and the node that was called."""

_MOST_CALLS = 1024
_EXPECTATION_FAILED = 417
_REPEATABLE = "GET", "PUT", "DELETE"
_INVITATION_SECONDS = 1
"""How long a body waits for `100 Continue` from a node that has never sent one, as curl's does."""


class Peers:
    """The connections of the node called `own` to the others.

    Short calls to one node queue once they take a quarter of this process's descriptors. The long
    ones are bounded by the open requests and the work under way.
    """

    def __init__(self, settings: NodeSettings, token: str, own: str) -> None:
        self._patience, self._own = settings.patience, own
        self._fields = {"Authorization": f"Bearer {token}", PROTOCOL_HEADER: str(PROTOCOL)}
        self._connections: WeakSet[Connection] = WeakSet()
        self._idle: dict[str, list[Connection]] = defaultdict(list)
        self._pipelines: dict[str, asyncio.Task[Connection]] = {}
        self._invitations: dict[str, float] = defaultdict(lambda: _INVITATION_SECONDS)
        """The seconds to wait for `100 Continue`. All three are by origin: a URL with no path."""
        self._closing, self._singly = set[str](), Locks()
        """The origins that have closed their last pipeline after a response."""
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = min(descriptors // 4, _MOST_CALLS) if descriptors > 0 else _MOST_CALLS
        self._turns: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(most))
        self._authority = authority(settings.tls_ca) if settings.tls_ca else None

    def close(self) -> None:
        for connection in list(self._connections):
            connection.abort()

    async def call(
        self,
        method: str,
        url: str,
        node: str,
        *,
        body: Body = None,
        headers: Mapping[str, str] | None = None,
        waits: float | None = 1,
    ) -> bytes:
        """The body of the reply to a `request`."""
        reply = await self.request(method, url, node, body=body, headers=headers, waits=waits)
        return bytes(await reply.read())

    async def request(
        self,
        method: str,
        url: str,
        node: str,
        *,
        body: Body = None,
        headers: Mapping[str, str] | None = None,
        waits: float | None = 1,
        refusal: Refusal = error_from,
    ) -> Reply:
        """A whole, successful reply. `node` may be silent for `waits` times our patience."""
        (origin, path), fields = _split(url), {**self._fields, **(headers or {})}
        stream = None
        if isinstance(body, BaseModel):
            body = body.model_dump_json().encode()
        if body is None and method in ("POST", "PUT"):
            fields["Content-Length"] = "0"
        elif isinstance(body, bytes):
            fields |= {"Content-Length": "0"} | _json_fields(body)
        elif body is not None:
            body, stream = None, body
        async with self._turns[node] if waits else nullcontext():
            while True:
                connection, reply = await self._take(origin, node), Reply()
                try:
                    seconds = waits and waits * self._patience
                    invitation = self._invitations[origin] if stream else 0
                    expect = {"Expect": "100-continue"} if invitation else {}
                    connection.send(reply, method, path, fields | expect, seconds, body or b"")
                    if stream:
                        await connection.upload(reply, stream, invitation)
                    await reply.read()
                    if invitation:
                        self._note_invitation(origin, reply)
                        if reply.status == _EXPECTATION_FAILED and not reply.uploading:
                            continue
                    return await _accepted(reply, node, refusal)
                except OSError as error:
                    # A stream has not been read yet, and so the node has done nothing.
                    if not (type(error) is UnservedError and (stream or method in _REPEATABLE)):
                        raise self._failure(node, error) from error
                finally:
                    self._give_back(origin, connection, reply)

    async def lines(
        self,
        url: str,
        node: str,
        waits: float,
        body: BaseModel | None = None,
        on_bytes: OnBytes | None = None,
    ) -> AsyncGenerator[bytes, None]:
        """The lines of a response that may last for hours. With a `body` the request is a POST."""
        (origin, path), rest = _split(url), list[bytes]()
        connection, reply = await self._take(origin, node), Reply(streamed=True, on_bytes=on_bytes)
        try:
            sent = body.model_dump_json().encode() if body else b""
            method, fields = "POST" if body else "GET", self._fields | _json_fields(sent)
            connection.send(reply, method, path, fields, waits * self._patience, sent)
            await reply.begun()
            async for chunk in await _accepted(reply, node):
                *lines, last = bytes(chunk).split(b"\n")
                for line in lines:
                    yield b"".join([*rest, line])
                    rest.clear()
                rest.append(last)
        except OSError as error:
            raise self._failure(node, error) from error
        finally:
            self._give_back(origin, connection, reply)

    async def pipelined(
        self,
        url: str,
        node: str,
        headers: Mapping[str, str],
        on_bytes: OnBytes | None = None,
        body: bytes = b"",
        refusal: Refusal = error_from,
    ) -> memoryview:
        """The body of a GET that is sent without waiting for earlier ones (RFC 9112, 9.3.2).

        With a `body` it is a PUT, which the node carries out before any request that follows.

        All of them share one connection to the node, so the bodies cross its link in the order
        asked, with no gap. On separate connections the first would arrive with the last.

        A proxy may close after each response. With requests unread, that is a reset, which can cut
        the response off. So those are sent again, and singly until a connection stays open.
        """
        (origin, path), fields = _split(url), {**self._fields, **headers, **_json_fields(body)}
        while True:
            async with self._singly.on(origin) if origin in self._closing else nullcontext():
                connection, reply = await self._pipeline(origin, node), Reply(on_bytes=on_bytes)
                try:
                    connection.send(
                        reply, "PUT" if body else "GET", path, fields, self._patience, body
                    )
                    answer = await reply.read()
                    await _accepted(reply, node, refusal)
                    return answer
                except OSError as error:
                    crowded = connection.closes and connection.sent > 1
                    if not (crowded or isinstance(error, UnservedError)):
                        raise self._failure(node, error) from error
                finally:
                    if connection.closes:
                        self._closing.add(origin)
                    elif reply.ended:
                        self._closing.discard(origin)

    def hang_up(self, urls: Iterable[str]) -> None:
        """Fail all that is pipelined to these nodes, whose connections are known to be dead."""
        for url in urls:
            task = self._pipelines.pop(_split(f"{url}/")[0], None)
            if task and task.done() and not task.exception():
                task.result().abort(TimeoutError())

    def renew(self, url: str, node: str) -> bool:
        """Replace the connection on which requests are pipelined, unless one is under way."""
        origin = _split(f"{url}/")[0]
        task = self._pipelines.get(origin)
        if not (task and task.done() and not task.exception() and task.result().idle):
            return False
        task.result().abort()
        self._pipelines[origin] = task = asyncio.create_task(self._open(origin, node))
        # If it fails, the next request tries again.
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return True

    async def _pipeline(self, origin: str, node: str) -> Connection:
        task = self._pipelines.get(origin)
        # All who wait share one attempt, so a silent node is waited out only once.
        if task is None or (task.done() and (task.exception() or task.result().closed)):
            task = self._pipelines[origin] = asyncio.create_task(self._open(origin, node))
        return task.result() if task.done() else await asyncio.shield(task)

    def _note_invitation(self, origin: str, reply: Reply) -> None:
        """Learn whether `Expect` gets through to a node.

        If it does, a late answer means a disk that hangs. The node says so within its patience, and
        waiting for that keeps the body unread for another server. If it does not, we stop asking.
        """
        if reply.invited:
            self._invitations[origin] = 2 * self._patience
        elif reply.status == _EXPECTATION_FAILED or reply.status < 300:
            self._invitations[origin] = 0

    async def _take(self, origin: str, node: str) -> Connection:
        idle = self._idle[origin]
        while idle:
            if not (connection := idle.pop()).closed:
                return connection
        return await self._open(origin, node)

    def _give_back(self, origin: str, connection: Connection, reply: Reply) -> None:
        if reply.ended:
            self._idle[origin].append(connection)
        else:
            connection.abort()

    async def _open(self, origin: str, node: str) -> Connection:
        tls = self._authority.context if self._authority else None
        try:
            connection = await Connection.open(origin, tls, self._patience)
        except OSError as error:
            raise self._failure(node, error) from error
        self._connections.add(connection)
        self._idle[origin] = [other for other in self._idle[origin] if not other.closed]
        return connection

    def _failure(self, node: str, error: OSError) -> CodedCacheError:
        return exhaustion(error, self._own) or unanswered(node, error)


async def _accepted(reply: Reply, node: str, refusal: Refusal = error_from) -> Reply:
    if reply.status >= 300:
        raise refusal(reply.status, bytes(await reply.read()), node)
    return reply


def _json_fields(body: bytes) -> dict[str, str]:
    return {"Content-Type": "application/json", "Content-Length": str(len(body))} if body else {}


def _split(url: str) -> tuple[str, str]:
    at = url.index("/", len("https://"))
    return url[:at], url[at:]
