"""An operator's placement as entries, and which of those each user is to fetch."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from codedcache.coding.placement import PLAIN, Layer, Pattern, Placement, Span
from codedcache.execution.units import cache_bytes
from codedcache.learning.contents import Contents
from codedcache.learning.entries import Entry, File, Origin, Portion, row_layers
from codedcache.learning.ranking import Tier
from codedcache.learning.site import SiteCaches
from codedcache.planning.holdings import has

_FULL = 0.9
"""Caches that are this full are not cut anew to fill them further."""


class Growth(NamedTuple):
    """The files that a placement is to be extended to, and the terms for that."""

    files: Iterable[File]
    budget: float
    """Infinite for a placement by t or by an array, which takes what it needs."""
    reads: Callable[[File], float]
    """How often a file has lately been read."""
    insists: bool
    """Whether the operator has just asked for the placement, so that new files must not wait."""


def ordered(contents: Contents) -> list[Entry]:
    return [entry for entry in contents.entries.values() if entry.origin == Origin.ORDERED]


def placement_of(entries: Iterable[Entry]) -> Placement:
    """The placement of whole rows that these entries come from. A row goes by its first file's."""
    spans: dict[Pattern, list[Span]] = defaultdict(list)
    coded, seen = [], set()
    for entry in entries:
        if entry.coded:
            coded.append(entry.coded)
        elif entry.file and entry.file.row.id not in seen:
            seen.add(entry.file.row.id)
            for layer in row_layers(entry.file.row, entry.portions):
                spans[layer.pattern] += layer.spans
    plain = (Layer(key, tuple(sorted(own, key=lambda s: s.row))) for key, own in spans.items())
    return Placement(tuple(sorted([*coded, *plain], key=lambda one: -one.pattern.array.share)))


def unseated(placement: Placement) -> Placement:
    return with_patterns(placement, lambda pattern: replace(pattern, seats=()))


def with_patterns(placement: Placement, change: Callable[[Pattern], Pattern]) -> Placement:
    return Placement(tuple(replace(one, pattern=change(one.pattern)) for one in placement.layers))


def adopt(
    contents: Contents, placement: Placement, files: Iterable[File] | None = None
) -> set[Entry]:
    """Give some files, or all, the ordered entries that a placement has for them. Returns those.

    An entry that has the same bytes on the disk already is used, with its holders.
    """
    adopted = set()
    for file in contents.files.values() if files is None else files:
        portions = tuple(
            Portion(pattern, span.start, end if end < max(file.row.sizes) else None)
            for index, span in placement.spans_of(file.row.id)
            for pattern, end in [(placement.layers[index].pattern, span.start + span.length)]
            if pattern.kind == PLAIN
        )
        if portions:
            entry = contents.find(file, portions) or contents.add(file, portions, Origin.ORDERED)
            entry.portions = portions
            adopted.add(entry)
    for layer in placement.layers:
        if layer.pattern.kind != PLAIN:
            known = next((entry for entry in contents.of(None) if entry.coded == layer), None)
            adopted.add(known or contents.add_coded(layer, Origin.ORDERED))
    for entry in adopted:
        entry.origin = Origin.ORDERED
        contents.announce(entry)
    return adopted


def extend(contents: Contents, placement: Placement, growth: Growth) -> bool:
    """Add a placement's entries for new files to the ordered ones, and leave the others' cuts.

    Where that would exceed the budget, the least read entries go, and of those the oldest. Returns
    False if the placement should be adopted in full instead, since the caches would otherwise be
    left far from full, or since a coded layer cannot be added to.
    """
    before = ordered(contents)
    if any(e.coded for e in before) or any(one.pattern.kind != PLAIN for one in placement.layers):
        return False
    known = {entry.file for entry in before}
    added = adopt(contents, placement, (file for file in growth.files if file not in known))
    if growth.budget == math.inf:
        return True

    def fitting(entries: Iterable[Entry]) -> list[Entry]:
        ranked = sorted(entries, key=lambda e: (growth.reads(e.file) if e.file else 0, e.id))
        return _fitting(reversed(ranked), growth.budget)

    kept, least = (
        fitting([*before, *added]),
        _FULL * min(growth.budget, cache_bytes(contents.store, placement)),
    )
    if sum(entry.size for entry in kept) < least and not growth.insists:
        # New files wait, rather than displace one that is far larger than they are.
        kept = fitting(before)
    for entry in {*before, *added}.difference(kept):
        entry.origin = Origin.LEARNT
        _demoted(contents, entry)
    return sum(entry.size for entry in kept) >= least


def retire(contents: Contents, entries: Iterable[Entry]) -> None:
    """Make entries obsolete."""
    for entry in list(entries):
        entry.origin = Origin.OBSOLETE
        _demoted(contents, entry)


def due(
    contents: Contents, site: SiteCaches, user: int, offered: Iterable[Entry], *, first: bool
) -> tuple[list[Entry], list[Entry]]:
    """What a user is to fetch of some ordered entries, the most worth first, and what to keep.

    Those and what it holds are taken by rank, as far as they fit. With `first`, ordered entries
    come before learnt ones. A file that the user has learnt whole is left as it is.
    """
    held = [entry for entry in contents.taken[user] if has(entry.holders, user)]
    learnt = {entry.file for entry in held if entry.origin == Origin.LEARNT and not first}
    wanted = {e for e in offered if not has(e.holders, user) and e.file not in learnt}
    ranks = {entry: site.rank(entry, None) for entry in (*held, *wanted)}

    def place(entry: Entry) -> tuple[object, ...]:
        tier, *rest = ranks[entry]
        return tier, first and entry.origin == Origin.ORDERED, *rest

    useful = (e for e in sorted(ranks, key=place, reverse=True) if ranks[e].tier != Tier.OBSOLETE)
    fitting = _fitting(useful, site.budgets.get(user, 0))
    return [e for e in fitting if e in wanted], [e for e in fitting if e not in wanted]


def _fitting(entries: Iterable[Entry], room: float) -> list[Entry]:
    """Each of these entries that fits in what those before it have left of `room`."""
    fitting = []
    for entry in entries:
        if entry.size <= room:
            room -= entry.size
            fitting.append(entry)
    return fitting


def _demoted(contents: Contents, entry: Entry) -> None:
    """An entry that is no longer ordered lasts only as long as somebody has it."""
    if entry.holders | entry.coming:
        contents.announce(entry)
    else:
        contents.remove(entry)
