"""Eight video players, 1 s apart, on files of 96 MiB, two at each home."""

import sys
from collections.abc import Callable

from benchmarks.arrivals.rig import LONG_FILE_SIZE, USERS, Bench, Queues, Run, Step, stocked
from codedcache.replay.trace import Read

_RATE = 45e6 / 8
_BUFFER_SECONDS = 1


class Player:
    """A reader that plays `rate` bytes a second, and reads at most a second ahead of that.

    It starts once it holds a second of video. If it runs out it *stalls*, until it holds a second
    again or the file has ended.
    """

    def __init__(self, size: int, rate: float = _RATE) -> None:
        self._left, self._rate = size, rate
        self._held = self._now = 0.0
        self._playing = False
        self.started: float | None = None
        self.stalls, self.stalled_seconds = 0, 0.0

    def take(self, count: int, now: float) -> float:
        """Take bytes that came `now` seconds after the request. Returns the seconds to rest."""
        passed, self._now = now - self._now, now
        if self._playing and passed > self._held:
            self._playing, self.stalls = False, self.stalls + 1
            passed, self._held = passed - self._held, 0
        if self._playing:
            self._held -= passed
        elif self.started is not None:
            self.stalled_seconds += passed
        self._left -= count
        self._held += count / self._rate
        if self._held >= _BUFFER_SECONDS or not self._left:
            self._playing = True
            self.started = now if self.started is None else self.started
        return max(self._held - _BUFFER_SECONDS, 0)


def run(bench: Bench) -> dict[str, float]:
    reads = [Read(user - 1, user, f"film-{user}") for user in range(1, USERS + 1)]
    with stocked(bench, {read.file: LONG_FILE_SIZE for read in reads}) as rig:
        ours = _play("players", reads, rig.ours)
        return ours | _play("players_nginx", reads, lambda queues: rig.peers(queues)[0])


def _play(key: str, reads: list[Read], serve: Callable[[Queues], Run]) -> dict[str, float]:
    players = {read: Player(LONG_FILE_SIZE) for read in reads}
    served = serve([[Step(read, pace=player.take)] for read, player in players.items()])
    print("    stalls:", *(player.stalls for player in players.values()), file=sys.stderr)
    return {
        key: sum(player.stalls for player in players.values()),
        f"{key}_stalled_seconds": sum(player.stalled_seconds for player in players.values()),
        f"{key}_start_seconds": sum(player.started for player in players.values()) / len(players),
        f"{key}_total": served.total,
        **served.costs(key),
    }
