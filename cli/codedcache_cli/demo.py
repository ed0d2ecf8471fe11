"""The demonstration: store, place and deliver, on a cluster that it starts or one that runs."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from codedcache.client import Client
from codedcache.coding import kernel
from codedcache.coding.placement import Row
from codedcache.coding.store import Store
from codedcache.errors import UsageError
from codedcache.names import parse_slot
from codedcache.planning.network import parse_network, parse_shares
from codedcache.planning.placing import plan_placement
from codedcache.planning.planner import check_scheme
from codedcache.research.demands import IDLE
from codedcache.tokens import new_token
from codedcache.wire.api import DeliveryReport, PlacementReport
from codedcache_cli.asking import Asking, count_users
from codedcache_cli.delivering import (
    Caches,
    Route,
    check_out,
    deliver_files,
    fill_caches,
    serving,
    wait_for_nodes,
)
from codedcache_cli.library import Storing, Tally
from codedcache_cli.options import given
from codedcache_cli.progress import say
from codedcache_cli.samples import sample_files, write_samples
from codedcache_cli.signals import signals_held
from codedcache_cli.sources.local import local_source
from codedcache_cli.sources.walk import find_files
from codedcache_cli.tables import weights_for

_MAX_SAMPLES = 64
"""The most files in a sample library whose size is not given."""


@dataclass(frozen=True)
class Demo:
    """One run of `codedcache demo`, with its options. With no `folder` it makes up a library."""

    folder: Path | None
    samples: int | None
    sample_size: int
    store: Store
    users: int | None
    caches: Caches
    weights: Path | None
    asking: Asking
    route: Route
    out: Path | None
    share: str | None
    tally: Tally
    """Collects what is stored and what is left out, for the command to report."""

    def run(self, port: int, running: bool) -> tuple[PlacementReport, DeliveryReport]:
        """Store, place and deliver, on a temporary cluster or else on the `running` one."""
        with ExitStack() as stack:
            scratch = stack.enter_context(_temporary_folder())
            files = self._files(scratch / "samples")
            users = self._check(files, running)
            weights = weights_for(self.weights, files)
            if running:
                client = stack.enter_context(Client.connect())
                wait_for_nodes(client, users)
            else:
                from codedcache_cli.local import LocalCluster

                cluster = LocalCluster(scratch, self.store, users, new_token())
                client = stack.enter_context(
                    cluster.running(port, {"user": given(share=self.share)})
                )
                say(f"Started {self.store.servers} servers, a relay and {users} users.")
            stored = client.files()
            if self.folder is None and stored:
                say(f"Using the {len(stored):,} files that are stored.")
            else:
                if self.folder is None:
                    write_samples(files, self.sample_size, self.asking.seed)
                sources = {name: local_source(path) for name, path in files.items()}
                Storing(weights).run(client, sources, self.tally)
            slots = {file.name: file.slot for file in client.files()}
            requests = self.asking.resolve(slots, users)
            for _, name in requests:
                if name not in slots:
                    raise _unknown(name, min(slots.values()))
            placement = fill_caches(client, self.caches, users, self.route.scheme, weights)
            client = stack.enter_context(serving(client))
            return placement, deliver_files(client, requests, self.route, self.out)

    def _files(self, samples: Path) -> dict[str, Path]:
        if self.folder is None:
            enough = self.store.data_servers * count_users(
                self.asking.listed(None), self.users, self.caches.array
            )
            return sample_files(samples, self.samples or min(enough, _MAX_SAMPLES))
        if self.folder.is_file():
            raise UsageError(f"{self.folder} is a file; name the folder that holds your files.")
        if not self.folder.is_dir():
            raise UsageError(f"The folder {self.folder} does not exist; name one that holds files.")
        self.tally.note(found := find_files([self.folder]))
        if not found.files:
            raise UsageError(f"The folder {self.folder} holds no files; name one that does.")
        return {name: Path(source.where) for name, source in found.files.items()}

    def _check(self, files: dict[str, Path], running: bool) -> int:
        """Refuse what can be refused before anything starts. Returns the number of users."""
        kernel.path()
        check_out(self.out)
        listed = self.asking.listed(files)
        users, route = count_users(listed, self.users, self.caches.array), self.route
        if running:
            return users
        for _, name in listed or ():
            if name != IDLE and name not in files and not parse_slot(name):
                raise _unknown(name, repr(min(files)))
        parse_shares(self.share, users)
        network = parse_network(self.store, route.down, route.links, route.site_link)
        check_scheme(self.store, route.scheme, network)
        # Whether t or a cache size is possible depends on the number of files, not on their bytes.
        width = self.store.row_files
        counts = [min(width, len(files) - first) for first in range(0, len(files), width)]
        shards = self.store.file_shards
        rows = [
            Row(
                number, tuple(int(home < count * shards) for home in range(self.store.data_servers))
            )
            for number, count in enumerate(counts if self.caches.t is not None else [], 1)
        ]
        plan_placement(self.store, rows, users, **vars(self.caches), scheme=route.scheme)
        return users


def _unknown(name: str, examples: str) -> UsageError:
    return UsageError(
        f"The library has no file {name!r}; give a name or a slot, such as {examples}."
    )


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    folder = None
    try:
        with signals_held():
            folder = Path(tempfile.mkdtemp(prefix="codedcache-"))
        yield folder
    finally:
        with signals_held():
            if folder:
                shutil.rmtree(folder)
