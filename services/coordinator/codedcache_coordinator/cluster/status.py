"""The cluster at a glance."""

from collections.abc import Callable, Mapping
from dataclasses import asdict

from codedcache.web.app import VERSION
from codedcache.wire.api import NodeStatus, Status, StoreInfo, UpkeepStatus
from codedcache.wire.nodes import Role
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.storing.protection import Protection


def status(
    catalogue: Catalogue,
    segment_log: SegmentLog,
    nodes: Nodes,
    neighbours: Neighbours,
    activities: Activities,
    protection: Protection,
    own_problem: Callable[[], str | None],
    setbacks: Mapping[str, str],
    upkeep_status: Callable[[], UpkeepStatus],
) -> Status:
    """The answer to GET /v1/status. It calls no node, and goes by their last heartbeats.

    `setbacks` says, by a node's name, why the coordinator's work on it has failed.
    """

    def describe(name: str, role: Role, stored: int, note: str | None = None) -> NodeStatus:
        node = nodes.known.get(name)
        notes = filter(None, [node.heartbeat.trouble if node else None, note, setbacks.get(name)])
        return NodeStatus(
            name=name,
            role=role,
            up=nodes.up(name),
            url=node.url if node else None,
            problem=nodes.problem(name) or " ".join(notes) or None,
            stored_bytes=stored,
            share=node.heartbeat.share if node else 0,
            version=node.heartbeat.version if node else None,
        )

    servers, upkeep = [], upkeep_status()
    for server, name in enumerate(catalogue.store.names):
        count = len(protection.unsound(server))
        remedy = "upkeep heals them" if upkeep.on else f"run `codedcache heal {name}`"
        note = f"{count} of its shards are damaged or missing; {remedy}."
        servers.append(
            describe(name, "storage", catalogue.stored_bytes[server], note if count else None)
        )
    # Another HTTP cache may stand in for the relay, and it sends no heartbeats.
    relay = [describe(name, "relay", 0) for name in nodes.relays]
    holdings = segment_log.holdings
    users = [
        describe(str(user), "user", holdings.get(user) or 0, neighbours.problem(user))
        for user in nodes.users()
    ]
    problem = own_problem()
    return Status(
        cluster=nodes.cluster,
        version=VERSION,
        store=StoreInfo(**asdict(catalogue.store)),
        healthy=not (problem or any(server.problem for server in servers)),
        files=len(catalogue.slots),
        library_bytes=catalogue.library_bytes,
        nodes=servers + relay + users,
        activity=activities.now(),
        short_rows=protection.short_rows(),
        problem=problem,
        upkeep=upkeep,
        retired=sorted(map(int, nodes.retired)),
    )
