"""Rebuilding the catalogue from the records on the storage servers."""

import tempfile
import time
from dataclasses import replace
from functools import partial
from typing import IO

from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, ConflictError, FormatError, UnavailableError
from codedcache.web.disk_watch import Disk
from codedcache.web.folder import Folder
from codedcache.web.logs import log
from codedcache.web.tasks import each
from codedcache.wire.api import RecoveryReport
from codedcache.wire.records import RowVersion
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import store_flags
from codedcache_coordinator.records.growth import widened
from codedcache_coordinator.records.row_table import Rows
from codedcache_coordinator.storing.janitor import Janitor
from codedcache_coordinator.storing.row_records import recorded_page, recorded_revisions
from codedcache_coordinator.storing.spooled import SpooledChecksums


async def recover(
    catalogue: Catalogue, nodes: Nodes, janitor: Janitor, folder: Folder, disk: Disk
) -> RecoveryReport:
    """Bring the catalogue up to the newest record of each row that any server has.

    Every change is recorded on all the servers that are up, so a few may be absent here. If one of
    those knows a newer row, it is turned away when it returns, until the next recovery.
    """
    await nodes.expect(nodes.names)
    async with catalogue.changing:
        nodes.check_undivided()
        cluster = _cluster_to_join(catalogue, nodes)
        await janitor.recovering()
        revisions = await _revisions_by_server(catalogue, nodes, cluster)
        with await disk.writing.run(lambda: tempfile.TemporaryFile(dir=folder.path)) as spool:
            rows: Rows = dict(
                [
                    await _fetch(catalogue.store, nodes, name, number, spool, disk)
                    for number, name in _newer_records(catalogue, revisions).items()
                ]
            )
            _check_one_history(catalogue, list(rows))
            rows = _without_loose_links(catalogue, rows)
            # The cluster's id comes first, so a crash before the rows leaves a coordinator that
            # refuses the servers as newer than its catalogue, and asks for another recovery.
            await nodes.adopt(cluster)
            await catalogue.commit(rows)
        # With the rows in place, the servers that were refused as newer can be admitted.
        await nodes.adopt(cluster)
        await disk.writing.run(partial(folder.join, cluster))
        return RecoveryReport(cluster=cluster, files=len(catalogue.slots), servers=list(revisions))


async def _revisions_by_server(
    catalogue: Catalogue, nodes: Nodes, cluster: str
) -> dict[str, dict[int, int]]:
    """The revision of each sound record, for each server that answers. Enough of them must."""
    names = [
        name
        for name in nodes.names
        if nodes.fresh(name) and nodes.known[name].heartbeat.cluster in (None, cluster)
    ]
    listings = await each(recorded_revisions(nodes, name, verified=True) for name in names)
    for listing in listings:
        if isinstance(listing, FormatError):
            raise listing
    revisions = {
        name: listing
        for name, listing in zip(names, listings, strict=True)
        if not isinstance(listing, CodedCacheError)
    }
    # An empty server knows nothing of what the absent ones hold.
    witnesses = sum(map(bool, revisions.values()))
    if witnesses < catalogue.store.data_servers and len(revisions) < catalogue.store.servers:
        missing = ", ".join(name for name in nodes.names if name not in revisions)
        raise UnavailableError(
            f"Recovery needs {catalogue.store.data_servers} servers with records "
            f"and has {witnesses}; bring back {missing}."
        )
    return revisions


def _newer_records(catalogue: Catalogue, revisions: dict[str, dict[int, int]]) -> dict[int, str]:
    """For each row that a server knows better than the catalogue, the one that knows it best."""
    newest: dict[int, tuple[int, str]] = {}
    for name, listing in revisions.items():
        for number, revision in listing.items():
            newest[number] = max(newest.get(number, (0, "")), (revision, name))
    return {
        number: name
        for number, (revision, name) in newest.items()
        if number not in catalogue.rows or catalogue.rows[number].revision < revision
    }


async def _fetch(
    store: Store, nodes: Nodes, name: str, number: int, spool: IO[bytes], disk: Disk
) -> tuple[RowVersion, SpooledChecksums]:
    """Read a server's record of a row, page by page."""
    first = page = await recorded_page(nodes, name, number, 0)
    head = widened(first, store)
    if (theirs := Store(**head.store.model_dump())) != store:
        raise ConflictError(
            f"The servers hold a store with {store_flags(theirs)}; start the coordinator so."
        )
    checksums, position = SpooledChecksums(spool, store.row_files), 0
    while page.row == first.row and page.checksums:
        await disk.writing.run(partial(checksums.add, position, page.checksums))
        position += len(page.checksums)
        if position >= len(first.row.files):
            return _dated(head.row), checksums
        page = await recorded_page(nodes, name, number, position)
    raise ConflictError(f"Row {number} has changed on server {name} meanwhile; recover again.")


def _dated(row: RowVersion) -> RowVersion:
    """A record of format 1 has no times, so its files get the present one."""
    now = time.time()
    files = (
        replace(f, modified=now, revised=now) if f and f.modified is None else f for f in row.files
    )
    return row.model_copy(update={"files": tuple(files)})


def _check_one_history(catalogue: Catalogue, recovered: list[RowVersion]) -> None:
    """Refuse records that use a revision or a name twice, which no one catalogue would do."""
    rows = (catalogue.rows | {row.number: row for row in recovered}).values()
    names = [file.name for row in rows for file in row.files if file]
    numbers = [number for row in rows for number in {row.version, row.revision}]
    if len(set(numbers)) < len(numbers) or len(set(names)) < len(names):
        raise ConflictError(
            "The servers' records come from two catalogues that went separate ways; give the "
            "servers that one of them changed empty folders, and recover again."
        )


def _without_loose_links(catalogue: Catalogue, recovered: Rows) -> Rows:
    """Leave out the names whose content no record has, since a commit reached only some rows."""
    rows = catalogue.rows | {row.number: row for row in recovered}
    stored = {content.sha256 for row in rows.values() for content in row.contents if content}
    mended = dict(recovered)
    for row in rows.values():
        if loose := [file for file in row.files if file and file.sha256 not in stored]:
            for file in loose:
                log.warning("%r is left out, since no server has its content on record.", file.name)
            files = tuple(None if file in loose else file for file in row.files)
            mended[row.model_copy(update={"files": files})] = mended.pop(row, {})
    return mended


def _cluster_to_join(catalogue: Catalogue, nodes: Nodes) -> str:
    """The servers' cluster if the catalogue is empty, and otherwise the catalogue's own."""
    claims = {n: nodes.known[n].heartbeat.cluster for n in nodes.names if nodes.fresh(n)}
    clusters = {cluster for cluster in claims.values() if cluster}
    if catalogue.revision or not clusters:
        return nodes.cluster
    if len(clusters) > 1:
        listed = ", ".join(f"{name} to {cluster}" for name, cluster in claims.items() if cluster)
        raise ConflictError(
            f"The servers' folders belong to different clusters ({listed}); stop the strangers."
        )
    return clusters.pop()
