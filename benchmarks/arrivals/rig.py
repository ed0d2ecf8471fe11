"""A stocked cluster and its peers on shaped links, and the timing of reads from either."""

import copy
import os
import shutil
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from xxhash import xxh3_64, xxh3_64_hexdigest

from benchmarks.arrivals.peers import CACHES, PLAIN, Peer
from benchmarks.namespaces import SITE, Namespaces
from benchmarks.processes import Cluster, cluster
from benchmarks.usage import host_ticks, processor_seconds
from codedcache import Store, UsageError
from codedcache.replay.downloads import Download, Timing, run_downloads
from codedcache.replay.trace import Read, Trace
from codedcache.scheduling.reading import DEFAULT_KEEP
from codedcache.tokens import user_token
from codedcache_cli.samples import write_samples
from codedcache_cli.tables import read_trace

MIB = 1 << 20
FILE_SIZE = 24 * MIB
LONG_FILE_SIZE = 96 * MIB
USERS = 8
STORE = Store()
HOSTS = [*STORE.names, *(host for peer in (PLAIN, *CACHES) for host in peer.hosts)]
_WARMING_SIZE = 8 * MIB
_QUIET_BYTES = 16 << 10
"""More than the servers' heartbeats send in a quarter of a second."""


@dataclass(frozen=True)
class Options:
    """What the command line says."""

    repeats: int
    trace: Trace | None
    trace_name: str

    @classmethod
    def given(cls, repeats: int, path: Path | None) -> Self:
        """The trace is read now, so that a fault in it shows before anything has run."""
        trace = read_trace(path.expanduser()) if path else None
        if trace and len(trace.sizes) < len(trace.files):
            raise UsageError(f"{path} does not give every file's size; add a column of bytes.")
        return cls(repeats, trace, path.name if path else "")


class Bench(NamedTuple):
    """What each part is handed."""

    network: Namespaces
    scratch: Path
    options: Options


@dataclass(frozen=True)
class Setup:
    """A cluster's users, caches and settings. A peer's cache is as large as the relay's spool."""

    users: int = USERS
    t: int | None = 2
    cache: str | None = None
    spool: int = 1 << 30
    coordinator: Mapping[str, str] = field(default_factory=dict)
    warmers: int | None = None
    """How many users read a file before anything is timed. By default all do."""
    warming_size: int | None = None
    keep: int = DEFAULT_KEEP


class Step(NamedTuple):
    """A read, of a whole file or a part, and the pace of its reader."""

    read: Read
    part: range | None = None
    pace: Callable[[int, float], float] | None = None


Queues = Sequence[Sequence[Step]]
"""The queues run side by side, and the steps of each run back to back."""


def separately(reads: Sequence[Read]) -> Queues:
    """Each read starts at its time, whatever else is running."""
    return [[Step(read)] for read in reads]


@dataclass
class Run:
    """What was measured while one system served some reads."""

    waits: list[float] = field(default_factory=list)
    read_bytes: int = 0
    sent_bytes: int = 0
    processor_seconds: dict[str, float] = field(default_factory=dict)
    stolen: float = 0
    """The share of the wanted processor time that a virtual machine's host gave to others."""

    @property
    def mean(self) -> float:
        return statistics.fmean(self.waits)

    @property
    def total(self) -> float:
        return self.sent_bytes / self.read_bytes

    def costs(self, key: str) -> dict[str, float]:
        used = {f"{key}_cpu_seconds_{role}": s for role, s in self.processor_seconds.items()}
        return used | {f"{key}_cpu_stolen": self.stolen}


class Rig:
    """Runs reads on the cluster or on its peers. Any wrong byte or failed read is an error."""

    def __init__(self, network: Namespaces, running: Cluster, library: Path) -> None:
        self._network, self._running, self._library = network, running, library
        status = running.client.status()
        self._users = {(SITE, node.name): node.url for node in status.nodes}
        self._users |= {(s.name, node.name): node.url for s in status.sites for node in s.nodes}
        self.site = SITE
        """Where the reads are made, and whose line is counted."""
        self.homes = {file.name: file.slot[0] for file in running.client.files()}
        self.token, self.pids = user_token(running.token), running.pids

    @contextmanager
    def at(self, site: str) -> Iterator["Rig"]:
        """The same rig for another site, where this thread is for the time of the block."""
        there = copy.copy(self)
        there.site = site
        with self._network.inside(site):
            yield there

    def url(self, read: Read) -> str:
        return f"{self.node(read.user)}/files/{read.file}"

    def node(self, user: int) -> str:
        """The URL of a user's node."""
        return str(self._users[self.site, str(user)])

    def ours(self, queues: Queues, label: str = "ours") -> Run:
        downloads = self._downloads(queues, self.url)
        with self.counting() as run:
            outcomes = run_downloads(downloads, self.token, hashing=xxh3_64)
        return self._finish(run, label, queues, outcomes)

    def peers(self, queues: Queues, peers: Sequence[Peer] = (PLAIN,)) -> list[Run]:
        """The same reads on each peer: all at once, unless they would share a line."""
        if len(peers) > 1 and self._network.hub != SITE:
            return [run for peer in peers for run in self.peers(queues, [peer])]
        downloads = [
            queue
            for peer in peers
            for queue in self._downloads(
                queues, lambda read, p=peer: p.url(self._network, self.homes[read.file], read.file)
            )
        ]
        before = [self._network.sent(peer.hosts, self.site) for peer in peers]
        outcomes = iter(run_downloads(downloads, self.token, hashing=xxh3_64))
        return [
            self._finish(
                Run(sent_bytes=self._network.sent(peer.hosts, self.site) - earlier),
                peer.name,
                queues,
                [next(outcomes) for _ in queues],
            )
            for peer, earlier in zip(peers, before, strict=True)
        ]

    @contextmanager
    def counting(self) -> Iterator[Run]:
        """The cluster's bytes and processor time in the block, and until its links fall quiet.

        So what it reads ahead counts too, even if the reader has gone by then.
        """
        run, pids = Run(), self.pids
        sent, used = self._network.sent(STORE.names, self.site), processor_seconds(pids)
        ticks = host_ticks()
        yield run
        ran, stolen = (now - before for now, before in zip(host_ticks(), ticks, strict=True))
        run.stolen = stolen / max(ran + stolen, 1)
        run.sent_bytes = self._sent_when_quiet() - sent
        run.processor_seconds = {r: s - used[r] for r, s in processor_seconds(pids).items()}

    def _sent_when_quiet(self) -> int:
        sent = self._network.sent(STORE.names, self.site)
        for _ in range(240):
            time.sleep(0.25)
            before, sent = sent, self._network.sent(STORE.names, self.site)
            if sent - before < _QUIET_BYTES:
                return sent
        raise RuntimeError("The servers were still sending a minute after the last read.")

    def _downloads(self, queues: Queues, url: Callable[[Read], str]) -> list[list[Download]]:
        return [
            [
                Download(read.seconds, url(read), self._digest(read.file, part), part, pace)
                for read, part, pace in queue
            ]
            for queue in queues
        ]

    def _digest(self, file: str, part: range | None) -> str:
        data = (self._library / file).read_bytes()
        return xxh3_64_hexdigest(data[part.start : part.stop] if part else data)

    def _finish(self, run: Run, label: str, queues: Queues, outcomes: list[list[Timing]]) -> Run:
        for queue, ended in zip(queues, outcomes, strict=True):
            for (read, part, _), (wait, error) in zip(queue, ended, strict=True):
                if error:
                    log = (self._running.folder / "nodes.log").read_text(errors="replace")
                    faults = [line for line in log.splitlines() if " INFO " not in line]
                    print(*faults[-60:], sep="\n", file=sys.stderr)
                    raise RuntimeError(f"{label}: user {read.user}, {read.file}: {error}")
                run.waits.append(wait)
                run.read_bytes += len(part) if part else (self._library / read.file).stat().st_size
        waits = " ".join(f"{wait:.3g}" for wait in run.waits)
        print(f"  {label}: mean {run.mean:.3g} s, total {run.total:.3g}: {waits}", file=sys.stderr)
        return run


@contextmanager
def stocked(
    bench: Bench,
    files: Mapping[str, int | Path],
    setup: Setup | None = None,
    peers: Sequence[Peer] = (PLAIN,),
) -> Iterator[Rig]:
    """A new cluster that holds these files, given a size or a source for each. None has been read.

    They are stored largest first and then by name, as `codedcache put` does, so files of one size
    take the homes A, B, C and D in turn. Then the caches are filled, the links are shaped, and
    the warmers each read one other file, untimed.
    """
    network, scratch, setup = bench.network, bench.scratch, setup or Setup()
    library = scratch / "library"
    sizes = _write(library, files)
    warming_size = setup.warming_size or min(statistics.median_low(sizes.values()), _WARMING_SIZE)
    warming = _write(library, {f"warming-{n}": warming_size for n in range(USERS)})
    options = {
        "coordinator": setup.coordinator,
        "relay": {"spool": setup.spool},
        "site": {"spool": setup.spool},
        "user": {"keep": setup.keep},
    }
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, library)
        running = stack.enter_context(
            cluster(network, scratch / "cluster", STORE, setup.users, options, forking=True)
        )
        for name in [*sorted(sizes, key=lambda name: (-sizes[name], name)), *warming]:
            running.client.put(name, library / name)
        if missed := running.client.place(t=setup.t, cache=setup.cache).missed:
            raise RuntimeError(f"Some caches were not filled: {missed}")
        for peer in peers:
            stack.enter_context(peer.running(network, library, scratch, setup.spool))
        os.sync()
        stack.enter_context(network.shaped())
        rig = Rig(network, running, library)
        warmers = range(1, (setup.users if setup.warmers is None else setup.warmers) + 1)
        reads = [Read(0, user, f"warming-{user % USERS}") for user in warmers]
        for site in network.sites if reads else ():
            with rig.at(site) as there:
                there.ours(separately(reads), "warming up")
        yield rig


def _write(library: Path, files: Mapping[str, int | Path]) -> dict[str, int]:
    for name, source in files.items():
        (library / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(source, Path):
            shutil.copyfile(source, library / name)
        else:
            write_samples({name: library / name}, source, 0)
    return {name: (library / name).stat().st_size for name in files}


def medians_by_key(repeats: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {key: statistics.median(figures[key] for figures in repeats) for key in repeats[0]}


def compared(key: str, ours: Run, peer: Run) -> dict[str, float]:
    """The figures that every comparison reports."""
    return {
        key: peer.mean / ours.mean,
        f"{key}_total": ours.total,
        f"{key}_seconds": ours.mean,
        f"{key}_nginx_seconds": peer.mean,
        f"{key}_nginx_total": peer.total,
        **ours.costs(key),
    }
