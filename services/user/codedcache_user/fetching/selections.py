"""Turning the ranges that a user needs of a bundle into HTTP requests."""

from functools import lru_cache

import numpy as np

from codedcache.coding.ndarrays import Ints
from codedcache.coding.program import Builder, Program
from codedcache.execution.inputs import Payload
from codedcache.limits import MAX_RANGES
from codedcache.web.ranges import range_header

_MOST_EXACT = 2 * MAX_RANGES
_SHORT_GAP = 4 << 10
"""Sending this many unwanted bytes costs the relay about as much as one more range does."""


class Selection:
    """Ascending ranges of one bundle, and the requests that fetch them.

    With thousands of segments, a stripe can have tens of thousands of tiny ranges. The short gaps
    between them are then fetched too, and cut out on arrival: 0-10 and 12-20 go as 0-20.
    """

    def __init__(self, ranges: Ints) -> None:
        self._cutter: Program | None = None
        if len(ranges) > _MOST_EXACT:
            ranges, self._cutter = _bridged(ranges)
        self.size = int((ranges[:, 1] - ranges[:, 0]).sum())
        """The bytes that are fetched."""
        listed: list[list[int]] = ranges.tolist()
        parts = (listed[first : first + MAX_RANGES] for first in range(0, len(listed), MAX_RANGES))
        self.requests = [(part, range_header(part)) for part in parts]
        """The ranges of each, and its Range header."""

    def cut(self, fetched: Payload) -> Payload:
        """What is wanted of the requests' bodies."""
        if self._cutter is None:
            return fetched
        memory = np.empty(self._cutter.size, np.uint8)
        np.concatenate(fetched, out=memory[self._cutter.inputs[0]])
        return [self._cutter.run(memory).copy()]


def selection_of(ranges: Ints) -> Selection:
    """A user needs the same ranges of stripe after stripe, so the latest are remembered."""
    return _remembered(ranges.astype(np.int64).tobytes())


@lru_cache(maxsize=64)
def _remembered(ranges: bytes) -> Selection:
    return Selection(np.frombuffer(ranges, np.int64).reshape(-1, 2))


def _bridged(ranges: Ints) -> tuple[Ints, Program]:
    """Fewer ranges that cover these, and the program that takes these out of them."""
    starts, stops = ranges.T
    gaps, lengths = starts[1:] - stops[:-1], stops - starts
    wide = gaps > _SHORT_GAP
    targets = np.cumsum(lengths) - lengths
    sources = targets + np.r_[0, np.cumsum(gaps * ~wide)]
    builder = Builder()
    fetched = builder.input(0, int(sources[-1] + lengths[-1]))
    output = builder.reserve(size := int(lengths.sum()))
    builder.add(output + targets, fetched + sources, lengths, overwrite=True)
    covering = np.stack([starts[np.r_[True, wide]], stops[np.r_[wide, True]]], axis=1)
    return covering, builder.build(output, size)
