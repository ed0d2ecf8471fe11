"""The bound on what a node keeps beside its caches: its downloads, and what was read ahead."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

from codedcache.errors import ShortageError
from codedcache.web.disk_watch import Disk

_MOST_FILES = 16_384
_LOOK_SECONDS = 1
_GLANCE = 16
"""A trim follows every step of every reader, so only that of each look goes through all files."""


class Tenant(Protocol):
    """A file that counts against the budget, which may drop it unless it is `needed`."""

    @property
    def size(self) -> int: ...

    def needed(self) -> bool: ...

    def evict(self) -> None:
        """Drop the file, and call `Budget.remove`."""


@dataclass(eq=False)
class Reservation:
    """Room for files that are being written."""

    left: int
    """Its writer lowers this as it goes."""
    counted: int


class Budget:
    """The account of the files that a node keeps beside its caches.

    Past `keep` bytes, or when the disk runs low, those that were used longest ago are dropped.
    """

    def __init__(self, keep: int, disk: Disk) -> None:
        self._keep, self._disk = keep, disk
        self._tenants: OrderedDict[Tenant, None] = OrderedDict()
        self._removals: set[Future[object]] = set()
        self._reservations: set[Reservation] = set()
        self.size, self._fits = 0, keep
        """`_fits` is the size that the disk had room for at the last look."""

    @property
    def capacity(self) -> int:
        return max(
            min(
                self._keep - sum(reservation.counted for reservation in self._reservations),
                self._fits,
            ),
            0,
        )

    def add(self, tenant: Tenant) -> None:
        self._tenants[tenant] = None
        self.size += tenant.size

    def use(self, tenant: Tenant) -> None:
        self._tenants.move_to_end(tenant)

    def remove(self, tenant: Tenant, delete: Callable[[], object] | None) -> None:
        """`delete` removes its file, and runs later."""
        del self._tenants[tenant]
        self.size -= tenant.size
        if delete:
            self._removals.add(removal := self._disk.writing.later(delete))
            removal.add_done_callback(self._removals.discard)

    def trim(self, most_needed: int | None = _GLANCE) -> None:
        """Drop what is over the bound, but give up after `most_needed` files that must stay.

        Those then count as used, so that the next call looks at others.
        """
        excess, too_many = self.size - self.capacity, len(self._tenants) - _MOST_FILES
        spare: list[Tenant] = []
        needed: list[Tenant] = []
        for tenant in self._tenants:
            if (excess <= 0 and too_many <= 0) or len(needed) == most_needed:
                break
            if tenant.needed():
                needed.append(tenant)
            else:
                spare.append(tenant)
                excess, too_many = excess - tenant.size, too_many - 1
        if len(needed) == most_needed:
            for tenant in needed:
                self.use(tenant)
        for tenant in spare:
            tenant.evict()

    @asynccontextmanager
    async def reserving(self, size: int, *, counted: bool) -> AsyncIterator[Reservation]:
        """Make room for the block's writes on the disk, and if `counted`, within `keep` too."""
        self._reservations.add(reservation := Reservation(size, size if counted else 0))
        try:
            await self._make_room()
            yield reservation
        finally:
            self._reservations.remove(reservation)
            self._fits += reservation.left + (size - reservation.left) * counted

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            await self._make_room()

    async def _make_room(self) -> None:
        with suppress(ShortageError):
            await self._removed()
            size = self.size
            fits = size + await self._disk.spare()
            self._fits = fits - sum(reservation.left for reservation in self._reservations)
            self.trim(None)
            await self._removed()

    async def _removed(self) -> None:
        if removals := list(map(asyncio.wrap_future, self._removals.copy())):
            ended = asyncio.gather(*removals, return_exceptions=True)
            await self._disk.writing.watch(asyncio.shield(ended))
