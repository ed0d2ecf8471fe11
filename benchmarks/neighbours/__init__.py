"""Users that share, each in a network namespace of its own, beside libtorrent.

There are 4+2 servers on 50 Mbit/s uplinks, and eight users at t = 2 who read different files of
24 MiB. Our readers are plain HTTP clients on the users' own hosts. A time runs until the last file
is complete and verified.
"""

import importlib.util
import os
import statistics
import sys
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Barrier

from xxhash import xxh3_64, xxh3_64_hexdigest

from benchmarks.namespaces import Namespaces, user_host
from benchmarks.neighbours.swarm import TUNINGS, Swarm
from benchmarks.processes import Cluster, cluster, make_library
from codedcache import Store, UsageError
from codedcache.replay.downloads import Download, run_downloads
from codedcache.tokens import user_token

_STORE, _USERS, _T, _SIZE = Store(), range(1, 9), 2, 24 << 20
_SLOW_MBIT = 10
_USER_HOSTS = [user_host(user) for user in _USERS]
HOSTS = [*_STORE.names, *_USER_HOSTS]
AT_LEAST = {"lan_vs_libtorrent": 0.8, "slow_vs_no_sharing": 1.3, "slow_vs_libtorrent": 1.7}
AT_MOST = {"lan_server_share": 0.02}


@dataclass(frozen=True)
class _Timing:
    """Medians over the repeats. `share` is the servers' bytes over the bytes read."""

    seconds: float
    share: float


def lan(repeats: int, network: Namespaces, scratch: Path) -> dict[str, float]:
    """The users' links are not shaped, and they share without limit."""
    bench = _Bench(repeats, network, scratch, None)
    together, lone = bench.ours("unlimited")
    peer, lone_peer = bench.libtorrent(len(_USERS)), bench.libtorrent(1)
    return {
        "lan_server_share": max(together.share, lone.share),
        "lan_vs_libtorrent": peer.seconds / together.seconds,
        "lan_seconds": together.seconds,
        "lan_libtorrent_seconds": peer.seconds,
        "lan_libtorrent_server_share": peer.share,
        "lan_lone_vs_libtorrent": lone_peer.seconds / lone.seconds,
        "lan_lone_seconds": lone.seconds,
    }


def slow(repeats: int, network: Namespaces, scratch: Path) -> dict[str, float]:
    """The users' uplinks carry 10 Mbit/s, and they share at that rate."""
    bench = _Bench(repeats, network, scratch, _SLOW_MBIT)
    (together, lone), (unshared, lone_unshared) = map(bench.ours, (f"{_SLOW_MBIT}Mbit", "off"))
    peer, lone_peer = bench.libtorrent(len(_USERS)), bench.libtorrent(1)
    return {
        "slow_vs_no_sharing": unshared.seconds / together.seconds,
        "slow_vs_libtorrent": peer.seconds / together.seconds,
        "slow_seconds": together.seconds,
        "slow_no_sharing_seconds": unshared.seconds,
        "slow_libtorrent_seconds": peer.seconds,
        "slow_server_share": together.share,
        "slow_libtorrent_server_share": peer.share,
        "slow_lone_vs_no_sharing": lone_unshared.seconds / lone.seconds,
        "slow_lone_vs_libtorrent": lone_peer.seconds / lone.seconds,
    }


class _Bench:
    """`mbit` is the users' uplinks, if those are shaped. No file is read twice from one cluster."""

    def __init__(self, repeats: int, network: Namespaces, scratch: Path, mbit: int | None) -> None:
        if not importlib.util.find_spec("libtorrent"):
            raise UsageError("This benchmark needs libtorrent; run it with `make bench`.")
        self._repeats, self._network, self._scratch, self._mbit = repeats, network, scratch, mbit
        count = len(_USERS) * (repeats + 1) + -(-repeats // 4) * 4
        self._files = list(make_library(scratch / "library", count, _SIZE).values())

    def ours(self, share: str) -> tuple[_Timing, _Timing]:
        """For all the users together, and for a lone reader."""
        options, unread = {"user": {"share": share}}, iter(self._files)
        place = self._network, self._scratch / "cluster", _STORE, len(_USERS)
        with cluster(*place, options, forking=True) as running:
            for file in self._files:
                running.client.put(file.name, file)
            if missed := running.client.place(t=_T).missed:
                raise RuntimeError(f"Some caches were not filled: {missed}")
            with self._shaped():
                # The relay has yet to measure the shaped links.
                self._read(running, {user: next(unread) for user in _USERS})
                timings = [
                    [
                        self._read(running, {user: next(unread) for user in users})
                        for _ in range(self._repeats)
                    ]
                    for users in (_USERS, _USERS[:1])
                ]
            reports = running.client.deliveries()
            if retries := [
                why for r in reports for user in r.users.values() for why in user.retries
            ]:
                raise RuntimeError(f"A read was tried again: {retries[0]}")
        return _median(f"share {share}", timings[0]), _median(f"share {share}, alone", timings[1])

    def libtorrent(self, readers: int) -> _Timing:
        """With the quickest of its tunings."""
        files = {file: _STORE.names[n % 4] for n, file in enumerate(self._files[: len(_USERS)])}
        swarm = Swarm(self._network, files, _USER_HOSTS, _T, self._scratch / "swarm")
        wanted, timings = dict(zip(_USER_HOSTS[:readers], files, strict=False)), []
        with self._shaped():
            for name, tuning in TUNINGS.items():
                runs = [swarm.fetch(wanted, tuning) for _ in range(self._repeats)]
                own = [_Timing(seconds, sent / (readers * _SIZE)) for seconds, sent in runs]
                timings.append(_median(f"libtorrent, {name}, {readers} reading", own))
        return min(timings, key=lambda timing: timing.seconds)

    @contextmanager
    def _shaped(self) -> Iterator[None]:
        os.sync()
        with self._network.shaped(dict.fromkeys(_USER_HOSTS, self._mbit)):
            yield

    def _read(self, running: Cluster, wanted: Mapping[int, Path]) -> _Timing:
        urls = {node.name: node.url for node in running.client.status().nodes}
        ready = Barrier(len(wanted) + 1)

        def read(user: int) -> None:
            file = wanted[user]
            url, digest = (
                f"{urls[str(user)]}/files/{file.name}",
                xxh3_64_hexdigest(file.read_bytes()),
            )
            self._network.enter(user_host(user))
            ready.wait(60)
            queues, token = [[Download(0, url, digest)]], user_token(running.token)
            if error := run_downloads(queues, token, hashing=xxh3_64)[0][0].error:
                raise RuntimeError(f"User {user}, {file.name}: {error}")

        with ThreadPoolExecutor(len(wanted)) as pool:
            reading, sent = pool.map(read, wanted), self._network.sent(_STORE.names)
            ready.wait(60)
            began = time.perf_counter()
            list(reading)
            seconds = time.perf_counter() - began
        time.sleep(0.5)
        return _Timing(seconds, (self._network.sent(_STORE.names) - sent) / (len(wanted) * _SIZE))


def _median(label: str, timings: list[_Timing]) -> _Timing:
    seconds, shares = [t.seconds for t in timings], [t.share for t in timings]
    print(f"  {label}: {', '.join(f'{value:.3g}' for value in seconds)} s", file=sys.stderr)
    return _Timing(statistics.median(seconds), statistics.median(shares))
