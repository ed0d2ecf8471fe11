"""Filling a cache from neighbours: each stripe of a unit is dealt out among those that hold it.

The catalogue's checksums are of whole blocks, and a cache has only part of each. So the file's home
is asked for the checksum of each stripe's symbols, which costs its uplink eight bytes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codedcache.checksums import checksum
from codedcache.coding.ndarrays import Bytes
from codedcache.coding.placement import PLAIN, Pattern
from codedcache.errors import DamageError
from codedcache.execution.inputs import Fetch, Payload
from codedcache.execution.units import CacheUnit
from codedcache.plans.pieces import Piece
from codedcache.plans.quotas import Quota
from codedcache.plans.senders import Neighbour
from codedcache.scheduling.cuts import Uplink
from codedcache.scheduling.quotas import choose_quotas
from codedcache.wire.jobs import FillJob
from codedcache.wire.nodes import DEADLINE
from codedcache_user.fetching.fetcher import Fetcher, Source, Wanted, deadline

STRIPES_AHEAD = 4
"""Few, since a neighbour's deliveries queue behind them."""
_LEAST_LINK = 8e6
"""The bytes a second that a neighbour is expected to manage, unless its limit is lower."""


class Borrower:
    """One user's fill from the neighbours that hold a lot."""

    def __init__(
        self, source: Source, job: FillJob, near: Sequence[Neighbour], user: int, patience: float
    ) -> None:
        self._source, self._job, self._user, self._patience = source, job, user, patience
        self._speeds = dict(near)
        self._quotas: dict[Pattern, tuple[Quota, ...]] = {}

    def can_fill(self, unit: CacheUnit) -> bool:
        """Whether neighbours hold any of it; or, if its home is lost, all of it."""
        pattern = unit.layer.pattern
        if pattern.kind != PLAIN:
            return False
        if pattern not in self._quotas:
            links = {user: Uplink(0, speed) for user, speed in self._speeds.items()}
            side = pattern, pattern.profile_of(self._user), True
            self._quotas[pattern] = choose_quotas(*side, 1, links, None)
        if self._quotas[pattern] and self._lost(unit):
            return all(piece.neighbour for piece in self._pieces(unit, 0))
        return bool(self._quotas[pattern])

    def wanted(self, unit: CacheUnit, stripe: int) -> list[Wanted]:
        """The stripe's pieces, and then its checksum if its home is up."""
        wanted = [self._wanted(unit, piece) for piece in self._pieces(unit, stripe)]
        if not self._lost(unit):
            wanted.append(self._wanted(unit, self._whole(unit, stripe), digest=True))
        return wanted

    async def symbols(
        self, unit: CacheUnit, stripe: int, payloads: Sequence[Payload], fetcher: Fetcher
    ) -> Bytes:
        """The stripe's symbols, given a payload for each that was `wanted`."""
        whole, pieces = self._whole(unit, stripe), self._pieces(unit, stripe)
        symbols = np.empty(whole.size, np.uint8).reshape(len(whole.segments), -1)
        lines = [np.searchsorted(whole.segments, piece.segments) for piece in pieces]
        for own, payload in zip(lines, payloads, strict=False):
            symbols[own] = np.concatenate(payload).reshape(len(own), -1)
        digests = [np.concatenate(payload).tobytes() for payload in payloads[len(pieces) :]]
        if digests in ([], [checksum(symbols.reshape(-1).data, 0)]):
            return symbols.reshape(-1)
        right = np.concatenate(await fetcher.fetch(self._wanted(unit, whole))).reshape(
            symbols.shape
        )
        for piece, own in zip(pieces, lines, strict=True):
            if piece.neighbour and (symbols[own] != right[own]).any():
                user, row = piece.neighbour, unit.unit[0].row
                raise DamageError(f"User {user} sent wrong bytes.", node=str(user), row=row)
        raise DamageError(f"What user {self._user} got for its cache fails its checksum.")

    def _lost(self, unit: CacheUnit) -> bool:
        return unit.unit[0].home in self._job.lost.get(unit.unit[0].row, ())

    def _whole(self, unit: CacheUnit, stripe: int) -> Piece:
        pattern, (span,), home = unit.layer.pattern, unit.spans, unit.unit[0].home
        columns = pattern.grid(unit.store).clip(stripe, 0, unit.columns)
        side = pattern, unit.store.planes, pattern.profile_of(self._user), True
        return Piece(home, span.start, span.sizes[home], *side, *columns)

    def _pieces(self, unit: CacheUnit, stripe: int) -> list[Piece]:
        whole, quotas = self._whole(unit, stripe), self._quotas[unit.layer.pattern]
        pieces = (replace(whole, quotas=quotas, neighbour=user) for user in (*dict(quotas), 0))
        return [piece for piece in pieces if piece.size]

    def _wanted(self, unit: CacheUnit, piece: Piece, *, digest: bool = False) -> Wanted:
        headers = dict(self._source.headers)
        if piece.neighbour:
            # Everyone who fills now may be asking this neighbour too.
            queued = piece.size * STRIPES_AHEAD * self._job.users
            seconds = queued / min(self._speeds[piece.neighbour], _LEAST_LINK)
            headers[DEADLINE] = deadline(seconds, self._patience)
        fetch = Fetch.whole(unit.unit[0].row, piece)
        return self._source._replace(headers=headers).wanted(fetch, digest=digest)
