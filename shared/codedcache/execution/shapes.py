"""Programs are compiled for a leg's shape, and bound to its rows only when they run.

A leg's *shape* is the leg with its spans numbered from 0 in place of their rows, and without its
place in the files. Legs of one shape have the same programs, so a node compiles each once.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Generic, TypeVar

from codedcache.coding.placement import Span
from codedcache.identity import SenderId
from codedcache.plans.plan import Frame, Leg, Plan
from codedcache.schemes import caching_of

LARGE_PROGRAM_BYTES = 24 << 20
"""A node avoids having two programs of this size at once."""
_MOST_KEPT = 256
Compiled = TypeVar("Compiled")


def shape_of(plan: Plan, leg: Leg, width: int) -> Frame:
    """The frame for `width` columns of any leg of this one's shape."""
    spans = tuple(replace(span, row=index) for index, span in enumerate(leg.spans))
    first, last = leg.first, leg.last
    # A coded cache's layout depends on its files' sizes. For a plain one a file is there or not.
    if not caching_of(leg.pattern.kind).couples_rows:
        first, last, full = 0, width, leg.pattern.segments * plan.store.planes * width
        spans = tuple(Span(s.row, 0, tuple(size and full for size in s.sizes)) for s in spans)
    wants = tuple(replace(want, requests=()) for want in leg.wants)
    # The programs are the same whichever server adds.
    senders = leg.neighbours, (0,) if leg.adders else ()
    shape = Leg(leg.scheme, leg.pattern, spans, wants, first, last, (), 0, *senders)
    return Frame(plan.store, plan.down, shape, plan.params[leg.scheme], width)


def shape_key(frame: Frame, party: SenderId | int | None) -> Hashable:
    """What identifies one party's program: a sender's, a want's by its index, or else the sum."""
    return frame.store, frame.down, frame.leg, repr(frame.params), frame.width, party


class Programs(Generic[Compiled]):
    """The programs that a node has used last, so that a shape that comes again is not compiled.

    `size` gives the bytes of one. The latest is kept whatever its size, and others while all
    together are small.
    """

    def __init__(self, size: Callable[[Compiled], int]) -> None:
        self._size, self._bytes = size, 0
        self._kept: OrderedDict[Hashable, Compiled] = OrderedDict()

    def get(self, key: Hashable, compile_it: Callable[[], Compiled]) -> Compiled:
        if key not in self._kept:
            # Room is made first, since compiling needs twice the memory of its result.
            while self._bytes > LARGE_PROGRAM_BYTES or len(self._kept) >= _MOST_KEPT:
                self._bytes -= self._size(self._kept.popitem(last=False)[1])
            self._kept[key] = compile_it()
            self._bytes += self._size(self._kept[key])
        self._kept.move_to_end(key)
        return self._kept[key]
