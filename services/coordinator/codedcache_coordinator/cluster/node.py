"""What is known of one node, and finding out where it answers.

A *probe* asks for /health/live, and succeeds only if the answer has the boot that the heartbeats
have. So another process that has taken over the address is not mistaken for the node.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from codedcache.errors import CodedCacheError
from codedcache.web.clock import Patience
from codedcache.web.peers import Peers
from codedcache.web.tasks import all_or_none
from codedcache.wire.nodes import BOOT, STOPPING, Heartbeat
from codedcache.wire.problems import tls_fault


class Probe(NamedTuple):
    answers: bool | None
    """Whether this very process answers at the URL; None if that cannot be told in time."""
    tls_fault: str | None = None


@dataclass
class Node:
    """One process: its last heartbeat, and whether it answers calls."""

    heartbeat: Heartbeat
    names: list[str]
    """Its names in the register. A process with several users has each of their numbers."""
    url: str
    seen: float
    """When it was last heard, on the clock that stands still while the coordinator does."""
    refusal: str | None = None
    silent: bool = False
    """A call to a server failed, and no probe has succeeded since; or a user's feed has closed."""
    reached: bool = False
    """Whether it has ever answered at `url`."""
    probing: bool = False
    tls_fault: str | None = None
    """Set if TLS was the reason why the last probe failed."""
    uploads: int = 0
    """How many new shards it is being sent, or holds for a change that has yet to be committed."""

    @contextmanager
    def uploading(self) -> Iterator[None]:
        """Keep a server up although it is stopping, since the parities are made from its shard."""
        self.uploads += 1
        try:
            yield
        finally:
            self.uploads -= 1

    @property
    def problem(self) -> str | None:
        """Why it cannot be used, although its heartbeats come."""
        if self.refusal:
            return self.refusal
        if self.silent:
            return self.misconfiguration or "It does not answer."
        if self.heartbeat.role == "storage" and self.heartbeat.stopping and not self.uploads:
            return STOPPING
        # A user whose disk hangs can still be served without its cache.
        hangs = self.heartbeat.role == "storage" and not self.heartbeat.readable
        return self.heartbeat.trouble if hangs else None

    @property
    def misconfiguration(self) -> str | None:
        """Why it is silent, if that is for its operator to put right and will not pass."""
        called = self.heartbeat.role == "storage" and self.silent
        return self.unreached if called and (self.tls_fault or not self.reached) else None

    @property
    def wants_probe(self) -> bool:
        """Whether it must be reachable, as a server or a neighbour, and is not known to be."""
        beat = self.heartbeat
        return self.silent if beat.role == "storage" else bool(beat.share) and not self.reached

    @property
    def unreached(self) -> str:
        """The message for a node that has never answered a probe, or with which TLS fails."""
        if self.tls_fault:
            return f"The coordinator cannot reach node {self.heartbeat.name} {self.tls_fault}."
        return (
            f"The coordinator cannot reach node {self.heartbeat.name} at "
            f"{' or '.join(self.heartbeat.urls)}; check its --host, or give it --advertise."
        )

    async def locate(self, peers: Peers, seconds: float) -> bool:
        """Take the first of its URLs at which this very process answers, if there is one."""
        urls = self.heartbeat.urls
        probes = await all_or_none(self.probe(peers, url, seconds) for url in urls)
        found = dict(zip(urls, probes, strict=True))
        if url := next((url for url in urls if found[url].answers), None):
            self.url, self.reached, self.tls_fault = url, True, None
            return True
        faults = (f"at {url}: {found[url].tls_fault}" for url in urls if found[url].tls_fault)
        self.tls_fault = next(faults, None)
        return False

    async def probe(self, peers: Peers, url: str, seconds: float) -> Probe:
        # Whatever has the address may be a stranger, so it is sent no token.
        anonymous, live = {"Authorization": ""}, f"{url}/health/live"
        try:
            async with Patience(seconds):
                reply = await peers.request("GET", live, url, headers=anonymous, waits=None)
            return Probe(reply.headers.get(BOOT.lower()) == self.heartbeat.boot)
        except TimeoutError:
            return Probe(None)
        except CodedCacheError as error:
            return Probe(False if error.node == url else None, tls_fault(error))
