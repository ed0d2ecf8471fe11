"""Timing things beside each other."""

import statistics
import sys
import time
from collections.abc import Callable, Mapping

REPEATS = 3


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def medians(rivals: Mapping[str, Callable[[], float]], repeats: int = REPEATS) -> dict[str, float]:
    """Each rival returns its seconds. They take turns, so that drift falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(repeats):
        for name, rival in rivals.items():
            seconds[name].append(rival())
    for name, values in seconds.items():
        print(f"  {name}: {', '.join(f'{value:.4g}' for value in values)} s", file=sys.stderr)
    return {name: statistics.median(values) for name, values in seconds.items()}


def wait_until(condition: Callable[[], bool], seconds: float = 120, pause: float = 0.01) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"The cluster has not settled within {seconds:.0f} s.")
        time.sleep(pause)
