"""Formulas for the peak load, in bytes, that no demand can exceed when every user asks once.

Each is the guarantee of one scheme. `auto` takes the best scheme for each layer, so it keeps the
least of them, and the linear program of `split` often does better still.
"""

import numpy as np

from codedcache.coding.arrays import Floats
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose
from codedcache.planning.sizing.corners import UNCACHED, Corner
from codedcache.planning.sizing.library import Library


def split_share(store: Store) -> float:
    """What each server sends of the single server's messages, by the closed form of `split`.

    For a striped store, that is by rotation, and of the messages for one shard.
    """
    if store.layout == "striped":
        return store.data_servers / store.servers
    if store.code == "msr":
        return 1 / 3
    return store.data_servers / (store.data_servers + store.servers - 1) if store.parity else 1.0


class WorstCase:
    """The guarantees for a library whose rows all have the same plain pattern."""

    def __init__(self, library: Library) -> None:
        self._store, self._users = library.store, library.users
        self._by_home = -np.sort(-library.sizes, axis=0)
        self._longest = np.r_[0, np.cumsum(-np.sort(-library.sizes, axis=None))]
        self._rows = -np.sort(-library.sizes.max(axis=1))

    def auto(self, corner: Corner) -> float:
        least = min(self.split(corner), self.direct(corner))
        return min(least, self.uncoded(), self.rows()) if corner == UNCACHED else least

    def split(self, corner: Corner) -> float:
        """Users are served in turns of one from each profile, the longest files first.

        So the i-th longest file of turn r is at most the (r + i)-th longest of the library.
        """
        lacked, turns = self._line(corner)
        ranks = np.arange(len(turns))
        ends = np.minimum([ranks, ranks + turns], len(self._longest) - 1).astype(np.int64)
        lengths = self._longest[ends[1]] - self._longest[ends[0]]
        return split_share(self._store) * float(lacked @ lengths)

    def direct(self, corner: Corner) -> float:
        """Every turn may ask one home for its longest files."""
        lacked, turns = self._line(corner)
        count = min(len(turns), len(self._by_home))
        return float(((lacked * turns)[:count] @ self._by_home[:count]).max())

    def uncoded(self) -> float:
        """With no cache."""
        return float(self._by_home[: self._users].sum(axis=0).max())

    def rows(self) -> float:
        """With no cache."""
        store = self._store
        return float(self._rows[: self._users].sum()) * store.data_servers / store.servers

    def _line(self, corner: Corner) -> tuple[Floats, Floats]:
        """For the i-th leader of a turn: the share of its file that it and all those before it
        lack, and how many turns have that many users."""
        profiles, t = corner.profiles, corner.t
        lacked = [choose(profiles - i - 1, t) / choose(profiles, t) for i in range(profiles)]
        turns = [(self._users - i + profiles - 1) // profiles for i in range(profiles)]
        return np.array(lacked), np.array(turns, float)
