"""A trace with no cluster: the real scheduler on a virtual clock, beside the two baselines."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from codedcache.coding.store import Store
from codedcache.planning.network import OTHERS, parse_network, parse_shares
from codedcache.planning.placing import plan_placement
from codedcache.plans.plan import Network, Request
from codedcache.replay.baselines import Links, Stored, plain_server, site_cache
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


class Comparison(NamedTuple):
    """What one trace costs on codedcache and on each of the two baselines."""

    codedcache: Served
    plain_server: Served
    site_cache: Served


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
    rows, slots = lay_out(store, trace.sizes)
    placement = plan_placement(
        store, list(rows.values()), trace.users, cache=setting.cache, t=setting.t, coded=False
    )
    # A user's node answers for an empty file by itself.
    arrivals = {
        index: Arrival(seconds, Request(user, *slots[file], stop=trace.sizes[file]))
        for index, (seconds, user, file) in enumerate(trace.reads)
        if trace.sizes[file]
    }
    asked = list(arrivals.values())
    run = run_virtual(
        store, rows, placement, asked, network, spool=setting.spool, keep=setting.keep
    )
    waits = dict(zip(arrivals, run.waits, strict=True))
    return Served(
        [float(waits.get(index, 0)) for index in range(len(trace.reads))],
        {name: int(sent) for name, sent in zip(store.names, run.sent, strict=True)},
        shared={str(user): run.shared[user] for user, _ in network.neighbours},
        internal=max(sum(run.sent) - run.line, 0) if network.site else 0,
    )
