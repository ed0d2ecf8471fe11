"""The httpx client of the commands, which races a host's addresses as nodes do."""

import os
import socket
import ssl
from ipaddress import ip_address
from typing import Any

import httpcore
import httpx
from httpcore._backends.sync import SyncStream

from codedcache.errors import UsageError

_KEEP_ALIVE_SECONDS = 10


class _RacingBackend(httpcore.SyncBackend):
    def connect_tcp(
        self, host: str, port: int, timeout: float | None = None, *more: Any, **options: Any
    ) -> httpcore.NetworkStream:
        if _is_address(host):
            stream = super().connect_tcp(host, port, timeout, *more, **options)
            _keep_alive(stream.get_extra_info("socket"))
            return stream
        # Loading asyncio would slow every command, and an address has nothing to race against.
        from codedcache.racing import race_blocking

        try:
            connection = race_blocking(host, port, timeout)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _keep_alive(connection)
        except TimeoutError as error:
            raise httpcore.ConnectTimeout("timed out") from error
        except (OSError, UnicodeError) as error:
            raise httpcore.ConnectError(error) from error
        return SyncStream(connection)


def trusting(url: str, ca: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """The TLS settings for calls to `url`, with the authority `ca` or else the system's."""
    if not (ca or url.startswith("https")):
        # Loading the system's authorities is slow, so a plain cluster gets a context with none.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise UsageError(f"Cannot load the TLS authority {ca}: {error}.") from None


def http_client(tls: ssl.SSLContext) -> httpx.Client:
    """A client that trusts what `tls` does, and takes no proxy from the environment."""
    transport = httpx.HTTPTransport(verify=tls, trust_env=False)
    # httpcore is made to take a backend, but httpx has no way to pass one on.
    transport._pool._network_backend = _RacingBackend()
    return httpx.Client(transport=transport, trust_env=False)


def _keep_alive(connection: socket.socket) -> None:
    """`place` may be silent for hours, and some firewalls forget an idle flow after 20 s."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    # macOS has the second name for the first.
    for name in ("TCP_KEEPIDLE", "TCP_KEEPALIVE", "TCP_KEEPINTVL"):
        if option := getattr(socket, name, None):
            connection.setsockopt(socket.IPPROTO_TCP, option, _KEEP_ALIVE_SECONDS)


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True
