"""Entries and steps, as the jobs that a user's node is given."""

from collections.abc import Iterable, Sequence

from codedcache.coding.placement import Layer, Pattern
from codedcache.learning.entries import Entry
from codedcache.wire.jobs import Errand, FillJob, Lot
from codedcache.wire.records import RowVersion
from codedcache_coordinator.caching.batches import Step
from codedcache_coordinator.caching.heritage import Heritage
from codedcache_coordinator.records.segment_log import SegmentLog


class Draft:
    """A job that is being put together. Each pattern and each row goes into it once."""

    def __init__(self, segment_log: SegmentLog) -> None:
        self._log = segment_log
        self._patterns: dict[Pattern, int] = {}
        self.rows: dict[int, RowVersion] = {}
        self._keep: list[Lot] = []
        self._kept: list[tuple[Entry, range]] = []
        self._drop: list[Lot] = []
        self._errands: list[Errand] = []

    def keep(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            first = len(self._keep)
            self._keep += self._lots(entry, entry.layers, self._log.rows_of(entry))
            self._kept.append((entry, range(first, len(self._keep))))

    def spare(self, heritage: Iterable[Heritage]) -> None:
        for entry, row, _ in heritage:
            self._keep += self._lots(entry, entry.layers, [row])

    def drop(self, entry: Entry, rows: Sequence[RowVersion], layers: Sequence[Layer]) -> None:
        self._drop += self._lots(entry, layers, rows)

    def fetch(self, steps: Iterable[Step]) -> None:
        """A step that goes on with its layer in the same way joins the errand of the one before."""
        last: dict[Entry, int] = {}
        for (due, layer, (_, stripe), *_), way, *_, lenders, source in steps:
            entry, file = due.entry, None
            rows = self._log.rows_of(entry)
            if way == "read" and entry.file and (stored := rows[0].contents[entry.file.home]):
                file = entry.file.name, stored.sha256, stored.size
            (lot,) = self._lots(entry, [layer], rows)
            earlier = self._lots(source[0].entry, [source[1]], [source[0].row]) if source else []
            errand = Errand(lot, stripe + 1, way, lenders, file, *earlier)
            if entry in last and self._errands[last[entry]] == errand._replace(stop=stripe):
                self._errands[last[entry]] = errand
            else:
                last[entry] = len(self._errands)
                self._errands.append(errand)

    def job(self, identifier: str) -> FillJob:
        # Validating would walk every lot.
        return FillJob.model_construct(
            id=identifier,
            store=self._log.contents.store,
            patterns=list(self._patterns),
            objects={version: row.objects for version, row in self.rows.items()},
            keep=self._keep,
            drop=self._drop,
            errands=self._errands,
        )

    def findings(self, present: str) -> Iterable[tuple[Entry, bool]]:
        """For each entry that was to be kept, whether a check has found all of it."""
        return ((e, present[own.start : own.stop] == "1" * len(own)) for e, own in self._kept)

    def _lots(self, entry: Entry, layers: Iterable[Layer], rows: Iterable[RowVersion]) -> list[Lot]:
        self.rows.update((row.version, row) for row in rows)
        home = entry.file.home if entry.file else None
        return [
            Lot(self._patterns.setdefault(layer.pattern, len(self._patterns)), layer.spans, home)
            for layer in layers
        ]
