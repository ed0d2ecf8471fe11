"""Run the benchmarks, or those named, and write build/bench.json and a table."""

import json
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import kernel, loads, programs, shaped, unshaped, zipf
from benchmarks.namespaces import Namespaces
from codedcache import Store
from codedcache_cli.reports import print_table
from codedcache_cli.signals import STOP_SIGNALS, signals_held

TARGETS = {
    "shaped_vs_nginx": 2.9,
    "shaped_msr_vs_nginx": 3.5,
    "shaped_vs_uncoded": 2.3,
    "shaped_vs_pairing": 1.15,
    "link_use": 0.9,
    "unshaped_vs_nginx": 0.3,
    "kernel_vs_isal": 1.0,
    "kernel_small_vs_numpy": 10,
    "zipf_peak_vs_most_popular": 1.0,
}
Results = dict[str, float]


def _in_namespaces(benchmark: Callable[[Namespaces, Path], Results]) -> Results:
    if os.geteuid() or not all(map(shutil.which, ["ip", "tc", "nginx", "curl"])):
        sys.exit("This benchmark needs root, iproute2, nginx and curl; install them and use sudo.")
    network, scratch = Namespaces(Store().names), Path(tempfile.mkdtemp(prefix="codedcache-"))
    try:
        with network.made():
            return benchmark(network, scratch)
    finally:
        with signals_held():
            shutil.rmtree(scratch)


BENCHMARKS: dict[str, Callable[[], Results]] = {
    "kernel": lambda: {
        "kernel_vs_isal": kernel.kernel_vs_isal()["ratio"],
        **programs.small_pieces(),
    },
    "planning": programs.planning,
    "loads": loads.run,
    "shaped": partial(_in_namespaces, shaped.balanced),
    "one-server": partial(_in_namespaces, shaped.one_server),
    "rates": partial(_in_namespaces, unshaped.rates),
    "memory": partial(_in_namespaces, unshaped.memory),
    "catalogue": partial(_in_namespaces, unshaped.catalogue),
    "zipf": zipf.run,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"There is no benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}.")
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    output, results = Path("build/bench.json"), {}
    output.parent.mkdir(exist_ok=True)
    for name in names or BENCHMARKS:
        print(f"Running {name}...", file=sys.stderr)
        results |= BENCHMARKS[name]()
        if {"shaped_seconds", "plan_ms_L4_t3"} <= results.keys():
            spent = results["plan_ms_L4_t3"] + results["compile_ms_L4_t3"]
            results["planning_share_of_shaped"] = spent / 1000 / results["shaped_seconds"]
        output.write_text(json.dumps(results, indent=2) + "\n")
    print_table(
        ([key, f"{value:.4g}", _verdict(key, value)] for key, value in results.items()), (1,)
    )


def _verdict(key: str, value: float) -> str:
    if key not in TARGETS:
        return ""
    return f"{'meets' if value >= TARGETS[key] else 'MISSES'} {TARGETS[key]}"


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
