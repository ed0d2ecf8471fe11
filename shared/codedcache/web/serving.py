"""Running a service on a socket, with every byte that it writes counted."""

import asyncio
import errno
import signal
import socket
import time
from collections.abc import Sequence
from functools import partial
from ipaddress import ip_address
from types import FrameType
from typing import Any, cast

import uvicorn
from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from starlette.types import Scope
from yarl import URL

from codedcache.errors import ConflictError, UsageError
from codedcache.limits import MAX_HEAD_BYTES
from codedcache.web.accepting import BACKLOG, Acceptor
from codedcache.web.app import Service
from codedcache.web.callers import WATCH_SECONDS
from codedcache.web.logs import log
from codedcache.web.processor import METER
from codedcache.web.settings import NodeSettings
from codedcache.web.stalls import HEAD, WatchedProtocol, set_option, watch
from codedcache.web.tls import certificate


class Gathered:
    """A response's body that lies in several places. The kernel gathers them, so we copy none."""

    def __init__(self, parts: Sequence[memoryview], size: int) -> None:
        self.parts, self._size = parts, size

    def __len__(self) -> int:
        return self._size


class _CountingTransport:
    """A connection's transport, which counts the bytes that are written to it."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self.written, self.is_closing = 0, transport.is_closing
        self.joining = False
        """Set by `join_head` for the next write."""
        self._held: list[bytes] = []

    def write(self, data: bytes | Gathered) -> None:
        # Of pipelined requests, uvicorn tells only the last that the client has gone.
        if self._transport.is_closing():
            return
        self.written += len(data)
        METER.moved += len(data)
        if self.joining:
            self._held, self.joining = [cast(bytes, data)], False
        elif self._held or isinstance(data, Gathered):
            held, self._held = self._held, []
            self._transport.writelines([*held, *getattr(data, "parts", [data])])
        else:
            self._transport.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class _Protocol(WatchedProtocol):
    """uvicorn's HTTP/1.1, which here also counts bytes, bounds a head and declines upgrades."""

    _head: int | None = None
    """The bytes that have come for a request whose headers have not ended."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        counting = _CountingTransport(transport)
        self.app_state = {**self.app_state, "transport": counting}
        super().connection_made(cast(asyncio.Transport, counting))

    def on_message_begin(self) -> None:
        self._head = 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head = None
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def data_received(self, data: bytes) -> None:
        METER.moved += len(data)
        # The parser would buffer a head of any size, before any token is checked.
        if self._head is not None:
            self._head += len(data)
        while data and not self.transport.is_closing():
            data = self._parse(data)
        if (self._head or 0) > MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"The headers are longer than {MAX_HEAD_BYTES:,} bytes.")

    def _parse(self, data: bytes) -> bytes:
        """Returns what is still to be parsed.

        The parser skips the body of a request that offers an upgrade, as `curl --http2` does. So a
        new parser is given the same request without the offer.
        """
        try:
            self.parser.feed_data(data)
        except HttpParserError:
            self.send_400_response("This is not a valid HTTP request.")
        except HttpParserUpgrade as upgrade:
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            if method == b"CONNECT":
                self.send_400_response("This is not a proxy.")
                return b""
            lines = [b"%s %s HTTP/%s" % (method, self.url, version)]
            lines += [b"%s: %s" % field for field in self.headers if field[0] != b"upgrade"]
            self.parser = HttpRequestParser(self)
            return b"\r\n".join([*lines, b"", data[upgrade.args[0] :]])
        return b""


def bytes_written(scope: Scope) -> int:
    """What has been written to this request's connection so far, before any TLS."""
    return int(scope["state"]["transport"].written)


def join_head(scope: Scope) -> None:
    """Have a response's head go out with its body, which must follow at once.

    Sent alone, it would cost one more packet, and wake the client once more.
    """
    scope["state"]["transport"].joining = True


def mark_endless(scope: Scope) -> None:
    """Say that a response has no end, so that a node that is stopping does not wait for one."""
    scope["state"]["endless"] = True


def limit_unsent(scope: Scope, size: int) -> None:
    """Have the kernel queue only this much for a request's client, so that its pace shows.

    Each send then also waits until the kernel has all of the one before.
    """
    set_option(scope, socket.IPPROTO_TCP, getattr(socket, "TCP_NOTSENT_LOWAT", -1), size)
    if not (transport := scope["state"]["transport"]).is_closing():
        transport.set_write_buffer_limits(high=1, low=0)


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
        return socket.create_server(
            (host, port), family=family, backlog=BACKLOG, dualstack_ipv6=both
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise ConflictError(
                f"Port {port} on {host} is in use; stop what is using it or choose another --port."
            ) from None
        raise UsageError(f"Cannot listen on {host}:{port}: {error.strerror}.") from None


def own_url(settings: NodeSettings, listener: socket.socket) -> str:
    """The URL of a node's socket. A wildcard in it is spelt 0.0.0.0 or ::, however it was given."""
    address, port = listener.getsockname()[:2]
    host = address if ip_address(address).is_unspecified else settings.host
    return str(URL.build(scheme="https" if settings.tls_cert else "http", host=host, port=port))


class _Server(uvicorn.Server):
    """uvicorn's server, with our own acceptor in place of the event loop's, and a grace period."""

    def __init__(
        self, config: uvicorn.Config, listener: socket.socket, settings: NodeSettings
    ) -> None:
        super().__init__(config)
        self._listener, self._patience = listener, settings.patience
        self._grace, self._terminated = settings.grace, False
        if settings.tls_key and not settings.tls_cert:
            raise UsageError("--tls-key was given without --tls-cert; give both.")
        self._tls = certificate(settings.tls_cert, settings.tls_key) if settings.tls_cert else None

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        protocol = partial(_Protocol, self.config, self.server_state, self.lifespan.state)
        self._acceptor = Acceptor(self._listener, protocol, self._tls, HEAD * self._patience)
        self._watch = asyncio.create_task(watch(self.server_state.connections, self._patience))

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._terminated |= sig == signal.SIGTERM and not self.should_exit
        super().handle_exit(sig, frame)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        if self._terminated and self._grace:
            await self._drain()
        self._watch.cancel()
        await self._acceptor.stop()
        for connection in list(self.server_state.connections):
            cycle = getattr(connection, "cycle", None)
            if cycle and cycle.scope["state"].get("endless"):
                connection.transport.abort()
        await super().shutdown()

    async def _drain(self) -> None:
        """Let the service finish its work, until the grace period ends or a SIGINT comes."""
        log.info("Stopping, within %g s.", self._grace)
        work = asyncio.create_task(cast(Service, self.config.app).drain())
        deadline = time.monotonic() + self._grace
        while not (work.done() or self.force_exit or time.monotonic() > deadline):
            await asyncio.wait([work], timeout=WATCH_SECONDS)
        if work.cancel():
            log.warning("Stopping with work still in hand.")


def serve(app: Service, settings: NodeSettings, listener: socket.socket) -> bool:
    """Serve until SIGINT or SIGTERM, or until `app.state.start_anew()`, which returns True here.

    The listener stays open, so that calls wait for the next application.
    """
    config = uvicorn.Config(
        app,
        http=_Protocol,
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_graceful_shutdown=1,
    )
    server, anew = _Server(config, listener, settings), False

    def start_anew() -> None:
        nonlocal anew
        server.should_exit = anew = True

    app.state.start_anew = start_anew
    server.run()
    return anew
