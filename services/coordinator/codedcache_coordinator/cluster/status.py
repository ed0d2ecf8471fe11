"""The cluster at a glance."""

from collections.abc import Iterable
from dataclasses import asdict

from codedcache.web.app import VERSION
from codedcache.wire.api import NodeStatus, SiteStatus, Status, StoreInfo
from codedcache.wire.nodes import Role
from codedcache_coordinator.cluster.activity import Activities
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue


def describe(
    nodes: Nodes, name: str, role: Role, stored: int = 0, notes: Iterable[str | None] = ()
) -> NodeStatus:
    """One node, by its last heartbeat. `notes` are shown if nothing keeps it from being up."""
    node = nodes.known.get(name)
    noted = filter(None, [node.heartbeat.trouble if node else None, *notes])
    return NodeStatus(
        name=name,
        role=role,
        up=nodes.up(name),
        url=node.url if node else None,
        problem=nodes.problem(name) or " ".join(noted) or None,
        stored_bytes=stored,
        share=node.heartbeat.share if node else 0,
        version=node.heartbeat.version if node else None,
        label=node.heartbeat.label if node else None,
    )


def status(
    catalogue: Catalogue,
    nodes: Nodes,
    activities: Activities,
    servers: list[NodeStatus],
    users: list[NodeStatus],
    problem: str | None,
    sites: list[SiteStatus],
) -> Status:
    """The part of the answer to GET /v1/status that the origin and a site give alike."""
    # Another HTTP cache may stand in for the relay, and it sends no heartbeats.
    relays = [describe(nodes, name, "relay") for name in nodes.relays]
    return Status(
        cluster=nodes.cluster,
        version=VERSION,
        store=StoreInfo(**asdict(catalogue.store)),
        healthy=not (problem or any(server.problem for server in servers)),
        files=len(catalogue.slots),
        library_bytes=catalogue.library_bytes,
        nodes=servers + relays + users,
        activity=activities.now(),
        problem=problem,
        retired=sorted(map(int, nodes.retired)),
        sites=sites,
    )
