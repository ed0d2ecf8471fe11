"""Telling systemd how a node is doing, as sd_notify(3) describes."""

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import suppress

_REPORT_SECONDS = 1


async def keep_notifying(unready: Callable[[], str | None]) -> None:
    """Say that the node has started and still runs, and what it waits for, if systemd listens.

    It counts as started once it answers, even if it cannot work yet. Otherwise a machine that
    boots while its line is down would wait for the line.
    """
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        while True:
            # A line break in another node's error would begin another assignment.
            status = " ".join((unready() or "Ready.").split())
            with suppress(OSError):
                sender.sendto(f"READY=1\nWATCHDOG=1\nSTATUS={status}".encode(), address)
            await asyncio.sleep(_REPORT_SECONDS)
