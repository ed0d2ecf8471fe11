"""Who holds what of the files that are being read, and so by which placement a plan can go.

A placement says what every user caches. Real caches differ from that and from each other: one is
still being filled, another is smaller, and a third has the file under the placement before. A
*holding* is one way in which a file is cached, with the users that have it so. Each request is
planned by one holding of its file, and requests share messages only if each user has them all.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from codedcache.coding.placement import PLAIN, Layer, Pattern, Placement, Shard, Span

UserSet: TypeAlias = int
"""A set of users, as a bit for each user's number."""
EVERYONE: UserSet = -1


def user_set(users: Iterable[int]) -> UserSet:
    return sum(1 << user for user in set(users))


def has(users: UserSet, user: int) -> bool:
    return bool(users >> user & 1)


def each_user(users: UserSet) -> Iterator[int]:
    while users > 0:
        yield (lowest := users & -users).bit_length() - 1
        users ^= lowest


@dataclass(frozen=True)
class Holding:
    """One way in which a file is cached. With no layers, it stands for an uncached file."""

    layers: tuple[Layer, ...] = ()
    """A plain layer has just the span of the file's row. A coded one is complete."""
    users: UserSet = EVERYONE
    row_users: UserSet = EVERYONE
    """Those that cache the other files of its row alike, and so can cancel a parity's terms."""

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.layers)

    def held_bytes(self, file: Shard, users: Iterable[int]) -> float:
        """How much of the file's shard those of `users` that have this holding hold together."""
        holders, total = [user for user in users if has(self.users, user)], 0.0
        for index, span in self.placement.spans_of(file.row) if holders else ():
            pattern = self.layers[index].pattern
            lacked = pattern.array.held_by_none(set(map(pattern.profile_of, holders)))
            total += span.sizes[file.home] * (1 - lacked / pattern.segments)
        return total


UNCACHED = Holding()


@dataclass(frozen=True)
class Holdings:
    """The holdings of some files. Any other file is uncached."""

    files: Mapping[Shard, tuple[Holding, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, placement: Placement, users: UserSet = EVERYONE) -> "Holdings":
        """Those of caches that have been filled with a placement of whole rows."""
        layers: dict[Shard, list[Layer]] = defaultdict(list)
        for layer in placement.layers:
            for span in layer.spans:
                own = Layer(layer.pattern, (span,)) if layer.pattern.kind == PLAIN else layer
                for home in range(len(span.sizes)):
                    layers[Shard(span.row, home)].append(own)
        return cls({file: (Holding(tuple(own), users, users),) for file, own in layers.items()})

    @cached_property
    def coded(self) -> bool:
        """Whether any cache holds sums of segments."""
        layers = (layer for own in self.files.values() for one in own for layer in one.layers)
        return any(layer.pattern.kind != PLAIN for layer in layers)

    def best(self, file: Shard, user: int | None, neighbours: Iterable[int] = ()) -> Holding:
        """The holding that leaves the servers the least to send, and then the neighbours.

        `user` is the reader, unless its cache cannot be used.
        """
        choices = self.files.get(file) or (UNCACHED,)
        if len(choices) == 1:
            return choices[0]
        own = [user] if user else []
        everyone = [*own, *neighbours]
        return max(choices, key=lambda h: (h.held_bytes(file, everyone), h.held_bytes(file, own)))


def can_share(holdings: Iterable[Holding], users: UserSet) -> bool:
    """Whether each of these users can cancel the terms of all these files."""
    return all(holding.users & users == users for holding in holdings)


def common_placement(holdings: Mapping[Shard, Holding], users: UserSet) -> Placement:
    """The placement of some files, as one plan for these users may count on it.

    A file's row is cached with it if all the users hold it so, and no file there is held otherwise.
    """
    rows: dict[int, set[tuple[Layer, ...]]] = defaultdict(set)
    for file, holding in holdings.items():
        rows[file.row].add(holding.layers)
    coded: dict[Layer, None] = {}
    plain: dict[tuple[Pattern, int], tuple[dict[int, Span], set[Shard]]] = {}
    for file, holding in holdings.items():
        alike = holding.row_users & users == users and len(rows[file.row]) == 1
        for layer in holding.layers:
            if layer.pattern.kind != PLAIN:
                coded[layer] = None
                continue
            (span,), turn = layer.spans, 0
            # Two files of a row may be cut at different offsets, and a layer has one span of it.
            while (own := plain.setdefault((layer.pattern, turn), ({}, set())))[0].setdefault(
                span.row, span
            ) != span:
                turn += 1
            homes = range(len(span.sizes)) if alike else [file.home]
            own[1].update(Shard(span.row, home) for home in homes)
    layers = [
        Layer(pattern, tuple(spans[row] for row in sorted(spans)), frozenset(files))
        for (pattern, _), (spans, files) in plain.items()
    ]
    return Placement(tuple(sorted([*layers, *coded], key=lambda one: -one.pattern.array.share)))
