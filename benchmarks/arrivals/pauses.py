"""What readers that have stopped cost their node and the other users."""

import os
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

from benchmarks.arrivals.rig import FILE_SIZE, Bench, Rig, separately, stocked
from benchmarks.usage import resident_mebibytes
from codedcache.replay.trace import Read

_PAUSED = 30
_SETTLING_SECONDS = 3


def run(bench: Bench) -> dict[str, float]:
    """A lone read beside 30 paused readers, and beside a suspended node, over one by itself."""
    names = [f"file-{number:02}" for number in range(_PAUSED + 6)]
    with stocked(bench, dict.fromkeys(names, FILE_SIZE), peers=()) as rig, ExitStack() as stack:

        def wait(user: int, label: str) -> float:
            return rig.ours(separately([Read(0, user, names.pop())]), label).mean

        alone, before = wait(1, "alone"), resident_mebibytes(rig.pids["1"])
        with rig.counting() as ahead:
            for _ in range(_PAUSED):
                stack.enter_context(_paused(rig, Read(0, 1, names.pop())))
            time.sleep(_SETTLING_SECONDS)
        grown = resident_mebibytes(rig.pids["1"]) - before
        beside_paused = wait(2, "beside paused readers")
        stack.enter_context(_paused(rig, Read(0, 3, names.pop())))
        os.kill(rig.pids["3"], signal.SIGSTOP)
        stack.callback(os.kill, rig.pids["3"], signal.SIGCONT)
        beside_suspended = wait(4, "beside a suspended node")
    return {
        "paused_reader_mib": grown / _PAUSED,
        "paused_reader_sent_mib": ahead.sent_bytes / _PAUSED / (1 << 20),
        "beside_paused": beside_paused / alone,
        "beside_suspended": beside_suspended / alone,
    }


@contextmanager
def _paused(rig: Rig, read: Read) -> Iterator[None]:
    """A reader that takes the start of the answer, and then nothing."""
    url = urlsplit(rig.url(read))
    with socket.create_connection((url.hostname, url.port or 80), timeout=60) as connection:
        fields = f"Host: {url.netloc}\r\nAuthorization: Bearer {rig.token}\r\n"
        connection.sendall(f"GET {url.path} HTTP/1.1\r\n{fields}\r\n".encode())
        if not connection.recv(1024).startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"User {read.user} did not serve {read.file}.")
        yield
