"""A trace on a running cluster: each read goes through its user's node, at its time."""

import re
import ssl
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import httpx

from codedcache.client import Client, Progress
from codedcache.errors import NotFoundError, UnavailableError
from codedcache.names import url_path
from codedcache.replay.downloads import Download, run_downloads
from codedcache.replay.results import Served
from codedcache.replay.trace import Trace
from codedcache.tokens import user_token

_PAYLOAD = re.compile(r"^codedcache_payload_bytes_total (\S+)$", re.MULTILINE)
_NAMED = 10
_SETTLING_SECONDS = 0.2
_SETTLING_TRIES = 25


@dataclass(frozen=True)
class Replayed(Served):
    """Here `sent` is the payload that each server counted at its sockets during the replay."""

    errors: Mapping[int, str]
    """Why a read failed, by its index in the trace."""


class Replay:
    """One trace and one cluster, which must have the trace's files and users.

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
        if absent := sorted({read.user for read in trace.reads} - self._users.keys()):
            raise UnavailableError(
                f"The trace needs users that are not up: {_some(list(map(str, absent)))}; "
                "start their nodes, or use --simulate."
            )

    def run(self, progress: Progress = lambda count: None) -> Replayed:
        """Takes as long as the trace does. Each file is checked against the catalogue's SHA-256."""
        queues = []
        for seconds, user, file in self._trace.reads:
            url = f"{self._users[user]}/files/{url_path(file)}?user={user}"
            queues.append([Download(seconds, url, self.files[file].sha256)])
        before = self._counters()
        ended = run_downloads(queues, user_token(self._token), tls=self._tls, progress=progress)
        after = self._settled_counters()
        return Replayed(
            [None if error else wait for ((wait, error),) in ended],
            {name: _growth(before.get(name), after.get(name)) for name in self._servers},
            {index: error for index, ((_, error),) in enumerate(ended) if error},
        )

    def _settled_counters(self) -> dict[str, int]:
        """Messages may still be on their way when the last reader ends."""
        counters = self._counters()
        for _ in range(_SETTLING_TRIES):
            time.sleep(_SETTLING_SECONDS)
            earlier, counters = counters, self._counters()
            if counters == earlier:
                break
        return counters

    def _counters(self) -> dict[str, int]:
        """The payload so far of each server that answers."""
        counters, headers = {}, {"Authorization": f"Bearer {self._token}"}
        with httpx.Client(headers=headers, verify=self._tls, trust_env=False) as http:
            for name, url in self._servers.items():
                try:
                    found = _PAYLOAD.search(http.get(f"{url}/metrics").text) if url else None
                except httpx.TransportError:
                    continue
                if found:
                    counters[name] = int(float(found[1]))
        return counters


def _growth(before: int | None, after: int | None) -> int | None:
    """A counter that fell belongs to a server that restarted."""
    return None if before is None or after is None or after < before else after - before


def _some(names: Collection[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(list(names)[:_NAMED]) + more
