"""An origin and its sites in network namespaces, each site behind a line of its own."""

import fcntl
import os
import struct
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.namespaces import ORIGIN, SITE, Namespaces
from benchmarks.processes import started

_TUNSETIFF, _TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


class Line(NamedTuple):
    """What a line does to the packets in each direction."""

    mbit: int | None = None
    round_trip: float = 0
    loss: float = 0


class Lines(Namespaces):
    """The servers' bridge is at the origin, and a pair of tap devices joins each site to it.

    `delay.c` carries the frames between the two, and a token bucket before each sets the rate.
    Until `shaped` is entered, a line has only its delay, so that caches fill quickly. Changing the
    delay would mislead the TCP connections that outlast it.
    """

    hub = ORIGIN

    def __init__(
        self, servers: Sequence[str], lines: Mapping[str, Line], uplink_mbit: int | None = None
    ) -> None:
        super().__init__(servers, list(lines))
        self.lines, self._uplink_mbit = lines, uplink_mbit
        self._taps: dict[str, tuple[int, int]] = {}
        self._carriers = ExitStack()
        self._program = Path()

    @contextmanager
    def made(self) -> Iterator[None]:
        with tempfile.TemporaryDirectory() as folder, super().made(), ExitStack() as stack:
            self._program, source = Path(folder, "delay"), Path(__file__).with_name("delay.c")
            subprocess.run(["cc", "-O2", "-o", self._program, source], check=True)
            for site in self.lines:
                near = stack.enter_context(self._tap(ORIGIN, f"to{site}"))
                self._taps[site] = near, stack.enter_context(self._tap(site, "line"))
                self._run(ORIGIN, f"ip link set to{site} master hub")
                self._run(site, f"ip address add {self.addresses[site]}/24 dev line")
            stack.callback(self._carriers.close)
            self._carry(self._unlimited())
            yield

    @contextmanager
    def shaped(self, mbits: Mapping[str, int | None] | None = None) -> Iterator[None]:
        """Give the lines and the servers' uplinks their limits for the time of the block."""
        with super().shaped(dict.fromkeys(self._servers, self._uplink_mbit) | dict(mbits or {})):
            self._carry(self.lines)
            yield
            self._carry(self._unlimited())

    def sent(self, hosts: Iterable[str], site: str = SITE) -> int:
        """The bytes that a site's line has carried to it so far, whichever hosts sent them."""
        with self.inside(ORIGIN):
            return self._counters()[f"to{site}"].sent

    def _unlimited(self) -> dict[str, Line]:
        return {site: Line(round_trip=line.round_trip) for site, line in self.lines.items()}

    def _carry(self, lines: Mapping[str, Line]) -> None:
        self._carriers.close()
        for site, line in lines.items():
            bucket = f"tbf rate {line.mbit}mbit burst 128kb latency 100ms"
            for host, device in ((ORIGIN, f"to{site}"), (site, "line")):
                queue = bucket if line.mbit else "pfifo"
                self._run(host, f"tc qdisc replace dev {device} root {queue}")
            taps, one_way = self._taps[site], round(line.round_trip / 2 * 1e6)
            command = [str(part) for part in (self._program, *taps, one_way, line.loss)]
            self._carriers.enter_context(started(command, pass_fds=taps, stdin=subprocess.PIPE))

    @contextmanager
    def _tap(self, host: str, name: str) -> Iterator[int]:
        with self.inside(host):
            descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        try:
            request = struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_HEADER)
            fcntl.ioctl(descriptor, _TUNSETIFF, request)
            # The queue is long, so that no frame is lost while the carrier waits for a processor.
            self._run(host, f"ip link set {name} txqueuelen 20000 up")
            yield descriptor
        finally:
            os.close(descriptor)
