"""A trace on a running cluster: each read goes through its user's node, at its time."""

import re
import ssl
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import httpx

from codedcache.client import Client, Progress
from codedcache.errors import NotFoundError, UnavailableError
from codedcache.names import url_path
from codedcache.replay.downloads import Download, run_downloads
from codedcache.replay.results import Served
from codedcache.replay.trace import Trace
from codedcache.tokens import user_token
from codedcache.transport import http_client

_PAYLOAD = re.compile(r"^codedcache_payload_bytes_total (\S+)$", re.MULTILINE)
_INTERNAL = re.compile(r"^codedcache_internal_bytes_total (\S+)$", re.MULTILINE)
_FILLED = re.compile(r"^codedcache_filled_bytes_total (\S+)$", re.MULTILINE)
_NAMED = 10
"""The most files or users that an error lists."""
_SETTLING_SECONDS = 0.2
"""The counters are taken as final once they have stood still for this long."""
_SETTLING_TRIES = 25


@dataclass(frozen=True)
class Replayed(Served):
    """What a trace cost on a real cluster, and which of its reads failed.

    `sent` is the payload that each server counted at its sockets during the replay.
    """

    errors: Mapping[int, str]
    """Why a read failed, by its index in the trace."""


class Replay:
    """A trace that is ready to run on a cluster. Making one checks that its files and users exist.

    `token` is the operator's, since the storage servers show their counters to no other.
    """

    def __init__(self, client: Client, token: str, trace: Trace, ca: str | None = None) -> None:
        self._token, self._trace = token, trace
        self._tls = ssl.create_default_context(cafile=ca)
        self.files = {file.name: file for file in client.files()}
        if lacking := [repr(file) for file in trace.files if file not in self.files]:
            raise NotFoundError(
                f"The cluster lacks files that the trace reads: {_some(lacking)}; "
                "store them with `codedcache put`, or use --simulate."
            )
        nodes = client.status().nodes
        self._servers = {node.name: node.url for node in nodes if node.role == "storage"}
        self._users = {int(n.name): n.url for n in nodes if n.role == "user" and n.up}
        # A node has one counter for all its users, so it is listed once, under the first of them.
        first = {n.url: n.name for n in reversed(nodes) if n.share and n.up}
        self._neighbours = {name: url for url, name in reversed(first.items())}
        if absent := sorted({read.user for read in trace.reads} - self._users.keys()):
            raise UnavailableError(
                f"The trace needs users that are not up: {_some(list(map(str, absent)))}; "
                "start their nodes, or use --simulate."
            )

    def run(self, progress: Progress = lambda count: None) -> Replayed:
        """Make each read at its time, and check what it gets against the catalogue's SHA-256.

        This takes at least as long as the trace does.
        """
        queues = []
        for seconds, user, file in self._trace.reads:
            url = f"{self._users[user]}/files/{url_path(file)}?user={user}"
            queues.append([Download(seconds, url, self.files[file].sha256)])
        before = self._counters()
        ended = run_downloads(queues, user_token(self._token), tls=self._tls, progress=progress)
        after = self._settled_counters()

        def grown(mark: str) -> int:
            return sum(
                _growth(before.get(j + mark), after.get(j + mark)) or 0 for j in self._servers
            )

        return Replayed(
            [None if error else wait for ((wait, error),) in ended],
            {name: _growth(before.get(name), after.get(name)) for name in self._servers},
            {index: error for index, ((_, error),) in enumerate(ended) if error},
            shared={name: _growth(before.get(name), after.get(name)) for name in self._neighbours},
            internal=grown("+"),
            filled=grown("*"),
        )

    def _settled_counters(self) -> dict[str, int]:
        """The counters once they stand still, since messages may outlast the last reader."""
        counters = self._counters()
        for _ in range(_SETTLING_TRIES):
            time.sleep(_SETTLING_SECONDS)
            earlier, counters = counters, self._counters()
            if counters == earlier:
                break
        return counters

    def _counters(self) -> dict[str, int]:
        """The payload so far of each sender that answers.

        Under "A+" is what A sent to be summed, and under "A*" what it sent for fills.
        """
        counters = {}
        with http_client(self._tls) as http:
            for name, url in (self._servers | self._neighbours).items():
                token = self._token if name in self._servers else user_token(self._token)
                get = partial(http.get, headers={"Authorization": f"Bearer {token}"})
                try:
                    metrics = get(f"{url}/metrics").text if url else ""
                except httpx.TransportError:
                    continue
                for key, pattern in (
                    (name, _PAYLOAD),
                    (f"{name}+", _INTERNAL),
                    (f"{name}*", _FILLED),
                ):
                    if found := pattern.search(metrics):
                        counters[key] = int(float(found[1]))
        return counters


def _growth(before: int | None, after: int | None) -> int | None:
    """How much a counter grew; None if it was not read, or fell because its node restarted."""
    return None if before is None or after is None or after < before else after - before


def _some(names: Collection[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(list(names)[:_NAMED]) + more
