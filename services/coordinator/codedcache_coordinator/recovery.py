"""Rebuilding the catalogue from the records on the storage servers."""

import json

from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, ConflictError, UnavailableError
from codedcache.wire.api import RecoveryReport
from codedcache.wire.records import RowRecord
from codedcache_coordinator.database import store_flags
from codedcache_coordinator.parts import Parts
from codedcache_coordinator.tasks import each


async def recover(parts: Parts) -> RecoveryReport:
    """Take the newest record of each row.

    Every change was recorded on its home and on each parity server, so any L servers have it.
    """
    nodes, catalogue = parts.nodes, parts.catalogue
    await nodes.expect(parts.store.names)
    cluster = _cluster_to_join(parts)
    names = [
        name
        for name in parts.store.names
        if nodes.fresh(name) and nodes.known[name].heartbeat.cluster in (None, cluster)
    ]
    listings = await each(
        nodes.call(name, "GET", "/rows?verified=true", long=True) for name in names
    )
    versions = {
        name: json.loads(listing)
        for name, listing in zip(names, listings, strict=True)
        if not isinstance(listing, CodedCacheError)
    }
    if len(versions) < parts.store.data_servers:
        missing = ", ".join(name for name in parts.store.names if name not in versions)
        raise UnavailableError(
            f"Recovery needs {parts.store.data_servers} servers and has {len(versions)}; "
            f"bring back {missing}."
        )
    newest: dict[int, tuple[int, str]] = {}
    for name, listing in versions.items():
        for number, version in listing.items():
            newest[int(number)] = max(newest.get(int(number), (0, "")), (version, name))
    records = [
        RowRecord.model_validate_json(await nodes.call(name, "GET", f"/rows/{number}"))
        for number, (version, name) in newest.items()
        if number not in catalogue.rows or catalogue.rows[number].version < version
    ]
    for record in records:
        if (store := Store(**record.store.model_dump())) != parts.store:
            raise ConflictError(
                f"The servers hold a store with {store_flags(store)}; start the coordinator so."
            )
    # In this order, a crash in between leaves a coordinator that refuses the servers and says why.
    nodes.adopt(cluster)
    catalogue.commit({record.row: dict(enumerate(record.checksums)) for record in records})
    nodes.adopt(cluster)
    parts.folder.join(cluster)
    return RecoveryReport(cluster=cluster, files=len(catalogue.slots), servers=list(versions))


def _cluster_to_join(parts: Parts) -> str:
    nodes = parts.nodes
    claims = {n: nodes.known[n].heartbeat.cluster for n in parts.store.names if nodes.fresh(n)}
    clusters = {cluster for cluster in claims.values() if cluster}
    if parts.catalogue.version or not clusters:
        return nodes.cluster
    if len(clusters) > 1:
        listed = ", ".join(f"{name} to {cluster}" for name, cluster in claims.items() if cluster)
        raise ConflictError(
            f"The servers' folders belong to different clusters ({listed}); stop the strangers."
        )
    return clusters.pop()
