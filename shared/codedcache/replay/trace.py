"""A trace: who reads which file, and when."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple


class Read(NamedTuple):
    """One user's read of one whole file."""

    seconds: float
    user: int
    file: str


@dataclass(frozen=True)
class Trace:
    """Reads in order of time, and the sizes of those files whose size is known."""

    reads: tuple[Read, ...]
    sizes: Mapping[str, int]

    @property
    def users(self) -> int:
        """The highest user number."""
        return max(read.user for read in self.reads)

    @property
    def files(self) -> list[str]:
        """The files, in the order in which they are first read."""
        return list(dict.fromkeys(read.file for read in self.reads))
