"""Runs a table of steps over one block of memory.

A step is `memory[target:target+length] ^= factor · memory[source:source+length]`, or `=` in
place of `^=` where `overwrite` is set. Steps take effect in order. A step's two ranges must lie
inside the memory and must not overlap, except that a step with factor 0 reads nothing.
"""

import numpy as np
from numpy.typing import NDArray

from codedcache.coding.arrays import Bytes
from codedcache.coding.field import PRODUCTS

STEP = np.dtype(
    [
        ("target", "=u4"),
        ("source", "=u4"),
        ("length", "=u4"),
        ("factor", "u1"),
        ("overwrite", "u1"),
        ("reserved", "=u2"),
    ]
)


def path() -> str:
    """The name of the path that `run` takes by default."""
    return "numpy"


def run(steps: NDArray[np.void], memory: Bytes) -> None:
    for target, source, length, factor, overwrite, _ in steps.tolist():
        product = PRODUCTS[factor].take(memory[source : source + length]) if factor else 0
        if overwrite:
            memory[target : target + length] = product
        else:
            memory[target : target + length] ^= product
