"""Finding the length of an upload that states none, as from a pipe.

The length decides a file's row, and the room that the servers take for it. So the body waits on
the coordinator's disk until it has ended.
"""

import os
import tempfile
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from codedcache.errors import TooLargeError
from codedcache.limits import MAX_FILE_BYTES
from codedcache.web.chunks import in_chunks
from codedcache.web.disk_watch import Disk

_CHUNK = 1 << 20


@asynccontextmanager
async def measured(
    folder: Path, disk: Disk, chunks: AsyncIterable[bytes], most: int = MAX_FILE_BYTES
) -> AsyncIterator[tuple[int, AsyncIterable[bytes]]]:
    """Save a body, and yield its length and its bytes.

    The temporary file has no name, so a crash leaves nothing behind.
    """
    file = await disk.writing.run(lambda: tempfile.TemporaryFile(dir=folder, prefix="."))  # noqa: SIM115
    size = 0

    async def again() -> AsyncIterator[bytes]:
        for start in range(0, size, _CHUNK):
            yield await disk.reading.run(partial(os.pread, file.fileno(), _CHUNK, start))

    try:
        async for chunk in in_chunks(chunks, _CHUNK):
            size += len(chunk)
            if size > most:
                raise TooLargeError(f"The body is too large; the limit here is {most:,} bytes.")
            await disk.writing.run(partial(file.write, chunk))
        await disk.writing.run(file.flush)
        yield size, again()
    finally:
        disk.writing.later(file.close)
