"""One HTTP/1.1 connection to another node, from the caller's side.

The parser is llhttp, through httptools. The rest is ours for two reasons. aiohttp and httpx cannot
pipeline requests, which the relay needs. And here the kernel writes a body straight into the memory
that the caller gets, where they copy it twice more; docs/benchmarks.md has what that saves.

Failures are OSErrors, with TimeoutError among them. `peers.py` turns them into our own errors.
"""

import asyncio
import ssl
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import cast

import numpy as np
from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser
from yarl import URL

from codedcache.limits import MAX_HEAD_BYTES
from codedcache.racing import race
from codedcache.web.clock import Patience, awake
from codedcache.web.processor import METER
from codedcache.wire.nodes import LENGTH

_IDLE_SECONDS = 15
"""Less than servers keep an idle connection, so that one is never reused as it closes."""
_INBOX_BYTES = 16 << 10
_CHUNK_BYTES, _MOST_CHUNKS = 256 << 10, 4
"""A streamed body is read this much at a time, and only so far ahead of its reader."""
OnBytes = Callable[[int, int, int], None]


class UnservedError(ConnectionError):
    """A connection that had served other requests closed before this one's response began."""


class Reply:
    """The response to one request, as it arrives.

    A `streamed` body is read with `async for`, and any other with `read`. `on_bytes` is told the
    offset and the size of each part of the body as it comes, and the body's length if it has one.
    """

    def __init__(self, *, streamed: bool = False, on_bytes: OnBytes | None = None) -> None:
        self.streamed, self.on_bytes = streamed, on_bytes
        self.status = self.received = 0
        self.headers: dict[str, str] = {}
        """By their names in lower case."""
        self.chunks: deque[memoryview] = deque()
        self.invited = self.uploading = self.ended = False
        """Whether the server has asked for the request's body, and we have begun to read that."""
        self.error: OSError | None = None
        self.on_drained: Callable[[], None] | None = None
        self._change: asyncio.Future[None] | None = None

    async def begun(self) -> None:
        """Wait for the status and the headers."""
        while not self.status:
            await self.changed()

    async def read(self) -> memoryview:
        if self.streamed:
            return memoryview(b"".join([chunk async for chunk in self]))
        while not self.ended:
            await self.changed()
        return self.chunks[0] if len(self.chunks) == 1 else memoryview(b"".join(self.chunks))

    async def __aiter__(self) -> AsyncIterator[memoryview]:
        while self.chunks or not self.ended:
            if self.chunks:
                yield self.chunks.popleft()
                continue
            if self.on_drained:
                self.on_drained()
            await self.changed()

    async def changed(self) -> None:
        """Wait for the connection's next `wake`, or raise the reason why none will come."""
        if self.error:
            raise self.error
        self._change = asyncio.get_running_loop().create_future()
        await self._change

    def wake(self) -> None:
        if self._change and not self._change.done():
            self._change.set_result(None)


class Connection(asyncio.BufferedProtocol):
    """One connection. It sends each request at once, and gives out the responses in that order.

    It hangs up when the other node has been silent for too long, or when it has long been idle.
    """

    def __init__(self, host: str) -> None:
        self._host, self._loop = host, asyncio.get_running_loop()
        self._parser, self._inbox = HttpResponseParser(self), _memory(_INBOX_BYTES)
        self._waiting: deque[Reply] = deque()
        self._head = self._left = 0
        """The bytes parsed of the present head, and those to come of a body with a length."""
        self._room = self._inbox
        """Where the kernel is to write next."""
        self._heard, self._patience = awake(), float(_IDLE_SECONDS)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0
        self._ends_by_closing = False
        """Whether the present body has neither a length nor chunks, as a proxy's may."""
        self._served = self._full = self._paused = self.closed = False
        self.sent, self.closes = 0, False
        """The requests sent on it, and whether the latest response has said that it is the last."""

    @classmethod
    async def open(cls, origin: str, tls: ssl.SSLContext | None, seconds: float) -> "Connection":
        """Connect to a URL with no path. Without `tls`, https trusts the system's authorities."""
        try:
            url = URL(origin)
            context = (tls or _system_tls()) if url.scheme == "https" else None
            async with Patience(seconds):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: cls(url.raw_authority),
                    sock=await race(url.raw_host or "", url.port or 0),
                    ssl=context,
                    server_hostname=url.raw_host if context else None,
                )
        except ValueError as error:
            # A certificate's failure is both kinds of error.
            if isinstance(error, OSError):
                raise
            raise ConnectionError(str(error)) from error
        return connection

    @property
    def idle(self) -> bool:
        """Whether it has served a request, and has no other."""
        return self._served and not self._waiting

    def send(
        self,
        reply: Reply,
        method: str,
        path: str,
        headers: Mapping[str, str],
        patience: float | None,
        body: bytes = b"",
    ) -> None:
        """Send a request. `reply` fails if the node is ever silent for `patience` seconds."""
        fields = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
        head = f"{method} {path} HTTP/1.1\r\nHost: {self._host}\r\n{fields}\r\n"
        if not head.count("\n") == head.count("\r") == len(headers) + 3:
            raise ValueError(f"The request for {path!r} has a line break in a field.")
        if self.closed:
            raise UnservedError if self._served else ConnectionResetError
        if not self._waiting:
            self._expect(float("inf") if patience is None else patience)
        self._waiting.append(reply)
        self.sent += 1
        self._transport.write(head.encode() + body)

    async def upload(
        self, reply: Reply, body: AsyncIterable[bytes | memoryview], seconds: float
    ) -> None:
        """Send a request's body on `100 Continue` or after `seconds`, unless it is refused."""
        with suppress(TimeoutError):
            async with Patience(seconds):
                while seconds and not (reply.invited or reply.status):
                    await reply.changed()
        if reply.error:
            raise reply.error
        if not reply.status:
            reply.uploading = True
            async for chunk in body:
                if reply.status or self.closed:
                    break
                self._transport.write(chunk)
                while self._full and not reply.status:
                    await reply.changed()
            else:
                return
        await reply.read()
        # The server would take the next request for the rest of this body.
        self.abort()

    def abort(self, cause: OSError | None = None) -> None:
        """Hang up, and fail every reply that has not ended."""
        self.closed, cause = True, cause or ConnectionResetError()
        if self._timer:
            self._timer.cancel()
        self._transport.abort()
        self._room = self._inbox
        while self._waiting:
            reply = self._waiting.popleft()
            unserved = self._served and not (reply.status or reply.invited or reply.uploading)
            reply.error = UnservedError() if unserved and type(cause) is not TimeoutError else cause
            reply.wake()

    # The event loop calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._expect(_IDLE_SECONDS)

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is None and self._ends_by_closing and self._waiting:
            reply = self._waiting[0]
            # A proxy also closes if the node behind it dies, so a bundle states its own length.
            if reply.headers.get(LENGTH.lower()) in (None, str(reply.received)):
                self.on_message_complete()
        self.abort(exc if isinstance(exc, OSError) else None)

    def pause_writing(self) -> None:
        self._full = True

    def resume_writing(self) -> None:
        self._full = False
        if self._waiting:
            self._waiting[0].wake()

    def get_buffer(self, sizehint: int) -> memoryview:
        if not (self._left and self._waiting):
            self._room = self._inbox
        elif (reply := self._waiting[0]).streamed:
            self._room = _memory(min(self._left, _CHUNK_BYTES))
        else:
            self._room = reply.chunks[0][reply.received :]
        return self._room

    def buffer_updated(self, nbytes: int) -> None:
        self._heard = awake()
        METER.moved += nbytes
        if self._room is self._inbox:
            self._parse(self._inbox[:nbytes])
            return
        self._take(self._room[:nbytes])
        self._room = self._inbox
        if not self._left:
            # The parser has not seen these bytes, and still waits for them.
            self._parser = HttpResponseParser(self)
            self.on_message_complete()

    # The parser calls these. With no reply waiting they raise, and the connection is aborted.

    def on_header(self, name: bytes, value: bytes) -> None:
        self._waiting[0].headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        reply, status = self._waiting[0], self._parser.get_status_code()
        self._head, self.closes = 0, not self._parser.should_keep_alive()
        if status < 200:
            reply.invited = True
        else:
            reply.status = status
            self._left = 0 if status in (204, 304) else int(reply.headers.get("content-length", 0))
            chunked = reply.headers.get("transfer-encoding", "").lower().endswith("chunked")
            self._ends_by_closing = not (chunked or "content-length" in reply.headers)
            if self._left and not reply.streamed:
                reply.chunks.append(_memory(self._left))
        if reply.streamed or reply.invited or status >= 300:
            reply.wake()

    def on_body(self, body: bytes) -> None:
        reply = self._waiting[0]
        if self._left and not reply.streamed:
            reply.chunks[0][reply.received : reply.received + len(body)] = body
        self._take(memoryview(body))

    def on_message_complete(self) -> None:
        if not self._waiting[0].status:
            return
        reply, self._served = self._waiting.popleft(), True
        reply.ended, self._ends_by_closing = True, False
        reply.wake()
        self._resume()
        if self.closes:
            self.abort()
        elif not self._waiting:
            self._expect(_IDLE_SECONDS)

    def _parse(self, data: memoryview) -> None:
        if self._waiting and not self._waiting[0].status:
            self._head += len(data)
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade) as error:
            self.abort(ConnectionError(f"this is not the HTTP that was asked for: {error}"))
        if self._head > MAX_HEAD_BYTES:
            self.abort(ConnectionError("the response's head is too long"))

    def _take(self, part: memoryview) -> None:
        """Account for the next part of a body. That of a whole one with a length is in place."""
        reply = self._waiting[0]
        if reply.streamed or not self._left:
            reply.chunks.append(part)
        self._left = max(self._left - len(part), 0)
        if reply.on_bytes and reply.status < 300:
            reply.on_bytes(reply.received, len(part), int(reply.headers.get("content-length", 0)))
        reply.received += len(part)
        if reply.streamed:
            reply.wake()
            if len(reply.chunks) >= _MOST_CHUNKS and not self._paused:
                self._paused, reply.on_drained = True, self._resume
                self._transport.pause_reading()

    def _resume(self) -> None:
        if self._paused and not self._transport.is_closing():
            self._paused, self._heard = False, awake()
            self._transport.resume_reading()

    def _expect(self, patience: float) -> None:
        """Hang up unless the node is heard every `patience` seconds from now on."""
        self._heard, self._patience = awake(), patience
        if self._timer is None or self._heard + patience < self._timer_due:
            self._check_silence()

    def _check_silence(self) -> None:
        if self._timer:
            self._timer.cancel()
        now = awake()
        left = min((now if self._paused else self._heard) + self._patience - now, _IDLE_SECONDS)
        if left > 0:
            self._timer = self._loop.call_later(left, self._check_silence)
            self._timer_due = now + left
        else:
            self.abort(TimeoutError())


def _memory(size: int) -> memoryview:
    """Unlike a bytearray, it is not cleared first."""
    return np.empty(size, np.uint8).data


@cache
def _system_tls() -> ssl.SSLContext:
    return ssl.create_default_context()
