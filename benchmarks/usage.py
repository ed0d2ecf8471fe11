"""What a cluster's processes have used, by role, as Linux accounts it."""

import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path


def peak_mebibytes(pids: Mapping[str, int]) -> dict[str, float]:
    """The highest resident memory that any one process of each role has had."""
    peaks: dict[str, float] = defaultdict(float)
    for name, pid in pids.items():
        peaks[_role(name)] = max(peaks[_role(name)], resident_mebibytes(pid, "VmHWM"))
    return peaks


def resident_mebibytes(pid: int, field: str = "VmRSS") -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def processor_seconds(pids: Mapping[str, int]) -> dict[str, float]:
    """The user and system time so far of all the processes of each role."""
    seconds: dict[str, float] = defaultdict(float)
    for name, pid in pids.items():
        user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        seconds[_role(name)] += (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
    return seconds


def host_ticks() -> tuple[int, int]:
    """The ticks for which this machine's processors have run, and those that its host withheld."""
    fields = Path("/proc/stat").read_text().split()[1:9]
    user, nice, system, _, _, hard, soft, stolen = map(int, fields)
    return user + nice + system + hard + soft, stolen


def _role(name: str) -> str:
    return "user" if name[-1].isdigit() else "storage" if len(name) == 1 else name
