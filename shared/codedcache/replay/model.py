"""A trace with no cluster: the real scheduler on a virtual clock, beside the two baselines."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Literal, NamedTuple

from codedcache.coding.store import Store
from codedcache.planning.holdings import user_set
from codedcache.planning.network import OTHERS, parse_network, parse_shares
from codedcache.planning.placing import cache_size, plan_placement
from codedcache.plans.plan import Network, Request
from codedcache.replay.baselines import Links, Stored, plain_server, site_cache
from codedcache.replay.caches import Learning, placing_bytes
from codedcache.replay.results import Served
from codedcache.replay.rows import lay_out
from codedcache.replay.trace import Trace
from codedcache.scheduling.virtual import Arrival, run_virtual


@dataclass(frozen=True)
class Setting:
    """The cluster to model. The site cache beside it is as large as the relay's `spool`."""

    store: Store = field(default_factory=Store)
    cache: str | None = None
    t: int | None = None
    links: Mapping[str, str] = field(default_factory=dict)
    site_link: str | None = None
    favour: Literal["time", "traffic"] = "time"
    spool: int = 1 << 30
    keep: int = 1 << 30
    share: str | None = None
    learn: bool = True
    """Otherwise, and with `t`, the caches are placed before the first read and stay so."""


class Comparison(NamedTuple):
    """What one trace costs on codedcache and on each of the two baselines."""

    codedcache: Served
    plain_server: Served
    site_cache: Served

    @property
    def saved_bytes(self) -> int:
        """What the users' caches spare the line after their fills, beside the site cache alone."""
        return self.site_cache.sent_bytes - self.codedcache.sent_bytes

    @property
    def repaid(self) -> int | None:
        """The index of the read from which that saving stays above zero, if there is one."""
        pairs = zip(self.site_cache.by_read, self.codedcache.by_read, strict=True)
        savings = list(accumulate(theirs - ours for theirs, ours in pairs))
        owing = max((index for index, saving in enumerate(savings) if saving <= 0), default=-1)
        return owing + 1 if owing + 1 < len(savings) else None


def simulate_trace(trace: Trace, setting: Setting) -> Comparison:
    """Model a trace on all three systems.

    The library is the files in `trace.sizes`, which must include every file that is read.
    """
    store, speeds = setting.store, {OTHERS: "1Gbit", **setting.links}
    neighbours = parse_shares(setting.share, trace.users)
    network = parse_network(store, (), speeds, setting.site_link, setting.favour, neighbours)
    # The baselines keep each file whole on one data server, whatever our layout is.
    homes = lay_out(Store(store.data_servers), trace.sizes).slots
    files = {name: Stored(store.names[homes[name].home], trace.sizes[name]) for name in homes}
    links = Links(dict(zip(store.names, network.speeds, strict=True)), network.site)
    return Comparison(
        _ours(trace, setting, network),
        plain_server(trace.reads, files, links),
        site_cache(trace.reads, files, links, setting.spool),
    )


def _ours(trace: Trace, setting: Setting, network: Network) -> Served:
    store = setting.store
    rows, slots = library = lay_out(store, trace.sizes)
    # A user's node answers for an empty file by itself.
    reads = {index: read for index, read in enumerate(trace.reads) if trace.sizes[read.file]}
    asked = [
        Arrival(seconds, Request(user, *slots[file], stop=trace.sizes[file]))
        for seconds, user, file in reads.values()
    ]
    run = partial(run_virtual, store, rows, spool=setting.spool, keep=setting.keep)
    if setting.learn and setting.t is None:
        size = cache_size(store, list(rows.values()), setting.cache)
        budgets = dict.fromkeys(range(1, trace.users + 1), size)
        files, sharers = [r.file for r in reads.values()], user_set(dict(network.neighbours))
        caches = Learning(store, library, trace.sizes, files, budgets, sharers)
        ran, filled, fills = run(caches, asked, network), caches.sent, caches.by_read
    else:
        placement = plan_placement(
            store, list(rows.values()), trace.users, cache=setting.cache, t=setting.t, coded=False
        )
        ran, filled = run(placement, asked, network), placing_bytes(placement, trace.users)
        fills = Counter({0: filled.total()})
    waits = dict(zip(reads, ran.waits, strict=True))
    line = {index: ran.by_read[at] + fills[at] for at, index in enumerate(reads)}
    return Served(
        [float(waits.get(index, 0)) for index in range(len(trace.reads))],
        {name: int(ran.sent[j]) + filled[j] for j, name in enumerate(store.names)},
        shared={str(user): ran.shared[user] for user, _ in network.neighbours},
        internal=max(sum(ran.sent) - ran.line, 0) if network.site else 0,
        filled=filled.total(),
        by_read=[line.get(index, 0) for index in range(len(trace.reads))],
    )
