"""Choosing the slot of a new file.

A row's parity is as long as its longest file, and its files are cached alike. So a file joins a
row whose files are within a factor of two of it in size and in weight, or else starts a new row.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from codedcache_coordinator.records.catalogue import Catalogue, Slot

_SIMILAR = 2.0
_SMALL = 64 << 10
"""Files below this size all count as alike."""


class Slots:
    """The free slots of the catalogue, less those that uploads under way have reserved."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._reserved: dict[int, dict[int, tuple[int, float]]] = defaultdict(dict)
        self._highest = 0

    @contextmanager
    def reserving(self, size: int, weight: float, positions: Collection[int]) -> Iterator[Slot]:
        """A free slot at one of `positions`, kept from other uploads until the block ends."""
        slot = self._choose(size, weight, positions)
        self._reserved[slot.number][slot.position] = size, weight
        try:
            yield slot
        finally:
            del self._reserved[slot.number][slot.position]
            if not self._reserved[slot.number]:
                del self._reserved[slot.number]

    def _choose(self, size: int, weight: float, positions: Collection[int]) -> Slot:
        catalogue = self._catalogue
        best: tuple[float, int, list[int]] | None = None
        for number in catalogue.open_rows | self._reserved.keys():
            files = catalogue.rows[number].files if number in catalogue.rows else ()
            taken = {at: (file.size, file.weight) for at, file in enumerate(files) if file}
            taken |= self._reserved.get(number, {})
            free = [position for position in positions if position not in taken]
            sizes, weights = zip((size, weight), *taken.values(), strict=True)
            spread = max(*sizes, _SMALL) / max(min(sizes), _SMALL)
            if free and spread <= _SIMILAR and max(weights) <= _SIMILAR * min(weights):
                # An emptied row is taken only if no other fits.
                candidate = spread if taken else _SIMILAR + 1, number, free
                best = min(best or candidate, candidate)
        _, number, free = best or (0, self._unused_number(), list(positions))
        return Slot(number, min(free, key=lambda at: (catalogue.file_counts[at], at)))

    def _unused_number(self) -> int:
        while self._highest + 1 in self._catalogue.rows:
            self._highest += 1
        number = self._highest + 1
        while number in self._reserved or number in self._catalogue.rows:
            number += 1
        return number
