"""Taking new connections from a node's socket, as many at a time as are waiting.

libuv, under uvloop, takes one connection on each turn of the event loop. A busy node's turn may
last 20 ms, so the last of 800 new clients would wait 16 s while open connections are served.
"""

import asyncio
import resource
import socket
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

from codedcache.shortages import EXHAUSTED
from codedcache.web.background import Background
from codedcache.web.logs import log
from codedcache.web.tls import Followed

BACKLOG = 65535
"""How many connections may wait to be taken. The kernel lowers it to its own limit."""
_REST_SECONDS = 0.1


class Acceptor:
    """Gives each connection that comes to `listener` a new `protocol`, under `tls` if that is set.

    The last quarter of the process's descriptors is for the files and calls of the requests that it
    has taken. Once the rest are in use it takes only one connection at a time, with rests between,
    which is enough for health checks. The others wait in the kernel's queue, and none is refused.
    """

    def __init__(
        self,
        listener: socket.socket,
        protocol: Callable[[], asyncio.Protocol],
        tls: Followed | None,
        handshake_seconds: float,
    ) -> None:
        self._listener, self._protocol, self._tls = listener, protocol, tls
        self._handshake_seconds, self._openings = handshake_seconds, Background()
        self._loop = asyncio.get_running_loop()
        self._rest: asyncio.TimerHandle | None = None
        self._short = False
        listener.setblocking(False)
        listener.listen(BACKLOG)
        self._watch()

    async def stop(self) -> None:
        """Take no more. The listener stays open, and its queue is left for the next acceptor."""
        if self._rest:
            self._rest.cancel()
        self._loop.remove_reader(self._listener.fileno())
        # Without a handshake an opening ends within a few turns of the loop. If it is cancelled
        # instead, uvloop drops the connection without telling the protocol that is serving it.
        await (self._openings.stop() if self._tls else self._openings.ended())

    def _watch(self) -> None:
        self._loop.add_reader(self._listener.fileno(), self._drain)

    def _drain(self) -> None:
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        for _ in range(BACKLOG):
            try:
                connection, _ = self._listener.accept()
            except BlockingIOError:
                self._short = False
                return
            except OSError as error:
                # Linux also reports here what went wrong with a connection while it was waiting.
                if error.errno not in EXHAUSTED:
                    return
                break
            self._openings.start(self._open(connection))
            # A new descriptor gets the lowest free number, so all those below it are in use.
            if limit > 0 and connection.fileno() >= limit * 3 // 4:
                break
        else:
            return
        if not self._short:
            log.warning("New connections must wait, since few file descriptors are left.")
        self._short = True
        self._loop.remove_reader(self._listener.fileno())
        self._rest = self._loop.call_later(_REST_SECONDS, self._watch)

    async def _open(self, connection: socket.socket) -> None:
        tls: dict[str, Any] = {}
        if self._tls:
            tls = {"ssl": self._tls.context, "ssl_handshake_timeout": self._handshake_seconds}
            # A limit on closing would cut off a paused reader of the last response.
            tls["ssl_shutdown_timeout"] = inf
        # A client that hangs up, or fails its handshake, knows that better than we do.
        with suppress(OSError):
            await self._loop.connect_accepted_socket(self._protocol, connection, **tls)
