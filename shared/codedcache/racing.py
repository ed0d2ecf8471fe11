"""Connecting to a host that has several addresses, some of which may never answer (RFC 8305).

The addresses are tried in the resolver's order, with the families taking turns. Each has a short
start on the next, and the first to connect wins. Nodes call `race`, and commands `race_blocking`.
"""

import asyncio
import socket
from concurrent.futures import Future
from threading import Thread

from aiohappyeyeballs import start_connection

_START_SECONDS = 0.25
"""The RFC's Connection Attempt Delay."""


async def race(host: str, port: int) -> socket.socket:
    """A connected socket that does not block. The caller sets the limit on time."""
    found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
    try:
        return await start_connection(found, happy_eyeballs_delay=_START_SECONDS)
    except RuntimeError as error:
        # This is how uvloop reports some failures of a socket.
        raise ConnectionError(str(error)) from error


def race_blocking(host: str, port: int, seconds: float | None) -> socket.socket:
    """`race` for code that blocks. It runs in a thread, since a notebook's has a running loop."""
    winner: Future[socket.socket] = Future()

    def run() -> None:
        try:
            winner.set_result(asyncio.run(asyncio.wait_for(race(host, port), seconds)))
        except Exception as error:
            winner.set_exception(error)

    thread = Thread(target=run, daemon=True)
    thread.start()
    # The caller may fork next, which is safe only with no other thread.
    thread.join()
    return winner.result()
