"""What the nodes share when they run programs stripe after stripe."""

import threading
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from codedcache.coding.arrays import Bytes, Ints

Payload: TypeAlias = list[Bytes]
"""What a fetch brings, in the pieces in which it arrived. Joining them would be one more copy."""

_local = threading.local()


@dataclass(frozen=True, eq=False)
class Fetch:
    """Some ranges of one bundle."""

    server: int
    leg: int
    slice: int
    ranges: Ints
    """Ascending lines of [start, stop]."""

    @property
    def size(self) -> int:
        return int((self.ranges[:, 1] - self.ranges[:, 0]).sum())


def scratch(size: int) -> Bytes:
    """This thread's reusable memory, with undefined content. Fresh pages would cost more."""
    block: Bytes | None = getattr(_local, "block", None)
    if block is None or len(block) < size + 64:
        block = _local.block = np.empty(size + 64, np.uint8)
    skip = -block.ctypes.data % 64
    return block[skip : skip + size]
