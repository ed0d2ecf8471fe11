"""Measuring what this process's work costs its processors, for the planner.

A cost is processor time, and not time on the clock, so it does not rise when the machine is busy.
"""

import os
import socket
import statistics
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import TypeVar

from xxhash import xxh3_64_hexdigest

from codedcache.wire.nodes import Costs

_LEAST_BYTES = 1 << 20
"""With fewer bytes between two heartbeats, the time is mostly that of being a node at all."""
_SAMPLES = 8
Result = TypeVar("Result")


class CostMeter:
    """The processor time for each byte that a process moves, and for each unit that it compiles.

    Whatever receives, sends or saves bytes adds them to `moved`. Each `report` ends a sample.
    """

    def __init__(self, clock: Callable[[], float] = time.process_time) -> None:
        self.moved, self._clock = 0, clock
        self._began, self._warm = 0.0, False
        """The first sample is left out, since it includes getting the process's memory."""
        self._bytes: deque[tuple[float, int]] = deque(maxlen=_SAMPLES)
        """The latest samples, each as its seconds for a byte and its bytes."""
        self._compilations: deque[float] = deque(maxlen=_SAMPLES)
        self._compiling = 0.0
        """The seconds of the present sample that went on compiling."""

    def compile(self, work: Callable[[], Result], cost: int) -> Result:
        """Time a compilation that has this `work.program_cost`. It may run in any thread."""
        began = time.thread_time()
        result = work()
        self._compiling += (seconds := time.thread_time() - began)
        self._compilations.append(seconds / cost)
        return result

    def report(self) -> Costs | None:
        """The costs for a heartbeat, once any are known.

        A byte's cost is the lower quartile by bytes, since whatever else a node does only adds to
        a sample. So a run of tiny files does not misjudge the next large one for long.
        """
        now = self._clock()
        if self.moved >= _LEAST_BYTES:
            seconds = max(now - self._began - self._compiling, 0)
            if self._warm:
                self._bytes.append((seconds / self.moved, self.moved))
            self._warm = True
        self._began, self.moved, self._compiling = now, 0, 0.0
        if not self._bytes:
            return None
        costs, sizes = zip(*sorted(self._bytes), strict=True)
        totals = zip(costs, accumulate(sizes), strict=True)
        byte = next(cost for cost, total in totals if 4 * total >= sum(sizes))
        timed = self._compilations.copy()
        return Costs(_machine(), _cores(), byte, statistics.median(timed) if timed else None)


METER = CostMeter()
"""That of this process."""


@cache
def _machine() -> str:
    """A name that all the processes under one kernel share, even in different containers."""
    name = socket.gethostname().encode()
    with suppress(OSError):
        name = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return xxh3_64_hexdigest(name)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
