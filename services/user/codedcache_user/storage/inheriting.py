"""Giving the copy of a new version the unchanged blocks that a node has of earlier ones."""

from collections.abc import Sequence

from codedcache.checksums import BLOCK, CHECKSUM, blocks_in
from codedcache.wire.records import Earlier
from codedcache_user.storage.copies import Copy, Extent, Kept


async def inherit(kept: Kept, copy: Copy, versions: Sequence[tuple[Earlier, bool]]) -> None:
    """Each version comes with whether it still has a name. If not, its own copy is given up."""
    for earlier, named in versions:
        if copy.distrusted or not (old := kept.find(copy.key[0], earlier.sha256)):
            continue
        for extent in list(old.extents):
            for first, last in earlier.runs:
                start, stop = max(first, extent.start), min(last, extent.stop)
                if copy.gap(start, stop) < stop:
                    await _take(kept, copy, extent, start, stop)
            if not (named or old.cursors):
                kept.drop(extent)


async def _take(kept: Kept, copy: Copy, extent: Extent, start: int, stop: int) -> None:
    if (start, stop) == (extent.start, extent.stop) and await kept.share_extent(copy, extent):
        return
    if data := await kept.peek(extent, start, stop):
        first, last = (start - extent.start) // BLOCK, blocks_in(stop - extent.start)
        await kept.add(copy, start, [data], extent.checksums[first * CHECKSUM : last * CHECKSUM])
