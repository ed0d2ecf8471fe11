"""Filling a cache by reading a file as any reader would, from what the site's spool has of it."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

import numpy as np

from codedcache.checksums import BLOCK, blocks_in
from codedcache.coding.lanes import deal_lanes
from codedcache.coding.ndarrays import Bytes
from codedcache.execution.filling import Filler
from codedcache.wire.nodes import StreamOrder
from codedcache_user.fills.stock import Run
from codedcache_user.node import UserNode
from codedcache_user.transfers.decoder import Verified
from codedcache_user.transfers.transfer import Transfer

Write = Callable[[Run, int, Bytes], Awaitable[None]]
"""Stores a unit's symbols in one stripe."""


async def read_into(
    node: UserNode, user: int, file: tuple[str, str, int], runs: Sequence[Run], write: Write
) -> int:
    """Make these runs of a file's units. `file` is its name, its SHA-256 and its size.

    Returns the bytes that it has received.
    """
    (name, sha256, size), unit = file, runs[0].unit
    store, (span,), filler = unit.store, unit.spans, Filler(unit.store, user)
    stripe_bytes, length = (
        unit.layer.pattern.grid(store).stripe_bytes,
        span.sizes[unit.unit[0].home],
    )

    def offset(stripe: int) -> int:
        """Where a stripe begins in the file."""
        return min((span.start + min(stripe * stripe_bytes, length)) * store.file_shards, size)

    def cut(stripe: int, data: Bytes) -> list[tuple[Run, Bytes]]:
        shards = deal_lanes(data, store.file_shards)
        return [
            (run, filler.cut(run.unit, stripe, shards[run.unit.unit[0].home % len(shards)]))
            for run in runs
            if stripe in run.stripes
        ]

    stripe, last = min(run.stripes.start for run in runs), max(run.stripes.stop for run in runs)
    start, stop = offset(stripe) // BLOCK * BLOCK, min(blocks_in(offset(last)) * BLOCK, size)
    waiting, waiting_from = bytearray(), start

    async def take(verified: Verified) -> None:
        nonlocal stripe, waiting_from
        for chunk in verified.chunks:
            waiting.extend(chunk)
        while stripe < last and (end := offset(stripe + 1) - waiting_from) <= len(waiting):
            data = np.frombuffer(waiting[offset(stripe) - waiting_from : end], np.uint8)
            for run, symbols in await node.compute(partial(cut, stripe, data)):
                await write(run, stripe, symbols)
            del waiting[:end]
            stripe, waiting_from = stripe + 1, waiting_from + end

    order = StreamOrder(
        user=user, file=name, sha256=sha256, start=start, stop=stop, limit=stop, filling=True
    )
    await (transfer := Transfer(node, order, take)).run()
    return transfer.received
