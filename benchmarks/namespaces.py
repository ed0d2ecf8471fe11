"""Network namespaces with no route out: one for each storage server, and one for the site."""

import ctypes
import os
import subprocess
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from codedcache_cli.signals import signals_held

SITE, ORIGIN = "site", "origin"
MBIT = 50
_CLONE_NEWNET = 0x40000000


class Counters(NamedTuple):
    """The bytes that have passed one network device."""

    received: int
    sent: int


class Namespaces:
    """Each server has one veth to a bridge at the site. This process moves to the site too."""

    hub = SITE
    """The host with the bridge."""

    def __init__(self, servers: Sequence[str], sites: Sequence[str] = (SITE,)) -> None:
        self._servers, self.sites = servers, sites
        hosts = [self.hub, *sites, *servers]
        self._names = {host: f"codedcache-{os.getpid()}-{host}" for host in hosts}
        self.addresses = {host: f"198.18.0.{n}" for n, host in enumerate(self._names, 1)}

    def prefix(self, host: str) -> list[str]:
        """What to put before a command to run it on a host."""
        return ["ip", "netns", "exec", self._names[host]]

    def enter(self, host: str) -> None:
        """Move this thread, and those that it starts, to a host."""
        self.entrance(host)()

    def entrance(self, host: str) -> Callable[[], None]:
        """`enter` for one host, in a form that can be handed to another process."""
        return partial(_enter_named, self._names[host])

    @contextmanager
    def inside(self, host: str) -> Iterator[None]:
        """Be on a host for the time of the block, to make sockets or threads there."""
        with Path("/proc/thread-self/ns/net").open() as before:
            self.enter(host)
            try:
                yield
            finally:
                _enter(before.fileno())

    @contextmanager
    def cut(self, host: str, others: Iterable[str]) -> Iterator[None]:
        """Lose every packet between a host and some others, with no word to either end."""
        pairs = [pair for other in others for pair in ((host, other), (other, host))]
        devices = dict.fromkeys(self._servers, "uplink") | {self.hub: "hub"}
        entries = [(a, f"{self.addresses[b]} dev {devices.get(a, 'line')}") for a, b in pairs]
        for place, entry in entries:
            self._run(place, f"ip neighbour replace {entry} lladdr 02:00:00:00:00:00 nud permanent")
        try:
            yield
        finally:
            for place, entry in entries:
                self._run(place, f"ip neighbour delete {entry}")

    @contextmanager
    def made(self) -> Iterator[None]:
        with Path("/proc/self/ns/net").open() as home:
            try:
                self._make()
                self.enter([*self.sites, self.hub][0])
                yield
            finally:
                with signals_held():
                    _enter(home.fileno())
                    for name in self._names.values():
                        subprocess.run(["ip", "netns", "delete", name], capture_output=True)

    @contextmanager
    def shaped(self, mbits: Mapping[str, int | None] | None = None) -> Iterator[None]:
        """Limit each host's uplink for the time of the block.

        `mbits` gives the hosts that differ from the rest, with None for no limit.
        """
        limits = dict.fromkeys(self._servers, MBIT) | dict(mbits or {})
        limited = {host: mbit for host, mbit in limits.items() if mbit}
        for host, mbit in limited.items():
            self.limit(host, mbit)
        yield
        for host in limited:
            self._run(host, "tc qdisc delete dev uplink root")

    def limit(self, host: str, mbit: int) -> None:
        """Set one server's uplink, within a `shaped` block."""
        bucket = f"tbf rate {mbit}mbit burst 128kb latency 50ms"
        self._run(host, f"tc qdisc replace dev uplink root {bucket}")

    def sent(self, hosts: Iterable[str], site: str = SITE) -> int:
        """The bytes that the site has had from these servers so far, by the kernel's counters."""
        counters = self._counters()
        return sum(counters[f"to{host}"].received for host in hosts)

    def _counters(self) -> dict[str, Counters]:
        """By device, on the host where this thread is."""
        lines = Path("/proc/thread-self/net/dev").read_text().replace(":", " ").splitlines()[2:]
        return {n: Counters(int(v[0]), int(v[8])) for n, *v in map(str.split, lines)}

    def _make(self) -> None:
        for host, name in self._names.items():
            subprocess.run(["ip", "netns", "add", name], check=True)
            self._run(host, "ip link set lo up")
        self._run(self.hub, "ip link add name hub up type bridge")
        self._run(self.hub, f"ip address add {self.addresses[self.hub]}/24 dev hub")
        for host in self._servers:
            peer = f"peer name uplink netns {self._names[host]}"
            self._run(self.hub, f"ip link add name to{host} master hub up type veth {peer}")
            self._run(host, f"ip address add {self.addresses[host]}/24 dev uplink")
            self._run(host, "ip link set uplink up")

    def _run(self, host: str, command: str) -> None:
        subprocess.run([*self.prefix(host), *command.split()], check=True)


def user_host(user: int) -> str:
    """The name of a user's host, where users have namespaces of their own."""
    return f"user-{user}"


def _enter_named(name: str) -> None:
    with Path("/run/netns", name).open() as namespace:
        _enter(namespace.fileno())


def _enter(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")
