"""Choosing who sends each part of an excerpt, so that it arrives soonest on links that are in use.

The columns are divided into 18 equal units. A unit costs the home one unit, or L helpers one each.
On idle, equal links of a 4+2 store the home takes 8, and the five helpers 8 each of the other 10
units: all send 4/9 of the bytes, as in `split`. A link that is busy or slow takes fewer.

Behind a line, the helpers sum their units at the origin, so each byte crosses it once whoever sends
it. Where the line is the limit, helpers gain nothing, and all units come from the home if it is up.
"""

import math
from bisect import bisect_left
from collections.abc import Collection, Mapping
from itertools import accumulate, pairwise
from typing import NamedTuple

from codedcache.coding.store import Store
from codedcache.plans.pieces import Cut

_UNITS = 18
"""A multiple of the ninths in which a 4+2 store divides a read, with a half step to spare."""
_LEAST_UNIT_BYTES = 32 << 10
"""A smaller piece costs more to ask for than it saves."""
_HELPING_SECONDS = 0.02
"""More senders mean more pieces and more bytes, so they must save at least this much time."""


class Uplink(NamedTuple):
    """A sender's link at one moment: the seconds queued on it, and its bytes a second."""

    backlog: float
    speed: float

    def finish(self, size: float) -> float:
        return self.backlog + size / self.speed


class Senders(NamedTuple):
    """Who could send an excerpt."""

    home: int | None
    """None if it is down, or the store is striped."""
    helpers: Collection[int]
    silent: Collection[int]
    """Data servers whose shards have ended. They count as helpers, and need send nothing."""
    uplinks: Mapping[int, Uplink]
    line: Uplink

    def as_one(self, store: Store) -> Uplink:
        """Roughly one link that would send a file's bytes as soon as these together."""
        needed = store.data_servers - len(self.silent)
        helping = [self.uplinks[j] for j in self.helpers if len(self.helpers) >= needed]
        home = [] if self.home is None else [self.uplinks[self.home]]
        speed = sum(link.speed for link in helping) * store.file_shards / max(needed, 1)
        speed += sum(link.speed for link in home)
        backlog = max(link.backlog for link in (*(home or helping), self.line))
        return Uplink(backlog, min(speed, self.line.speed))


def choose_cuts(
    store: Store, senders: Senders, first: int, last: int, column_bytes: int
) -> tuple[Cut, ...]:
    """Cuts for the columns from `first` up to `last`, of which each has `column_bytes` to send."""
    size, needed = (last - first) * column_bytes, store.data_servers - len(senders.silent)
    if not size:
        return ()
    if senders.home is not None and len(senders.helpers) < needed:
        return (Cut(first, last, (senders.home,)),)
    units = max(min(_UNITS, size // _LEAST_UNIT_BYTES, last - first), 1)
    summed = senders.line.speed < math.inf and store.layout == "whole" and needed > 1
    options = [_divide(senders, needed, units, size / units, folded=False)]
    # On the msr code every helper may instead send half a unit, if all of them take part.
    folds = store.code == "msr" and senders.home is not None and len(senders.helpers) == needed + 1
    if folds and not summed:
        options.append(_divide(senders, needed, units, size / units, folded=True))
    finish, direct, shares, folded = min(options, key=lambda option: option[0])
    enough = max(finish, senders.line.finish(size)) + _HELPING_SECONDS
    if senders.home is not None:
        if senders.uplinks[senders.home].finish(size) <= enough:
            return (Cut(first, last, (senders.home,)),)
    elif summed:
        ends = {server: senders.uplinks[server].finish(size) for server in senders.helpers}
        helping = sorted(ends, key=lambda server: (ends[server], server))[:needed]
        if ends[helping[-1]] <= enough:
            return (Cut(first, last, (*helping, *sorted(senders.silent)), summed=True),)

    def column(unit: int) -> int:
        return first + (last - first) * unit // units

    cuts = [Cut(first, column(direct), (senders.home or 0,))] if direct else []
    if rest := units - direct:
        # The helpers' shares lie end to end on a tape that goes `needed` times around the rest.
        tape = list(pairwise(accumulate(shares.values(), initial=0)))
        for begin, end in pairwise(sorted({rest, *(start % rest for start, _ in tape)})):
            covering = [
                j for j, (a, b) in zip(shares, tape, strict=True) if (begin - a) % rest < b - a
            ]
            named = [*covering, *sorted(senders.silent)]
            columns = column(direct + begin), column(direct + end)
            cuts.append(Cut(*columns, tuple(named if summed else sorted(named)), folded, summed))
    return tuple(cuts)


def _divide(
    senders: Senders, needed: int, units: int, unit: float, *, folded: bool
) -> tuple[float, int, dict[int, int], bool]:
    """The earliest finish, with the home's units and each helper's."""
    needed, cost = (len(senders.helpers), unit / 2) if folded else (needed, unit)
    counts = range(1, units + 1)
    home = []
    if senders.home is not None:
        home = [senders.uplinks[senders.home].finish(n * unit) for n in counts]
    helpers = {
        server: [senders.uplinks[server].finish(n * cost) for n in counts]
        for server in sorted(senders.helpers)
    }

    def by(deadline: float) -> tuple[int, dict[int, int]] | None:
        direct = sum(finish <= deadline for finish in home)
        rest = units - direct
        offers = sorted((f, j) for j, own in helpers.items() for f in own[:rest] if f <= deadline)
        if len(offers) < needed * rest:
            return None
        chosen = [server for _, server in offers[: needed * rest]]
        return direct, {server: chosen.count(server) for server in helpers if server in chosen}

    deadlines = sorted({*home, *(finish for own in helpers.values() for finish in own)})
    deadline = deadlines[bisect_left(deadlines, True, key=lambda time: by(time) is not None)]
    division = by(deadline)
    assert division is not None
    return deadline, *division, folded
