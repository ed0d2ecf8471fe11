"""The segment log as the REST API shows it."""

import asyncio
from collections import defaultdict

import numpy as np

from codedcache.coding.placement import Layer, Pattern
from codedcache.errors import NotFoundError
from codedcache.execution.units import layer_bytes
from codedcache.learning.entries import Entry
from codedcache.learning.orders import ordered
from codedcache.planning.holdings import has
from codedcache.wire import api
from codedcache.wire.api import LayerInfo, PlacementReport
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.records.segment_log import SegmentLog


class Descriptions:
    """The reports on the placement, and on one user's cache."""

    def __init__(self, catalogue: Catalogue, segment_log: SegmentLog) -> None:
        self._catalogue, self._log = catalogue, segment_log
        self._layers: tuple[object, list[LayerInfo]] = None, []
        """What the placement's layers were last described for, and that slow description."""

    async def report(self) -> PlacementReport:
        log, catalogue = self._log, self._catalogue
        if not (placed := log.placed):
            raise NotFoundError("Nothing has been placed yet; run `codedcache place`.")
        if self._layers[0] != (state := (placed.id, catalogue.version)):
            layers = _by_pattern(ordered(log.contents)).values()
            self._layers = state, await asyncio.to_thread(list, map(self._info, layers))
        rows = catalogue.rows.values()
        return PlacementReport(
            id=placed.id,
            users=placed.users,
            layers=self._layers[1],
            cache_bytes={str(k): log.contents.held[k] for k in sorted(log.marks) if log.filled(k)},
            stale_rows=sum(row.version > placed.version and any(row.contents) for row in rows),
        )

    def segments(self, user: int) -> list[api.SegmentLog]:
        """What the log says that a user holds."""
        versions, found = self._catalogue.versions, []
        taken = () if has(self._log.doubted, user) else self._log.contents.taken.get(user, ())
        for pattern, layers in _by_pattern([e for e in taken if has(e.holders, user)]).items():
            rows: dict[str, tuple[int, int]] = {}
            for span in sorted((s for layer in layers for s in layer.spans), key=lambda s: s.row):
                rows[str(versions[span.row].number)] = span.start, span.start + span.length
            segments = np.flatnonzero(pattern.held_by(pattern.profile_of(user))) + 1
            places = (Slot(versions[r].number, at) for one in layers for r, at in one.files or ())
            names = sorted(name for place in places for name in self._catalogue.names_at(place))
            described = {"segments": segments.tolist(), "rows": rows, "files": names}
            found.append(api.SegmentLog(layer=self._info(layers), **described))
        return found

    def _info(self, layers: list[Layer]) -> LayerInfo:
        pattern = layers[0].pattern
        return LayerInfo(
            kind=pattern.kind,
            array=pattern.array.name,
            profiles=pattern.profiles,
            t=pattern.t,
            segments=pattern.segments,
            rows=len({span.row for layer in layers for span in layer.spans}),
            cache_bytes=sum(layer_bytes(self._catalogue.store, layer) for layer in layers),
        )


def _by_pattern(entries: list[Entry]) -> dict[Pattern, list[Layer]]:
    """The layers of these entries. The pattern that caches the most comes first."""
    layers = defaultdict(list)
    for entry in entries:
        for layer in entry.layers:
            layers[layer.pattern].append(layer)
    return dict(sorted(layers.items(), key=lambda item: -item[0].array.share))
