"""Orders for a server to compute an object from those on other servers."""

from collections.abc import Iterable

from codedcache.coding.store import Store
from codedcache.wire.jobs import RebuildOrder, Source
from codedcache.wire.records import RowVersion, StoredObject
from codedcache_coordinator.cluster.nodes import Nodes


def sources(
    nodes: Nodes, builder: int, objects: Iterable[tuple[int, StoredObject | None]]
) -> list[Source]:
    return [
        Source(server=j, url=None if j == builder else nodes.url(nodes.names[j]), object=stored)
        for j, stored in objects
        if stored
    ]


def rebuild_order(
    nodes: Nodes,
    store: Store,
    row: RowVersion,
    builder: int,
    helpers: Iterable[int],
    job: str | None = None,
) -> RebuildOrder:
    """Rebuild the builder's shard of a row from those of the helpers that are up."""
    stored = row.objects[builder]
    assert stored is not None
    usable = sorted(set(helpers) - nodes.down() - {builder})
    return RebuildOrder(
        store=store,
        size=stored.size,
        sources=sources(nodes, builder, ((j, row.objects[j]) for j in usable)),
        empty=[j for j in range(store.data_servers) if not row.objects[j]],
        job=job,
    )
