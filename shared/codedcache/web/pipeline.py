"""GET requests that share one connection, and are sent without waiting (RFC 9112, section 9.3.2).

The bodies then cross the link in the order asked, with no gap between them. On separate
connections they would share the link, and the first would arrive with the last. aiohttp and httpx
cannot pipeline.
"""

import asyncio
import ssl
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser
from yarl import URL

from codedcache.wire.problems import error_from, unanswered

Sink = Callable[[bytes], object]
_MAX_ERROR_BYTES = 1 << 16


class _UnservedError(ConnectionError):
    """A connection that had served others closed before this response began."""


@dataclass
class _Exchange:
    sink: Sink
    ended: asyncio.Future[None]
    status: int = 0
    refusal: bytearray = field(default_factory=bytearray)

    def end(self, error: Exception | None = None) -> None:
        if self.ended.done():
            return
        if error:
            self.ended.set_exception(error)
        else:
            self.ended.set_result(None)


class Pipeline:
    """It connects when asked, and hangs up after `patience` seconds of silence."""

    def __init__(
        self, url: str, node: str, token: str, tls: ssl.SSLContext | None, patience: float
    ) -> None:
        self.url = url
        self._node, self._token, self._tls, self._patience = node, token, tls, patience
        self._opening: asyncio.Task[_Connection] | None = None

    async def get(self, path: str, sink: Sink, headers: Mapping[str, str] | None = None) -> None:
        """Give `sink` the body as it arrives. What `sink` raises fails this request alone."""
        fields = "".join(f"{name}: {value}\r\n" for name, value in (headers or {}).items())
        while True:
            connection = await self._connection()
            with suppress(_UnservedError):
                return await connection.get(path, fields, sink)

    async def _connection(self) -> "_Connection":
        """All who wait share one attempt, so a silent server is waited out only once."""
        task = self._opening
        if task is None or (task.done() and (task.exception() or task.result().closed)):
            task = self._opening = asyncio.create_task(self._open())
        return await asyncio.shield(task)

    async def _open(self) -> "_Connection":
        try:
            url = URL(self.url)
            fields = f"Host: {url.raw_authority}\r\nAuthorization: Bearer {self._token}\r\n"
            tls = (self._tls or True) if url.scheme == "https" else None
            async with asyncio.timeout(self._patience):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Connection(self._node, fields, self._patience),
                    url.raw_host or "",
                    url.port or 0,
                    ssl=tls,
                )
        except (OSError, ValueError) as error:
            raise unanswered(self._node, error) from error
        return connection


class _Connection(asyncio.Protocol):
    def __init__(self, node: str, fields: str, patience: float) -> None:
        self._node, self._fields, self._patience = node, fields, patience
        self._loop, self._parser = asyncio.get_running_loop(), HttpResponseParser(self)
        self._waiting: deque[_Exchange] = deque()
        self._heard = self._loop.time()
        self._served = self.closed = False

    async def get(self, path: str, fields: str, sink: Sink) -> None:
        if self.closed:
            raise self._failure(None, ConnectionResetError())
        if not self._waiting:
            self._heard = self._loop.time()
        exchange = _Exchange(sink, self._loop.create_future())
        self._waiting.append(exchange)
        self._transport.write(f"GET {path} HTTP/1.1\r\n{self._fields}{fields}\r\n".encode())
        await exchange.ended

    def abort(self, cause: Exception) -> None:
        self.closed = True
        self._watch.cancel()
        self._transport.abort()
        while self._waiting:
            exchange = self._waiting.popleft()
            exchange.end(self._failure(exchange, cause))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._watch = self._loop.call_later(self._patience, self._check_silence)

    def connection_lost(self, exc: Exception | None) -> None:
        self.abort(exc or ConnectionResetError())

    def data_received(self, data: bytes) -> None:
        self._heard = self._loop.time()
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade) as error:
            # This is also how a response that nobody asked for ends.
            self.abort(error)

    def on_headers_complete(self) -> None:
        self._waiting[0].status = self._parser.get_status_code()

    def on_body(self, body: bytes) -> None:
        exchange = self._waiting[0]
        if exchange.status != 200:
            exchange.refusal += body[: _MAX_ERROR_BYTES - len(exchange.refusal)]
        elif not exchange.ended.done():
            try:
                exchange.sink(body)
            except Exception as error:
                exchange.end(error)

    def on_message_complete(self) -> None:
        exchange, self._served = self._waiting.popleft(), True
        if exchange.status == 200:
            exchange.end()
        else:
            exchange.end(error_from(exchange.status, bytes(exchange.refusal), self._node))

    def _check_silence(self) -> None:
        left = self._heard + self._patience - self._loop.time()
        if left > 0:
            self._watch = self._loop.call_later(left, self._check_silence)
        else:
            self.abort(TimeoutError())

    def _failure(self, exchange: _Exchange | None, cause: Exception) -> Exception:
        begun = exchange is not None and exchange.status != 0
        if self._served and not begun and isinstance(cause, ConnectionError):
            return _UnservedError()
        failure = unanswered(self._node, cause)
        failure.__cause__ = cause
        return failure
