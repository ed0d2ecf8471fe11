"""How far a user's node reads ahead of a reader."""

SMALL_BYTES = 512 << 10
"""A read of at most this fits one round, so waiting for partners would cost more than it saves."""
DEFAULT_KEEP = 1 << 30
"""The default bound on what a node keeps of the files that it has read."""
LEAST_AHEAD = 256 << 10
"""Enough for a player to read a file's header."""
MOST_AHEAD = 32 << 20
"""The most that a reader who hangs up can waste. It fills 400 Mbit/s at a round trip of 600 ms."""
_DECLARED_AHEAD = MOST_AHEAD // 2
_GROWTH = 4
"""As in TCP's slow start, what has been read earns more. This reaches the most in four steps."""


def read_ahead(read: int, declared: bool) -> int:
    """The bytes to fetch ahead of a reader that has taken `read` bytes in sequence.

    A reader that asks for a whole file, or names its range's end, has `declared` that it wants
    all that. Players and probes ask for "from here on" and often hang up, so they start small.
    """
    return min(max(_GROWTH * read, _DECLARED_AHEAD if declared else LEAST_AHEAD), MOST_AHEAD)
