"""A lone read, where the coordinator has a slow link to find or is told to spare the traffic."""

from benchmarks.arrivals.rig import (
    FILE_SIZE,
    LONG_FILE_SIZE,
    Bench,
    Run,
    Setup,
    medians_by_key,
    separately,
    stocked,
)
from benchmarks.namespaces import MBIT
from codedcache.replay.trace import Read

_SLOW = "A"
_SLOW_MBIT = MBIT // 5
_FILES = {"home": "file-1", "helper": "file-2"}
"""By the slow server's part in reading it. The first file goes to A and the second to B."""
_ROW = [*_FILES.values(), "file-3", "file-4"]
"""In a row with empty slots, fewer helpers would do."""


def slow_link(bench: Bench) -> dict[str, float]:
    """A read of 96 MiB on a cluster that meets the slow link, over one that is told of it."""
    speeds = Setup(coordinator={"link": f"{_SLOW}={_SLOW_MBIT}Mbit,*={MBIT}Mbit"})
    told = _slowed(bench, speeds, list(_FILES))
    figures = {}
    for role in _FILES:
        # A cluster for each, since the first read teaches it the speed.
        untold = _slowed(bench, Setup(), [role])[role]
        figures |= {
            f"slow_link_{role}": untold.mean / told[role].mean,
            f"slow_link_{role}_seconds": untold.mean,
            f"slow_link_{role}_told_seconds": told[role].mean,
            **untold.costs(f"slow_link_{role}"),
        }
    return {"slow_link": max(figures[f"slow_link_{role}"] for role in _FILES), **figures}


def _slowed(bench: Bench, setup: Setup, roles: list[str]) -> dict[str, Run]:
    with stocked(bench, dict.fromkeys(_ROW, LONG_FILE_SIZE), setup, peers=()) as rig:
        if [rig.homes[file] == _SLOW for file in _FILES.values()] != [True, False]:
            raise RuntimeError(f"Only the first file should be at {_SLOW}: {rig.homes}")
        bench.network.limit(_SLOW, _SLOW_MBIT)
        label = "told" if setup.coordinator else "not told"
        return {
            role: rig.ours(separately([Read(0, 1, _FILES[role])]), f"slow {role}, {label}")
            for role in roles
        }


def favour_traffic(bench: Bench) -> dict[str, float]:
    sizes = {f"file-{repeat}": FILE_SIZE for repeat in range(bench.options.repeats)}
    with stocked(bench, sizes, Setup(coordinator={"favour": "traffic"}), peers=()) as rig:
        runs = [rig.ours(separately([Read(0, 1, file)])) for file in sizes]
    return medians_by_key(
        [
            {"favour_traffic_total": run.total, "favour_traffic_seconds": run.mean}
            | run.costs("favour_traffic")
            for run in runs
        ]
    )
