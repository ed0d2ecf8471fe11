"""Hanging up on clients that never finish a request, and on no others.

Only time for which we wait on the client counts. A request that is being worked on, a body that
we have stopped reading, and a response that its reader has not taken yet may all last for ever.

    the client owes      for how long                  counted from
    a handshake, a head  `HEAD` times our patience     its start, so a trickle does not help
    a body               `_BODY` times our patience    its latest bytes
    a refused body       as a head                     the refusal
    nothing              `_IDLE_SECONDS`               the last response
"""

import asyncio
import fcntl
import socket
import termios
from collections.abc import Collection
from contextlib import suppress
from typing import Literal

from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from codedcache.errors import UsageError
from codedcache.web.clock import awake
from codedcache.wire.problems import Problem

HEAD, _BODY = 2, 8
"""A head comes in one piece, whereas a body may wait for a slow disk or a pipe."""
_IDLE_SECONDS = 75
"""Longer than clients keep an idle connection, so that they never reuse one as it closes."""
_TIMED_OUT = (
    b"HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-type: application/json\r\n"
    b"content-length: %d\r\n\r\n%s"
)


class WatchedProtocol(HttpToolsProtocol):
    """uvicorn's HTTP/1.1, which also knows what its client owes, and since when."""

    _owed: Literal["head", "body", None] = "head"
    _since: float

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._since = awake()
        super().connection_made(transport)

    def on_message_begin(self) -> None:
        self._owed, self._since = "head", awake()
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._owed, self._since = "body", awake()
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if not self.cycle.response_complete:
            self._since = awake()
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._owed = None
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self._since = awake()
        super().on_response_complete()

    def timeout_keep_alive_handler(self) -> None:
        """uvicorn's own timer is no use, since any byte stops it for good."""

    def check(self, now: float, patience: float) -> None:
        """Hang up if the client is overdue."""
        closing = self.transport.is_closing()
        serving = bool(self.cycle and not self.cycle.response_complete and not closing)
        if serving and not self._awaits_body():
            self._since = now
            return
        limit = HEAD * patience if self._owed or closing else _IDLE_SECONDS
        if now - self._since < (_BODY * patience if serving else limit):
            return
        if self._undelivered():
            self._since = now
        elif closing:
            # TLS is waiting for a farewell that does not come.
            self.transport.abort()
        else:
            if serving and not self.cycle.response_started:
                error = UsageError(f"The upload stalled for {_BODY * patience:g} s; send it again.")
                body = Problem.of(error).model_dump_json().encode()
                self.transport.write(_TIMED_OUT % (len(body), body))
            self.transport.close()

    def _awaits_body(self) -> bool:
        held_up = self.flow.read_paused or self.pipeline or self.cycle.waiting_for_100_continue
        return self._owed == "body" and not (held_up or "may_pause" in self.scope["state"])

    def _undelivered(self) -> bool:
        """Whether the client has yet to take any of our bytes.

        TLS does not report what it has passed on to the transport below it, so the kernel is asked.
        """
        with suppress(OSError, ValueError, AttributeError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            if any(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))):
                return True
        return self.transport.get_write_buffer_size() > 0


async def watch(connections: Collection[object], patience: float) -> None:
    """Keep checking a server's connections. One sweep costs less than a timer for each request."""
    while True:
        await asyncio.sleep(patience / 4)
        now = awake()
        for connection in list(connections):
            if isinstance(connection, WatchedProtocol):
                connection.check(now, patience)


def allow_pauses(scope: Scope) -> None:
    """Wait for this request's body for as long as the machine that sends it lives.

    This is for a body that another node passes on in large parts, from a client that it watches.
    """
    scope["state"]["may_pause"] = True
    set_option(scope, socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)


def set_option(scope: Scope, level: int, option: int, value: int) -> None:
    """Set an option of a request's socket, unless the system lacks it or the client has gone."""
    with suppress(OSError, ValueError, AttributeError):
        scope["state"]["transport"].get_extra_info("socket").setsockopt(level, option, value)
