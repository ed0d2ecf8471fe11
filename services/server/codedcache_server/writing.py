"""Writing objects and records from the event loop, in steps that are each short."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

from codedcache.web.disk_watch import Disk
from codedcache.wire.records import StoredObject
from codedcache_server.objects import Objects

Step = Callable[[Callable[[Any], object]], Awaitable[object]]
"""Runs a function of a writer in the disk's threads; see `DiskPool.within`."""


@asynccontextmanager
async def writing_objects(
    disk: Disk, objects: Objects, wanted: Sequence[StoredObject]
) -> AsyncIterator[Callable[..., Awaitable[object]]]:
    """Yields a function that takes chunks as `Writer.write` does. All is synced at the end."""
    size = sum(stored.size for stored in wanted)
    async with disk.writing.within(objects.writing(*wanted), size) as step:
        yield lambda *chunks: step(lambda writer: writer.write(*chunks))
        if wanted[1:]:
            await sync_in_steps(step)


async def sync_in_steps(step: Step) -> None:
    while await step(lambda writer: writer.files.sync_some()):
        pass
