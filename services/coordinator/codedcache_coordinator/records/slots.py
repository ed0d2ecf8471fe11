"""Choosing the slot of a new file.

A row's parity is as long as its longest file, and its files are cached alike. So a file joins a
row whose files are within a factor of two of it in size and in weight, or else starts a new row.

Files of 10, 15 and 25 MB get the slots A1, B1 and C2. The third is too large for row 1, and goes to
C because that server has the fewest files.

The rows with a free slot are sorted into *classes* by size and weight, and only the first few of
each class nearby are looked at. So a choice takes no longer in a large store.
"""

import math
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

from codedcache.wire.records import RowVersion
from codedcache_coordinator.records.catalogue import Catalogue, Slot

_SIMILAR = 2.0
"""The largest ratio of two sizes, or of two weights, in one row."""
_SMALL = 64 << 10
"""Files below this size all count as alike."""
_STEPS = 4
"""The classes within one factor of `_SIMILAR` in size."""
_LOOKED_AT = 8
_Class = tuple[int, int] | None
"""A step of size and one of weight; None for a row that has been emptied."""


class _OpenRow(NamedTuple):
    kind: _Class
    free: frozenset[int]
    sizes: tuple[int, ...]
    weights: tuple[float, ...]


class Slots:
    """The free slots of the catalogue, less those that uploads under way have reserved."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._reserved: dict[int, dict[int, tuple[int, float]]] = defaultdict(dict)
        """By row and position, the size and weight of each file that is on its way."""
        self._coming: dict[int, int] = defaultdict(int)
        """By position, how many of those there are."""
        self._open: dict[int, _OpenRow] = {}
        self._classes: dict[_Class, dict[frozenset[int], list[int]]] = defaultdict(dict)
        """The numbers of the open rows in order, by class and by their free positions."""
        self._highest = 0
        """All the rows up to this number exist or are reserved.
        A row may be emptied, but is never removed."""
        for number in sorted(catalogue.rows):
            self._sort(number)
        catalogue.on_change.append(self._row_changed)

    @contextmanager
    def reserving(
        self, size: int, weight: float, positions: Collection[int], fit: Callable[[Slot], bool]
    ) -> Iterator[Slot]:
        """A free slot at one of `positions`, kept from other uploads until the `with` ends.

        `fit` is asked whether a slot's row may take a file. A new row always may.
        """
        number, position = slot = self._choose(size, weight, positions, fit)
        self._reserved[number][position] = size, weight
        self._coming[position] += 1
        self._sort(number)
        try:
            yield slot
        finally:
            del self._reserved[number][position]
            if not self._reserved[number]:
                del self._reserved[number]
            self._coming[position] -= 1
            if number not in self._catalogue.rows:
                self._highest = min(self._highest, number - 1)
            self._sort(number)

    def _choose(
        self, size: int, weight: float, positions: Collection[int], fit: Callable[[Slot], bool]
    ) -> Slot:
        def slot_in(number: int, free: Collection[int]) -> Slot:
            taken = self._catalogue.taken_slots
            return Slot(number, min(free, key=lambda at: (taken[at] + self._coming[at], at)))

        candidates = []
        for number in self._nearby(size, weight, positions):
            row = self._open[number]
            sizes, weights = (size, *row.sizes), (weight, *row.weights)
            spread = max(*sizes, _SMALL) / max(min(sizes), _SMALL)
            if spread <= _SIMILAR and max(weights) <= _SIMILAR * min(weights):
                # An emptied row is taken only if no other fits.
                candidates.append((spread if row.sizes else _SIMILAR + 1, number))
        for _, number in sorted(candidates):
            if fit(slot := slot_in(number, self._open[number].free.intersection(positions))):
                return slot
        return slot_in(self._unused_number(), positions)

    def _nearby(self, size: int, weight: float, positions: Collection[int]) -> Iterator[int]:
        by_size, by_weight = _class_of(size, weight)
        sizes = range(max(by_size - _STEPS, 0), by_size + _STEPS + 1)
        for kind in (None, *product(sizes, range(by_weight - 1, by_weight + 2))):
            for free, numbers in self._classes.get(kind, {}).items():
                if not free.isdisjoint(positions):
                    yield from numbers[:_LOOKED_AT]

    def _row_changed(self, _: RowVersion | None, new: RowVersion | None) -> None:
        if new:
            self._sort(new.number)

    def _sort(self, number: int) -> None:
        """Put a row in its class as it is now, or in none if it is full."""
        if was := self._open.pop(number, None):
            numbers = self._classes[was.kind][was.free]
            del numbers[bisect_left(numbers, number)]
            if not numbers:
                del self._classes[was.kind][was.free]
        row, taken = self._catalogue.rows.get(number), dict(self._reserved.get(number, {}))
        for at, (file, content) in enumerate(
            zip(row.files, row.contents, strict=True) if row else ()
        ):
            if own := content or file:
                taken[at] = own.size, file.weight if file else 1
        free = frozenset(range(self._catalogue.store.row_files)).difference(taken)
        if free and (row or taken):
            sizes, weights = zip(*taken.values(), strict=True) if taken else ((), ())
            kind = _class_of(max(sizes), max(weights)) if taken else None
            self._open[number] = _OpenRow(kind, free, sizes, weights)
            insort(self._classes[kind].setdefault(free, []), number)

    def _unused_number(self) -> int:
        while self._highest + 1 in self._catalogue.rows or self._highest + 1 in self._reserved:
            self._highest += 1
        return self._highest + 1


def _class_of(size: int, weight: float) -> tuple[int, int]:
    return int(_STEPS * math.log(max(size / _SMALL, 1), _SIMILAR)), math.frexp(weight)[1]
