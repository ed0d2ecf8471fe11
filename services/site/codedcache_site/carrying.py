"""Carrying the spool's excerpts over to a row's new version, where their bytes have not changed.

That holds for the other files of the row, and for the unchanged blocks of a replaced file. A piece
is named by its objects, so the spool is told each one's new name.
"""

from dataclasses import replace

from codedcache.coding.placement import Shard
from codedcache.scheduling.events import Stocked
from codedcache.wire.records import RowVersion
from codedcache_coordinator.delivering.spools import Spools
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_relay.spool import Spool


def carry_over(
    catalogue: Catalogue, spools: Spools, spool: Spool, old: RowVersion, new: RowVersion
) -> None:
    for stocked in spools.take(old.version):
        if not _unchanged(catalogue, stocked, old, new):
            continue
        span, was = stocked.excerpt.span, catalogue.sizes_of(old)
        end = span.start + span.length
        span = catalogue.sizes_of(new).span(span.start, end if end < max(was.sizes) else None)
        place = stocked.place._replace(file=Shard(new.version, stocked.place.file.home))
        excerpt = replace(stocked.excerpt, span=span)
        before, after = spools.pieces(stocked.excerpt, old), spools.pieces(excerpt, new)
        if [sender for sender, _ in before] == [sender for sender, _ in after]:
            for (sender, former), (_, path) in zip(before, after, strict=True):
                spool.rename(f"{sender}/{former}", f"{sender}/{path}")
            spools.stock(Stocked(stocked.site, place, excerpt), new)


def _unchanged(catalogue: Catalogue, stocked: Stocked, old: RowVersion, new: RowVersion) -> bool:
    """Whether all of an excerpt's pieces would have the same bytes in the new row."""
    (_, position), start, stop = stocked.place
    before, after, store = old.contents[position], new.contents[position], catalogue.store
    if not (before and after) or stocked.excerpt.neighbours:
        return False
    if before.sha256 != after.sha256:
        # An excerpt at the end of a file is padded, and so is the same only if the end is.
        stop = min(stop, after.size) if before.size == after.size else stop + 1
        earlier = after.shared_with(before)
        if not (earlier and earlier.covers(start, stop)):
            return False
    homes, pieces = catalogue.homes(position), stocked.excerpt.pieces(store)
    if all(piece.server in homes for piece in pieces):
        return True
    # A piece of any other shard counts only if nothing else in the row has changed.
    others = (j for j in range(store.data_servers) if j not in homes)
    return before.size == after.size and all(old.objects[j] == new.objects[j] for j in others)
