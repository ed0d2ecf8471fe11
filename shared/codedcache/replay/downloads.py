"""Plain HTTP downloads on a timetable, each timed and checked, and none kept.

Any web server can be at the other end, so a cluster and its rivals are timed by the same client.
"""

import asyncio
import hashlib
import ssl
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import aiohttp
from yarl import URL

from codedcache.wire.problems import error_from

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=10, sock_read=900)
"""Longer than a user's node waits before it gives up and says why."""
_LONGEST_ERROR = 1 << 16


class Hash(Protocol):
    def update(self, data: bytes, /) -> None: ...

    def hexdigest(self) -> str: ...


@dataclass(frozen=True)
class Download:
    """One GET, due `seconds` after the start, whose body must have the hash `digest`."""

    seconds: float
    url: str
    digest: str
    part: range | None = None
    """The bytes to ask for; by default all."""
    pace: Callable[[int, float], float] | None = None
    """For a slow reader: given the bytes just taken and its wait so far, the seconds to rest."""


class Outcome(NamedTuple):
    wait: float
    """The seconds from when the download was due until its last byte, or its failure."""
    error: str | None


def run_downloads(
    queues: Sequence[Sequence[Download]],
    token: str,
    *,
    hashing: Callable[[], Hash] = hashlib.sha256,
    tls: ssl.SSLContext | None = None,
    progress: Callable[[int], object] = lambda count: None,
) -> list[list[Outcome]]:
    """Run the queues side by side. A download is not due before the one ahead of it has ended.

    Each has a connection of its own, and the failure of one does not stop the others.
    """

    async def fetch(session: aiohttp.ClientSession, download: Download, due: float) -> str | None:
        part, digest = download.part, hashing()
        headers = {"Range": f"bytes={part.start}-{part.stop - 1}"} if part else {}
        url = URL(download.url, encoded=True)
        try:
            async with session.get(url, headers=headers, allow_redirects=False) as response:
                if response.status not in (200, 206):
                    body = await response.content.read(_LONGEST_ERROR)
                    return str(error_from(response.status, body, str(url.origin())))
                async for chunk in response.content.iter_any():
                    digest.update(chunk)
                    progress(len(chunk))
                    if download.pace:
                        await asyncio.sleep(download.pace(len(chunk), time.monotonic() - due))
        except (aiohttp.ClientError, TimeoutError) as error:
            return f"The connection to {url.origin()} failed ({str(error) or 'timed out'})."
        return None if digest.hexdigest() == download.digest else "The bytes are not the file's."

    async def work_through(
        session: aiohttp.ClientSession, queue: Sequence[Download], began: float
    ) -> list[Outcome]:
        outcomes, free = [], began
        for download in queue:
            due = max(began + download.seconds, free)
            await asyncio.sleep(due - time.monotonic())
            error = await fetch(session, download, due)
            free = time.monotonic()
            outcomes.append(Outcome(free - due, error))
        return outcomes

    async def run() -> list[list[Outcome]]:
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, force_close=True, ssl=tls or True),
            headers={"Authorization": f"Bearer {token}", "Accept-Encoding": "identity"},
            timeout=_TIMEOUT,
            auto_decompress=False,
        ) as session:
            began = time.monotonic()
            return await asyncio.gather(*(work_through(session, q, began) for q in queues))

    return asyncio.run(run())
