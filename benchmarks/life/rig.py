"""One life of a cluster on this machine: an origin, a site and its users, all on loopback."""

import random
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.timing import wait_until
from codedcache import Client, Store
from codedcache.replay.downloads import Download, run_downloads
from codedcache.replay.model import Setting, simulate_trace
from codedcache.replay.trace import Trace
from codedcache.scheduling.turns import Turns
from codedcache.tokens import new_token, user_token
from codedcache_cli.local import LocalCluster

_SPOOL_SHARE = 0.05
_HEARTBEAT = 0.25


class Sent(NamedTuple):
    """The payload that the servers counted towards the site, and how much of it was for fills."""

    total: int
    fills: int


@dataclass(frozen=True)
class Life:
    """A trace, and the share of its library for which each user has disk."""

    trace: Trace
    disk_share: float
    keep: int = 0
    """This comes out of each user's disk, and its cache has the rest."""
    share: bool = False
    coded: bool = True

    @property
    def disk(self) -> int:
        return int(self.disk_share * sum(self.trace.sizes.values()))

    @property
    def spool(self) -> int:
        return int(_SPOOL_SHARE * sum(self.trace.sizes.values()))

    @property
    def read_bytes(self) -> int:
        return sum(self.trace.sizes[read.file] for read in self.trace.reads)

    def simulated(self) -> int:
        """What `replay --simulate` says that the servers send."""
        setting = Setting(
            cache=f"{self.disk - self.keep}B",
            favour="traffic",
            spool=self.spool,
            keep=self.keep,
            share="unlimited" if self.share else None,
        )
        return simulate_trace(self.trace, setting).codedcache.sent_bytes

    def run(self) -> Sent:
        user = {"cache": self.disk - self.keep, "keep": self.keep}
        settings: dict[str, dict[str, object]] = {
            # Loopback has no line for the site to find, so it is told to plan for bytes.
            "coordinator": {"favour": "traffic"},
            "storage": {"heartbeat": _HEARTBEAT},
            "site": {"spool": self.spool, "heartbeat": _HEARTBEAT},
            "user": user | {"share": "unlimited" if self.share else "off"},
        }
        with ExitStack() as stack:
            if not self.coded:
                # The nodes are forked, so the site's scheduler sends every read alone.
                stack.enter_context(patch.object(Turns, "_prefers_plain", lambda *_: True))
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="codedcache-")))
            cluster = LocalCluster(folder, Store(), self.trace.users, new_token())
            cluster.site = True
            client = stack.enter_context(cluster.running(settings=settings))
            site = stack.enter_context(client.site("site"))
            self._read(cluster, site, self._store(client, site))
            time.sleep(4 * _HEARTBEAT)
            counted = client.traffic(86_400)
        return Sent(counted.sent_bytes + counted.fill_bytes, counted.fill_bytes)

    def _store(self, client: Client, site: Client) -> dict[str, str]:
        """Returns each file's SHA-256."""
        sizes, chance = self.trace.sizes, random.Random(0)
        names = sorted(sizes, key=lambda name: (-sizes[name], name))
        digests = {name: client.put(name, chance.randbytes(sizes[name])).sha256 for name in names}
        wait_until(lambda: site.status().files == len(sizes))
        return digests

    def _read(self, cluster: LocalCluster, site: Client, digests: dict[str, str]) -> None:
        """The time between two reads is skipped, but for what the fills need of it."""
        nodes, token = cluster.description(), user_token(cluster.token)
        for _, reads in groupby(self.trace.reads, lambda read: read.seconds):
            queues = [
                [Download(0, f"{nodes[str(user)]['url']}/files/{file}?user={user}", digests[file])]
                for _, user, file in reads
            ]
            for ((_, error),) in run_downloads(queues, token):
                if error:
                    raise RuntimeError(error)
            wait_until(lambda: not site.status().activity)
