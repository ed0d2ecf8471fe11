"""Keeping users together that fetch the same pieces, so that each crosses the line once.

The relay's spool is a window on the latest pieces. A user may run ahead of the others by that much.
It then waits for them a moment, and those that do not catch up are *left behind*.
"""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from codedcache.planning.holdings import UserSet, has
from codedcache.shelf import IDLE_SECONDS


@dataclass
class _Piece:
    offset: int
    """The bytes that had come to the site before it."""
    time: float
    waiting: UserSet


class Convoy:
    """The fills' pieces that one site's spool should still have, and who has yet to take each."""

    def __init__(self) -> None:
        self.window = 0
        """In bytes."""
        self.behind: UserSet = 0
        """The users for whom nobody waits."""
        self._pieces: OrderedDict[Hashable, _Piece] = OrderedDict()
        self._offset = 0
        self._expected: UserSet = 0
        """The users for whom any piece may be waiting."""

    def has(self, key: Hashable, now: float) -> bool:
        return key in self._pieces and now - self._pieces[key].time < IDLE_SECONDS

    def awaited(self, size: int) -> UserSet:
        """The users that have yet to take what `size` more bytes would push out of the window."""
        users = 0
        for piece in self._pieces.values():
            if self._offset + size - piece.offset <= self.window:
                break
            users |= piece.waiting
        return users & ~self.behind

    def add(self, key: Hashable, size: int, waiting: UserSet, now: float) -> None:
        offset, self._expected = self._offset, self._expected | waiting
        self.note_bytes(size)
        self._pieces.pop(key, None)
        self._pieces[key] = _Piece(offset, now, waiting)

    def note_bytes(self, size: int) -> None:
        """Count bytes that have come to the site, for whatever purpose."""
        self._offset += size
        while (
            self._pieces and self._offset - next(iter(self._pieces.values())).offset > self.window
        ):
            self._pieces.popitem(last=False)

    def took(self, user: int, key: Hashable) -> None:
        if key in self._pieces:
            self._pieces[key].waiting &= ~(1 << user)

    def excuse(self, user: int) -> None:
        """Note that a user wants nothing more, and may keep up with the next fill."""
        self.behind &= ~(1 << user)
        for piece in self._pieces.values() if has(self._expected, user) else ():
            piece.waiting &= ~(1 << user)
        self._expected &= ~(1 << user)

    def clear(self) -> None:
        self._pieces.clear()
