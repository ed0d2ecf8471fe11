"""Running a service on a socket, with every byte that it writes counted."""

import asyncio
import errno
import socket
import ssl
from contextlib import suppress
from typing import Any, cast

import uvicorn
from fastapi import FastAPI
from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from codedcache.errors import ConflictError, UsageError
from codedcache.limits import MAX_HEAD_BYTES
from codedcache.web.settings import NodeSettings

_KEEP_ALIVE_SECONDS = 75
"""Longer than clients keep an idle connection, so that they never reuse one as it closes."""


class _CountingTransport:
    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self.written = 0

    def write(self, data: bytes) -> None:
        # Of pipelined requests, uvicorn tells only the last that the client has gone.
        if not self._transport.is_closing():
            self.written += len(data)
            self._transport.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class _CountingProtocol(HttpToolsProtocol):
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
        super().on_headers_complete()

    def data_received(self, data: bytes) -> None:
        # The parser would buffer a head of any size, before any token is checked.
        if self._head is not None:
            self._head += len(data)
        super().data_received(data)
        if (self._head or 0) > MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"The headers are longer than {MAX_HEAD_BYTES:,} bytes.")


def bytes_written(scope: Scope) -> int:
    """What has been written to this request's connection so far, before any TLS."""
    return int(scope["state"]["transport"].written)


def limit_unsent(scope: Scope, size: int) -> None:
    """Have the kernel queue only this much for a request's client, so that its pace shows."""
    with suppress(OSError, AttributeError):
        connection = scope["state"]["transport"].get_extra_info("socket")
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, size)


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise ConflictError(
                f"Port {port} on {host} is in use; stop what is using it or choose another --port."
            ) from None
        raise UsageError(f"Cannot listen on {host}:{port}: {error.strerror}.") from None


def own_url(settings: NodeSettings, port: int) -> str:
    """This node's URL. A wildcard address is no use to others, so it becomes the host's name."""
    host = socket.gethostname() if settings.host in ("0.0.0.0", "::", "") else settings.host
    scheme = "https" if settings.tls_cert else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def serve(app: FastAPI, settings: NodeSettings, listener: socket.socket) -> None:
    """Serve until SIGINT or SIGTERM."""
    config = uvicorn.Config(
        app,
        http=_CountingProtocol,
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=1,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    try:
        config.load()
    except (OSError, ssl.SSLError) as error:
        raise UsageError(f"Cannot load the TLS certificate and key: {error}.") from None
    uvicorn.Server(config).run([listener])
