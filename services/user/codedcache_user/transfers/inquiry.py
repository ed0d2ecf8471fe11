"""Finding the neighbour that sent wrong bytes.

A block is made of many senders' bytes, so its failed checksum names only *suspects*. The node keeps
the wrong bytes, with who sent each. When a retry has brought the right ones, the bytes that differ
name the *culprits*.
"""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from codedcache.wire.nodes import Culprits


class Inquiry:
    """The search for who sent the `wrong` bytes that were decoded at `start` in a file.

    `origins` has for each byte the user that sent it, or 0. `rows` are those whose cache units the
    bytes were made from.
    """

    def __init__(
        self, start: int, wrong: bytes, origins: NDArray[np.uint16], rows: Collection[int]
    ) -> None:
        self._start, self._wrong = start, np.frombuffer(wrong, np.uint8)
        self._origins, self._rows = origins, sorted(rows)
        self._erring: set[int] = set()
        self.suspects: list[int] = np.unique(origins[origins > 0]).tolist()

    def compare(self, start: int, chunks: Sequence[memoryview]) -> Culprits | None:
        """Take the next verified bytes. Returns the finding once they cover the wrong ones."""
        at = start - self._start
        for chunk in chunks:
            wrong = self._wrong[at : at + len(chunk)]
            differing = np.flatnonzero(wrong != np.frombuffer(chunk, np.uint8)[: len(wrong)])
            self._erring.update(np.unique(self._origins[at + differing]).tolist())
            at += len(chunk)
        if at < len(self._wrong):
            return None
        # If bytes that no neighbour sent were wrong too, the fault lies nearer home.
        return Culprits(users=[] if 0 in self._erring else sorted(self._erring), rows=self._rows)
