"""Run the benchmarks, or those named, and write build/bench.json and a table."""

import argparse
import json
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from benchmarks import (
    arrivals,
    clients,
    kernel,
    library,
    life,
    line,
    loads,
    neighbours,
    programs,
    readers,
    relay,
    scale,
    shaped,
    unshaped,
    zipf,
)
from benchmarks.arrivals.rig import Bench
from benchmarks.namespaces import Namespaces
from benchmarks.timing import REPEATS
from codedcache import Store, UsageError
from codedcache_cli.reports import print_table
from codedcache_cli.signals import STOP_SIGNALS, signals_held

AT_LEAST = {
    "shaped_vs_nginx": 3.1,
    "shaped_msr_vs_nginx": 3.7,
    "shaped_200_vs_nginx": 2.5,
    "shaped_vs_uncoded": 2.3,
    "shaped_vs_pairing": 1.15,
    "link_use": 0.9,
    "unshaped_vs_nginx": 1.1,
    "relay_vs_nginx": 0.7,
    "upload_vs_copy": 0.5,
    "zipf_vs_uncoded": 0.7,
    "kernel_vs_isal": 1.0,
    "kernel_small_vs_numpy": 10,
    "zipf_peak_vs_most_popular": 1.0,
    **arrivals.AT_LEAST,
    **line.AT_LEAST,
    **neighbours.AT_LEAST,
    **readers.AT_LEAST,
}
AT_MOST = {
    "memory_mib_most": 250,
    **arrivals.AT_MOST,
    **library.AT_MOST,
    **life.AT_MOST,
    **line.AT_MOST,
    **neighbours.AT_MOST,
    **scale.AT_MOST,
}
GROUPS = arrivals.GROUPS | {"line": list(line.PARTS), "neighbours": ["lan", "slow"]}
GROUPS |= {"life": list(life.PARTS), "library": list(library.PARTS)}
Results = Mapping[str, float | str]


def _in_namespaces(
    benchmark: Callable[[Namespaces, Path], Results], network: Namespaces | None = None
) -> Results:
    if os.geteuid() or not all(map(shutil.which, ["ip", "tc", "nginx", "curl"])):
        sys.exit("This benchmark needs root, iproute2, nginx and curl; install them and use sudo.")
    network = network or Namespaces(Store().names)
    scratch = Path(tempfile.mkdtemp(prefix="codedcache-"))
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
    "speeds": partial(_in_namespaces, shaped.speeds),
    "upload": partial(_in_namespaces, unshaped.upload),
    "relay": partial(_in_namespaces, relay.run),
    "clients": partial(_in_namespaces, clients.run),
    "scale": scale.run,
    "memory": partial(_in_namespaces, unshaped.memory),
    "catalogue": partial(_in_namespaces, unshaped.catalogue),
    "zipf": zipf.run,
    **library.PARTS,
}


def main(names: list[str], options: arrivals.Options) -> None:
    def on(network: Namespaces, part: Callable[[Bench], Results]) -> Callable[[], Results]:
        return partial(_in_namespaces, lambda *where: part(Bench(*where, options)), network)

    benchmarks = BENCHMARKS | {
        **{name: on(Namespaces(arrivals.HOSTS), part) for name, part in arrivals.PARTS.items()},
        **{name: on(part.network(), part.run) for name, part in line.PARTS.items()},
        **{name: partial(part, options) for name, part in life.PARTS.items()},
        "readers": on(Namespaces(readers.HOSTS), readers.run),
    }
    for part in (neighbours.lan, neighbours.slow):
        run = partial(part, options.repeats)
        benchmarks[part.__name__] = partial(_in_namespaces, run, Namespaces(neighbours.HOSTS))
    chosen = [part for name in names for part in GROUPS.get(name, [name])]
    if unknown := set(chosen) - benchmarks.keys():
        choices = ", ".join([*benchmarks, *GROUPS])
        sys.exit(f"There is no benchmark {min(unknown)!r}; choose from {choices}.")
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    output = Path("build/bench.json")
    output.parent.mkdir(exist_ok=True)
    results: dict[str, float | str] = {}
    for name in dict.fromkeys(chosen or benchmarks):
        print(f"Running {name}...", file=sys.stderr)
        results |= benchmarks[name]()
        if {"shaped_seconds", "plan_ms_L4_t3"} <= results.keys():
            spent = results["plan_ms_L4_t3"] + results["compile_ms_L4_t3"]
            results["planning_share_of_shaped"] = spent / 1000 / results["shaped_seconds"]
        output.write_text(json.dumps(results, indent=2) + "\n")
    print_table(map(_row, results, results.values()), (1,))


def _row(key: str, value: float | str) -> list[str]:
    if isinstance(value, str):
        return [key, "", value]
    verdict = ""
    if key in AT_LEAST:
        verdict = f"{'meets' if value >= AT_LEAST[key] else 'MISSES'} at least {AT_LEAST[key]}"
    elif key in AT_MOST:
        verdict = f"{'meets' if value <= AT_MOST[key] else 'MISSES'} at most {AT_MOST[key]}"
    return [key, f"{value:.4g}", verdict]


def _arguments() -> tuple[list[str], arrivals.Options]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--repeats", type=int, default=REPEATS, help="for the three groups")
    parser.add_argument("--trace", type=Path, help="a CSV of seconds,user,file,bytes")
    given = parser.parse_args()
    if given.repeats < 1:
        parser.error("--repeats must be at least 1")
    return given.names, arrivals.Options.given(given.repeats, given.trace)


if __name__ == "__main__":
    try:
        main(*_arguments())
    except UsageError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
