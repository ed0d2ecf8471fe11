"""The disk under a node's folder: its pools, its free room, and what is wrong with it."""

import asyncio
import errno
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from codedcache.disk import is_loss, reserve
from codedcache.errors import ShortageError
from codedcache.limits import UNLIMITED
from codedcache.shortages import disk_shortage, probe_descriptors
from codedcache.web.clock import awake
from codedcache.web.disk_pools import DiskPool
from codedcache.web.tasks import all_or_none

_THREADS = 8
_LOOK_SECONDS = 0.25
_PROBE_SECONDS = 1
_SPARE_DESCRIPTORS = 8
_PROBE_BYTES = 1 << 20
_FULL_BYTES = 64 << 10
_REMEMBERED_PROBES = 300
"""A disk that had no room for one large file counts as full for at most this many probes."""


class Disk:
    """A node's disk. It is probed each second, but written to only while it is in trouble."""

    def __init__(self, folder: Path, node: str, patience: float) -> None:
        # Less than the patience of other nodes, so that they hear the cause and not just silence.
        self._folder, self._node, self._patience = folder, node, max(0.8 * patience, 1)
        self._pools: list[DiskPool] = []
        self.reading, self.writing = self.pool("read", _THREADS), self.pool("write", _THREADS)
        self._finding: ShortageError | None = None
        self._failed_probes = 0

    def pool(self, work: str, threads: int = 1) -> DiskPool:
        """A new pool, for work that is to "read" or to "write"."""
        pool = DiskPool(self._node, work, threads, self._patience)
        pool.look(awake())
        self._pools.append(pool)
        return pool

    @property
    def readable(self) -> bool:
        return not any(pool.hangs for pool in self._pools if pool.work == "read")

    def problem(self) -> str | None:
        pools = sorted(self._pools, key=lambda pool: not pool.hangs)
        found = next(filter(None, (pool.problem() for pool in pools)), self._finding)
        return str(found) if found else None

    async def spare(self) -> int:
        return await self.reading.run(self.spare_now)

    def spare_now(self) -> int:
        """The free bytes beyond a reserve of 5%, or at most 1 GiB. Below that it is negative."""
        facts = self._facts()
        if not facts.f_blocks:
            # Some file systems do not say how large they are.
            return int(UNLIMITED)
        return facts.f_bavail * facts.f_frsize - min(facts.f_blocks * facts.f_frsize // 20, 1 << 30)

    async def run(self) -> None:
        await all_or_none([self._keep_looking(), self._keep_probing()])

    def try_writing(self, size: int = 0, folder: Path | None = None) -> None:
        """Write a file that has no name, and raise OSError if that fails."""
        facts, size = self._facts(), max(size, _PROBE_BYTES)
        if facts.f_blocks and facts.f_bavail * facts.f_frsize < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with tempfile.TemporaryFile(dir=folder or self._folder, prefix=".") as file:
            reserve(file, size)
            os.pwrite(file.fileno(), b"\0", 0)
            os.fsync(file.fileno())

    async def _keep_looking(self) -> None:
        while True:
            for pool in self._pools:
                pool.look(awake())
            await asyncio.sleep(_LOOK_SECONDS)

    async def _keep_probing(self) -> None:
        while True:
            with suppress(ShortageError):
                self._finding = await self.reading.run(self._inspect)
            for pool in self._pools:
                if refusal := pool.refusal:
                    await self._try_again(pool, refusal)
            await asyncio.sleep(_PROBE_SECONDS)

    async def _try_again(self, pool: DiskPool, refusal: OSError) -> None:
        """Forget a refusal if the same work now succeeds."""
        path = Path(refusal.filename) if isinstance(refusal.filename, str | Path) else None

        def passes() -> bool:
            try:
                if pool.work == "write":
                    folder = path.parent if path and path.parent.is_dir() else None
                    self.try_writing(pool.wanted, folder)
                elif path:
                    os.close(os.open(path, os.O_RDONLY))
            except OSError as error:
                return pool.work == "read" and is_loss(error)
            return True

        with suppress(ShortageError):
            if await pool.run(passes) and pool.refusal is refusal:
                pool.refusal, pool.wanted = None, 0
        self._failed_probes = self._failed_probes + 1 if pool.refusal else 0
        if self._failed_probes >= _REMEMBERED_PROBES:
            pool.wanted = 0

    def _inspect(self) -> ShortageError | None:
        try:
            probe_descriptors(_SPARE_DESCRIPTORS)
            facts = self._facts()
        except OSError as error:
            return disk_shortage(error, self._node, "read")
        if facts.f_flag & os.ST_RDONLY:
            number = errno.EROFS
        elif facts.f_blocks and facts.f_bavail * facts.f_frsize < _FULL_BYTES:
            number = errno.ENOSPC
        else:
            return None
        return disk_shortage(OSError(number, os.strerror(number)), self._node, "write")

    def _facts(self) -> os.statvfs_result:
        """Of the nearest folder that exists, since a node's may have been removed under it."""
        folder = self._folder.absolute()
        return os.statvfs(next(path for path in (folder, *folder.parents) if path.exists()))
