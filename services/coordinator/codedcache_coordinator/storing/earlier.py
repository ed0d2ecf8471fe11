"""Where a new version of a file is the same as the old, found by comparing block checksums."""

import numpy as np

from codedcache.checksums import BLOCK
from codedcache.wire.records import Content, Earlier

_MOST_VERSIONS, _MOST_RUNS = 3, 256
"""A row's record has these for each content, and its head must stay short."""
_Runs = list[tuple[int, int]]


def earlier_of(
    old: Content, old_checksums: bytes, size: int, checksums: bytes
) -> tuple[Earlier, ...]:
    """What a content of `size` bytes shares with `old`, and with the versions before that."""
    count = min(len(old_checksums), len(checksums)) // 8
    same = np.frombuffer(old_checksums, np.uint64, count) == np.frombuffer(
        checksums, np.uint64, count
    )
    edges = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2) * BLOCK
    longest = edges[np.argsort(edges[:, 0] - edges[:, 1], kind="stable")[:_MOST_RUNS]]
    runs = [(start, min(stop, size)) for start, stop in longest.tolist()]
    versions = [(old.sha256, runs), *((e.sha256, _common(runs, e)) for e in old.earlier)]
    found = [Earlier(sha256=sha256, runs=tuple(sorted(own))) for sha256, own in versions if own]
    return tuple(found[:_MOST_VERSIONS])


def _common(runs: _Runs, earlier: Earlier) -> _Runs:
    both = [(max(a, c), min(b, d)) for a, b in runs for c, d in earlier.runs if a < d and c < b]
    return sorted(both, key=lambda run: run[0] - run[1])[:_MOST_RUNS]
