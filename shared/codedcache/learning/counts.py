"""How often each file has been read at one site, in whole reads, with older ones fading.

Counts fade with the bytes that are read, and not with the clock. So a trace gives the same counts
at any speed, and nothing is forgotten over a weekend.
"""

import math
from collections.abc import Mapping

HORIZON = 16
"""A count falls to 1/e while this many cachefuls are read. A cache's least popular file is then
seen a few times within it, which a shorter memory could not tell from chance."""
_MOST_SCORE = 100


class ReadCounts:
    """Each file's count, by its name.

    A count is kept as a *score*: its logarithm plus the `clock` at that time. Fading then only
    moves the clock, and two files' scores compare as their counts do.
    """

    def __init__(self, clock: float = 0) -> None:
        self.clock = clock
        self.scores: dict[str, float] = {}
        self.changed: set[str] = set()
        """The names whose scores have changed since the owner last cleared this."""

    def count(self, name: str) -> float:
        return self.count_at(self.score(name))

    def score(self, name: str) -> float:
        return self.scores.get(name, -math.inf)

    def count_at(self, score: float) -> float:
        return math.exp(min(score - self.clock, _MOST_SCORE))

    def score_for(self, count: float) -> float:
        return math.log(count) + self.clock if count > 0 else -math.inf

    def note(self, name: str, size: int, read: int, capacity: float) -> None:
        """Count `read` bytes of a file of `size`, at a site whose caches hold `capacity` bytes.

        Only files that have been read before move the clock. A backup that reads everything once
        says nothing about a change of taste, and so makes nothing fade.
        """
        self.clock += min(
            read * min(self.count(name), 1) / (HORIZON * max(capacity, 1)), 1 / HORIZON
        )
        self.set(name, self.count(name) + read / size)

    def follow(self, clock: float, scores: Mapping[str, float | None]) -> None:
        """Take another's clock and some of its scores. Each is finite, or None to drop it."""
        self.clock = clock
        for name, score in scores.items():
            if score is None:
                self.scores.pop(name, None)
            else:
                self.scores[name] = score

    def set(self, name: str, count: float) -> None:
        self.changed.add(name)
        if count > 0:
            self.scores[name] = self.score_for(count)
        else:
            self.scores.pop(name, None)
