"""The rows to be placed, as arrays of sizes and of the chances that users ask for them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from codedcache.coding.arrays import Floats, Ints
from codedcache.coding.placement import Row, Shard
from codedcache.coding.store import Store
from codedcache.coding.striping import scheme_store
from codedcache.errors import UsageError

CLASS_RATIO = 16
"""The longest row of a size class is less than this many times its shortest."""
_LEAST_WEIGHT = 1e-9
"""Relative to the greatest. A file of weight 0 thus gets the cache that no other can use."""


@dataclass(frozen=True, eq=False)
class Library:
    """Arrays are [row, home], with one home in a striped store."""

    store: Store
    users: int
    rows: tuple[Row, ...]
    sizes: Floats
    chances: Floats
    """That one user asks for the file. A part of a library keeps the chances of the whole."""
    weighted: bool

    @property
    def copies(self) -> int:
        """How many shards each entry of `sizes` stands for."""
        return self.store.data_servers // scheme_store(self.store).data_servers

    @property
    def popularity(self) -> Floats:
        """For each row, the chance that a user asks for a given one of its bytes."""
        mean: Floats = (self.chances * self.sizes).sum(axis=1) / self.sizes.sum(axis=1)
        return mean

    def part(self, indices: Ints) -> "Library":
        rows = tuple(self.rows[index] for index in indices.tolist())
        return replace(self, rows=rows, sizes=self.sizes[indices], chances=self.chances[indices])

    def size_classes(self) -> list["Library"]:
        """The rows by size, from the longest down. A weighted class has its most popular first."""
        lengths = self.sizes.max(axis=1)
        order = np.argsort(-self.popularity, kind="stable") if self.weighted else None
        left = np.arange(len(lengths)) if order is None else order
        classes = []
        while len(left):
            inside = lengths[left] * CLASS_RATIO > lengths[left].max()
            classes.append(self.part(left[inside]))
            left = left[~inside]
        return classes


def library_of(
    store: Store, rows: Sequence[Row], users: int, weights: Mapping[Shard, float] | None = None
) -> Library:
    """The rows that hold any bytes, in order of id."""
    homes = scheme_store(store).data_servers
    filled = tuple(sorted((row for row in rows if any(row.sizes)), key=lambda row: row.id))
    sizes = np.array([row.sizes[:homes] for row in filled], float).reshape(-1, homes)
    given = np.ones_like(sizes)
    index = {row.id: number for number, row in enumerate(filled)}
    for (row, home), weight in (weights or {}).items():
        if not 0 <= weight < math.inf:
            raise UsageError(f"A file cannot have the weight {weight}; give 0 or more.")
        if row in index and home < homes:
            given[index[row], home] = weight
    present = given[sizes > 0]
    weighted = bool(len(present)) and bool(present.min() < present.max())
    chances = (sizes > 0).astype(float)
    if weighted:
        chances[sizes > 0] = np.maximum(present / present.max(), _LEAST_WEIGHT)
    return Library(store, users, filled, sizes, chances / max(chances.sum(), 1), weighted)
