"""How a user computes its cache from what the servers send."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from codedcache.coding.ndarrays import Bytes, Ints
from codedcache.coding.parity import combination
from codedcache.coding.placement import PLAIN, Pattern, Shard, Span
from codedcache.coding.store import Store, rebuild_factors
from codedcache.execution.inputs import Fetch, Payload, RowPiece, scratch
from codedcache.execution.units import CacheUnit
from codedcache.plans.decoding import byte_ranges
from codedcache.plans.pieces import Piece
from codedcache.plans.views import view_of
from codedcache.schemes import caching_of


class Filler:
    """Computes one user's cache units, a stripe at a time.

    `lost` gives, by row, the servers to do without. A lost shard's segments are solved from the
    same segments of L other shards of its row.
    """

    def __init__(
        self, store: Store, user: int, lost: Mapping[int, Collection[int]] | None = None
    ) -> None:
        self._store, self._user, self._lost = store, user, lost or {}

    def fetches(self, unit: CacheUnit, stripe: int, *, alone: bool = False) -> dict[Shard, Fetch]:
        """By the shard that is fetched, which may be a parity.

        Users that fill together ask for the same pieces, which have every segment, and each takes
        the ranges of its own. So a relay fetches a piece once. A piece for a user `alone` has only
        that user's segments.
        """
        pattern = unit.layer.pattern
        profile = pattern.profile_of(self._user)
        # A piece depends only on the grid, so that of a coded cache is named like a plain one.
        plain = pattern if pattern.kind == PLAIN else replace(pattern, kind=PLAIN, options=())
        first, planes, fetches = stripe * pattern.width, self._store.planes, {}
        side = profile * alone, alone or None
        for shard, span in zip(unit.unit, unit.spans, strict=True):
            for server in self._sources(pattern, span, shard.home, stripe):
                if width := self._width(pattern, span, server, stripe):
                    where = span.start, span.length, plain, planes, *side, first, first + width
                    piece, runs = Piece(server, *where), _held_runs(pattern, profile)
                    fetches[Shard(shard.row, server)] = (
                        Fetch.whole(span.row, piece)
                        if alone
                        else Fetch(RowPiece(span.row, piece), runs * planes * width)
                    )
        return fetches

    def cut(self, unit: CacheUnit, stripe: int, data: Bytes) -> Bytes:
        """A plain unit's symbols in one stripe, given its shard's bytes in that stripe."""
        pattern = unit.layer.pattern
        grid = pattern.grid(self._store)
        first, last = grid.clip(stripe, 0, unit.columns)
        columns = np.empty((pattern.segments, grid.planes, last - first), np.uint8)
        grid.cut(data, first, columns)
        return columns[pattern.held_by(pattern.profile_of(self._user))].reshape(-1)

    def symbols(self, unit: CacheUnit, stripe: int, payloads: Mapping[Shard, Payload]) -> Bytes:
        """The unit's symbols in one stripe, valid until this thread's next program runs."""
        pattern, planes = unit.layer.pattern, self._store.planes
        first, last = pattern.grid(self._store).clip(stripe, 0, unit.columns)
        profile, width = pattern.profile_of(self._user), last - first
        caching = caching_of(pattern.kind)
        program = caching.fill(view_of(self._store).store, unit.layer, unit.seen, profile, width)
        memory = scratch(program.size)
        for shard, seen, span in zip(unit.unit, unit.seen, unit.spans, strict=True):
            if seen in program.inputs:
                segments = memory[program.inputs[seen]].reshape(-1, planes, width)
                sources = self._sources(pattern, span, shard.home, stripe)
                given = [payloads.get(Shard(shard.row, server)) for server in sources]
                if len(sources) > 1 or shard.home not in sources:
                    self._solve(shard.home, sources, given, segments)
                else:
                    _spread(given[0], segments)
        return program.run(memory)

    def _width(self, pattern: Pattern, span: Span, server: int, stripe: int) -> int:
        grid = pattern.grid(self._store)
        first, last = grid.clip(stripe, 0, grid.columns(_shard_size(self._store, span, server)))
        return max(last - first, 0)

    def _sources(self, pattern: Pattern, span: Span, home: int, stripe: int) -> tuple[int, ...]:
        """The home; or else L helpers, of which those whose shards have ended cost nothing."""
        lost, store = self._lost.get(span.row, ()), self._store
        if home not in lost or not self._width(pattern, span, home, stripe):
            return (home,)
        ended = [j for j in range(store.servers) if not self._width(pattern, span, j, stripe)]
        helpers = ended + [j for j in range(store.servers) if j not in lost and j not in ended]
        # With too few helpers the home is the only hope, since it may be sound in this stripe.
        enough = len(helpers) >= store.data_servers
        return tuple(sorted(helpers[: store.data_servers])) if enough else (home,)

    def _solve(
        self, home: int, helpers: tuple[int, ...], given: Sequence[Payload | None], out: Bytes
    ) -> None:
        factors = rebuild_factors(self._store, home, helpers)
        program = combination(self._store, factors, out.size, out.shape[2])
        memory = np.empty(program.size, np.uint8)
        for index, payload in enumerate(given):
            _spread(payload, memory[program.inputs[index]].reshape(out.shape))
        out[...] = program.run(memory).reshape(out.shape)


def _shard_size(store: Store, span: Span, server: int) -> int:
    """A server's bytes in a span. A parity is as long as the longest data shard."""
    return span.sizes[server] if server < store.data_servers else span.length


def _spread(payload: Payload | None, segments: Bytes) -> None:
    """Fill [segment, plane, column] from a piece's ranges, cutting columns or adding zeros."""
    given = np.concatenate(payload or [np.empty(0, np.uint8)])
    lines = segments.shape[0] * segments.shape[1]
    given = given.reshape(*segments.shape[:2], given.size // lines)[:, :, : segments.shape[2]]
    segments[:, :, : given.shape[2]] = given
    segments[:, :, given.shape[2] :] = 0


@lru_cache(maxsize=256)
def _held_runs(pattern: Pattern, profile: int) -> Ints:
    held = np.flatnonzero(pattern.held_by(profile))
    return byte_ranges(held, np.ones_like(held))
