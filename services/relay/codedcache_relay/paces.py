"""Finding the connections that TCP holds far below what the line would give them.

A connection that has shared a line with five others goes on at a sixth of its speed when it has the
line to itself, and needs dozens of round trips to find out. One that has lost many packets is worse
off still. A new connection finds out in a few, so such a one is replaced.
"""

from collections import defaultdict, deque

from codedcache.scheduling.speeds import BURST_BYTES

_TRIPS = 10
"""A connection is judged by its best body in this many round trips of sending. Until it has been
sending for so long, it may only be in its slow start."""
_STALE = 1 / 3
"""Two bodies that overlap each come at half the speed, which is no fault of their connections."""


class Paces:
    """By server, how fast the latest large bodies came on its present connection."""

    def __init__(self) -> None:
        self._bodies: dict[str, deque[tuple[int, float]]] = defaultdict(lambda: deque(maxlen=32))

    def note(self, server: str, size: int, seconds: float) -> None:
        if size > 2 * BURST_BYTES:
            self._bodies[server].appendleft((size, seconds))

    def stale(self, speed: float, round_trip: float) -> list[str]:
        """The servers whose connections fall far short of `speed`."""

        def slow(bodies: deque[tuple[int, float]]) -> bool:
            sending = 0.0
            for size, seconds in bodies:
                if size >= _STALE * speed * seconds:
                    break
                if (sending := sending + seconds) > _TRIPS * round_trip:
                    return True
            return False

        return [server for server, bodies in self._bodies.items() if slow(bodies)]

    def forget(self, server: str) -> None:
        del self._bodies[server]
