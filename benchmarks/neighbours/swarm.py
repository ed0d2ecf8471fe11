"""BitTorrent as the rival: one libtorrent process on each data server and each user's host.

A data server seeds its own files. Piece p of every file starts at the users of the p-th set of t,
in rotation, so each has the share that our caches have. All peers are connected, and have checked
what they hold, before the clock starts. No peer is ever choked.
"""

import hashlib
import multiprocessing
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import combinations, cycle
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.namespaces import Namespaces
from benchmarks.timing import wait_until
from codedcache_cli.signals import signals_held

_CONTEXT = multiprocessing.get_context("forkserver")
_PORT = 6881
_PATIENCE_SECONDS = 120
_ISOLATED = {
    "enable_dht": False,
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "enable_incoming_utp": False,
    "enable_outgoing_utp": False,
    "close_redundant_connections": False,
    "unchoke_slots_limit": -1,
    "connection_speed": 500,
    "min_reconnect_time": 1,
    "tick_interval": 50,
}


@dataclass(frozen=True)
class Tuning:
    """One way to set libtorrent up."""

    piece: int
    preset: bool
    """Whether to start from its `high_performance_seed` settings."""
    settings: tuple[tuple[str, object], ...] = ()


_SHORT_QUEUES = (("request_queue_time", 1), ("strict_end_game_mode", False))
TUNINGS = {
    "plain": Tuning(256 << 10, False),
    "fast": Tuning(256 << 10, True),
    "short": Tuning(64 << 10, False, _SHORT_QUEUES),
}
"""The quickest is the one to beat. Short queues keep a slow peer from holding up a file's end."""


@dataclass(frozen=True)
class Swarm:
    network: Namespaces
    files: Mapping[Path, str]
    """Each file with its home."""
    hosts: Sequence[str]
    """The users' hosts."""
    t: int
    scratch: Path

    def fetch(self, wanted: Mapping[str, Path], tuning: Tuning) -> tuple[float, int]:
        """The seconds until each host has the file that it wants, and the servers' bytes."""
        homes = sorted(set(self.files.values()))
        with ExitStack() as stack:
            stack.callback(shutil.rmtree, self.scratch)
            peers = {
                host: stack.enter_context(self._peer(host, tuning))
                for host in [*homes, *self.hosts]
            }
            _tell_all(peers, lambda host: None)
            _tell_all(peers, lambda host: self._contacts(host, wanted))
            sent, began = self.network.sent(homes), time.perf_counter()
            _tell_all({host: peers[host] for host in wanted}, lambda host: wanted[host].name)
            seconds, sent = time.perf_counter() - began, self.network.sent(homes) - sent
            for host, file in wanted.items():
                # A peer can be seeding before its last writes have reached the file.
                wait_until(partial(_same, self.scratch / host / file.name, file), 10)
        return seconds, sent

    def _contacts(self, host: str, wanted: Mapping[str, Path]) -> dict[str, list[str]]:
        if host not in wanted:
            return {}
        others = [self.files[wanted[host]], *(other for other in self.hosts if other != host)]
        return {wanted[host].name: [self.network.addresses[other] for other in others]}

    @contextmanager
    def _peer(self, host: str, tuning: Tuning) -> Iterator[Connection]:
        folder = self.scratch / host
        folder.mkdir(parents=True)
        sets = list(combinations(self.hosts, self.t))
        holding = {
            file: [host == home or host in own for own in sets]
            for file, home in self.files.items()
            if host == home or host in self.hosts
        }
        ours, theirs = _CONTEXT.Pipe()
        arguments = theirs, self.network, host, folder, holding, tuning
        process = _CONTEXT.Process(target=_be_peer, args=arguments)
        try:
            process.start()
            theirs.close()
            yield ours
        finally:
            if process.pid:
                with signals_held():
                    process.kill()
                    process.join()


def _same(copy: Path, file: Path) -> bool:
    return copy.read_bytes() == file.read_bytes()


def _tell_all(peers: Mapping[str, Connection], message: Callable[[str], object]) -> None:
    """Give each peer its next order, and wait until all have carried it out."""
    for host, peer in peers.items():
        peer.send(message(host))
    for host, peer in peers.items():
        if not peer.poll(_PATIENCE_SECONDS):
            raise RuntimeError(f"libtorrent is stuck on {host}.")
        peer.recv()


def _be_peer(
    orders: Connection,
    network: Namespaces,
    host: str,
    folder: Path,
    holding: Mapping[Path, Sequence[bool]],
    tuning: Tuning,
) -> None:
    import libtorrent

    network.enter(host)
    settings = libtorrent.high_performance_seed() if tuning.preset else {}
    settings |= _ISOLATED | dict(tuning.settings)
    settings["listen_interfaces"] = f"{network.addresses[host]}:{_PORT}"
    session = libtorrent.session(settings)
    torrents = {
        file.name: _add(libtorrent, session, file, folder, held, tuning.piece)
        for file, held in holding.items()
    }
    orders.recv()
    _wait(
        lambda: all(
            t.status().num_pieces == n and t.status().is_finished for t, n in torrents.values()
        )
    )
    orders.send(None)
    contacts = orders.recv()
    for name, addresses in contacts.items():
        for address in addresses:
            torrents[name][0].connect_peer((address, _PORT))
    _wait(lambda: all(torrents[n][0].status().num_peers == len(a) for n, a in contacts.items()))
    orders.send(None)
    torrent, _ = torrents[orders.recv()]
    torrent.prioritize_pieces([4] * torrent.torrent_file().num_pieces())
    _wait(lambda: torrent.status(0).is_seeding)
    orders.send(None)
    # It serves the others until it is stopped.
    orders.poll(_PATIENCE_SECONDS)


def _add(
    libtorrent: Any, session: Any, file: Path, folder: Path, held: Sequence[bool], size: int
) -> tuple[Any, int]:
    """Add a torrent that has some of a file's pieces and wants no more; with how many it has."""
    data = memoryview(file.read_bytes())
    pieces = [data[start : start + size] for start in range(0, len(data), size)]
    own = [number for number, kept in zip(range(len(pieces)), cycle(held)) if kept]
    with (folder / file.name).open("wb") as copy:
        copy.truncate(len(data))
        for number in own:
            copy.seek(number * size)
            copy.write(pieces[number])
    hashes = b"".join(hashlib.sha1(piece).digest() for piece in pieces)
    info = {"name": file.name, "length": len(data), "piece length": size, "pieces": hashes}
    params = libtorrent.load_torrent_buffer(libtorrent.bencode({"info": info}))
    params.save_path, params.piece_priorities = str(folder), [0] * len(pieces)
    params.flags &= ~(libtorrent.torrent_flags.paused | libtorrent.torrent_flags.auto_managed)
    return session.add_torrent(params), len(own)


def _wait(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError("libtorrent did not get on.")
        time.sleep(0.01)
