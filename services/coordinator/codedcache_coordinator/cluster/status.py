"""The cluster at a glance."""

from collections.abc import Callable
from dataclasses import asdict

from codedcache.web.app import VERSION
from codedcache.wire.api import NodeStatus, Shape, Status
from codedcache.wire.nodes import Role
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog


def status(
    catalogue: Catalogue,
    segment_log: SegmentLog,
    nodes: Nodes,
    activities: Activities,
    unsound: Callable[[int], int],
) -> Status:
    """Every node's state. `unsound` counts a server's damaged and missing objects."""

    def describe(name: str, role: Role, stored: int, note: str | None = None) -> NodeStatus:
        return NodeStatus(
            name=name,
            role=role,
            up=nodes.up(name),
            url=nodes.url(name) if name in nodes.known else None,
            problem=nodes.problem(name) or note,
            stored_bytes=stored,
        )

    servers = []
    for server, name in enumerate(catalogue.store.names):
        count = unsound(server)
        note = f"{count} of its shards are damaged or missing; run `codedcache heal {name}`."
        servers.append(
            describe(name, "storage", catalogue.stored_bytes[server], note if count else None)
        )
    # Another HTTP cache may stand in for the relay, and it sends no heartbeats.
    relay = [describe(name, "relay", 0) for name in nodes.relays.values() if name in nodes.known]
    holdings = segment_log.holdings
    users = [describe(str(user), "user", holdings.get(user) or 0) for user in nodes.users()]
    return Status(
        cluster=nodes.cluster,
        version=VERSION,
        store=Shape(**asdict(catalogue.store)),
        healthy=not any(server.problem for server in servers),
        files=len(catalogue.slots),
        library_bytes=catalogue.library_bytes,
        nodes=servers + relay + users,
        activity=activities.now(),
    )
