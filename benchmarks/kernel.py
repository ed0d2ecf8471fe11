"""The kernel beside ISA-L. Run it from the repository's root: `python -m benchmarks.kernel`."""

import json
import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from codedcache.coding import kernel
from codedcache.coding.parity import encoder
from codedcache.coding.store import Store, generator
from tests.coding import isal

CALLS_PER_SAMPLE = 20


def interleaved_medians(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median seconds of each call. They take turns, so that all meet the same noise."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # Untimed, so that no side pays for the state that another left.
            start = time.perf_counter()
            for _ in range(CALLS_PER_SAMPLE):
                call()
            samples[name].append((time.perf_counter() - start) / CALLS_PER_SAMPLE)
    return {name: statistics.median(times) for name, times in samples.items()}


def kernel_vs_isal(piece: int = 64 << 10, rounds: int = 500) -> dict[str, Any]:
    """4+2 encoding through `Program.run`, and through ISA-L with prepared pointers.

    `ratio` is the time of ISA-L's faster routine over ours. All sides work on the same memory,
    and rates count the data bytes.
    """
    store = Store(data_servers=4, parity=2)
    program = encoder(store, piece)
    memory = program.allocate()
    memory[:] = np.random.default_rng(0).integers(0, 256, len(memory), np.uint8)
    data = [memory[region] for region in program.inputs.values()]
    parity = list(memory[program.output].reshape(store.parity, piece))
    matrix = generator(store)[0, store.data_servers :]
    peers: dict[str, Callable[[], object]] = {
        "pq_gen": isal.prepare_pq_gen(data, parity),
        "ec_encode_data": isal.prepare_ec_encode_data(matrix, data, parity),
    }

    ours = program.run(memory).copy()
    for name, call in peers.items():
        memory[program.output] = 0
        call()
        if not np.array_equal(memory[program.output], ours):
            raise RuntimeError(f"The kernel and ISA-L's {name} give different parity.")

    seconds = interleaved_medians({"codedcache": partial(program.run, memory), **peers}, rounds)
    ratios = {name: seconds[name] / seconds["codedcache"] for name in peers}
    peer = min(ratios, key=ratios.__getitem__)
    return {
        "ratio": ratios[peer],
        "peer": peer,
        "path": kernel.path(),
        "ratios": ratios,
        "gigabytes_per_second": {
            name: store.data_servers * piece / taken / 1e9 for name, taken in seconds.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(kernel_vs_isal(), indent=2))
