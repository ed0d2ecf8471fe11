import ctypes
import mmap
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pytest

from codedcache.coding import kernel
from codedcache.coding.kernel import STEP, Steps
from codedcache.coding.ndarrays import Bytes
from codedcache.errors import ProgramError, UsageError
from tests.coding.arm import emulated
from tests.coding.test_build import SOURCES, compiler

Row = tuple[int, int, int, int, int, int]
Run = Callable[[Steps, Bytes], object]

SIZE = 4096
LARGEST = 2**32 - 1

# GF2P8AFFINEQB: bit i of a result byte is the parity of the input byte AND byte 7 - i of the
# matrix in the same quadword, XOR bit i of the constant.
AFFINE_MODEL = """
#include <immintrin.h>
__attribute__((target("avx512f,avx512bw")))
static __m512i affine_model(__m512i vector, __m512i matrices, int constant)
{
    unsigned char in[64], rows[64], out[64] = {0};
    _mm512_storeu_si512(in, vector);
    _mm512_storeu_si512(rows, matrices);
    for (int byte = 0; byte < 64; byte++)
        for (int bit = 0; bit < 8; bit++) {
            int sum = __builtin_parity(in[byte] & rows[byte / 8 * 8 + 7 - bit]);
            out[byte] |= (sum ^ (constant >> bit & 1)) << bit;
        }
    return _mm512_loadu_si512(out);
}
#undef _mm512_gf2p8affine_epi64_epi8
#define _mm512_gf2p8affine_epi64_epi8 affine_model
#define target(features) target("avx512f,avx512bw")
"""


ON_ARM = [pytest.param(f"arm-{path}", marks=pytest.mark.extra) for path in ("neon", "portable")]


@pytest.fixture(scope="module", params=[*kernel.paths(), "gfni-model", *ON_ARM])
def run(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Run]:
    """Each path that can run here, GFNI with its one instruction modelled, and ARM's emulated."""
    if request.param == "gfni-model":
        yield build_gfni_model(tmp_path_factory.mktemp("gfni"))
    elif request.param.startswith("arm-"):
        with emulated(request.param[4:], tmp_path_factory.mktemp("arm")) as on_arm:
            yield on_arm
    else:
        yield partial(kernel.run, path=request.param)


def build_gfni_model(folder: Path) -> Run:
    if "avx512" not in kernel.paths():
        pytest.skip("the rest of the GFNI path needs AVX-512")
    (folder / "model.h").write_text(AFFINE_MODEL)
    options = ["-Og", "-shared", "-fPIC", "-include", "model.h", "-o", "model.so"]
    sources = [SOURCES / "gfni.c", SOURCES / "factors.c"]
    subprocess.run([*compiler(), *options, *sources], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "model.so"))
    library.prepare_factors()
    run_gfni = library.run_gfni
    run_gfni.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p, ctypes.c_uint32]
    run_gfni.restype = ctypes.c_size_t

    def run(steps: Steps, memory: Bytes) -> None:
        reached = run_gfni(steps.ctypes.data, len(steps), memory.ctypes.data, len(memory))
        assert reached == len(steps)

    return run


@cache
def times(factor: int) -> list[int]:
    """The product of `factor` with each byte, by shifting and adding."""
    if factor < 2:
        return [value * factor for value in range(256)]
    doubled = [half << 1 ^ (0x11D if half & 0x80 else 0) for half in times(factor >> 1)]
    return [double ^ value * (factor & 1) for value, double in enumerate(doubled)]


@cache
def model(rows: tuple[Row, ...], before: bytes) -> bytes:
    """The steps' meaning, one byte at a time."""
    memory = bytearray(before)
    for target, source, length, factor, overwrite, _ in rows:
        products = times(factor)
        for offset in range(length):
            product = products[memory[source + offset]] if factor else 0
            memory[target + offset] = product if overwrite else product ^ memory[target + offset]
    return bytes(memory)


def is_sound(row: Row, size: int) -> bool:
    target, source, length, factor, overwrite, reserved = row
    apart = source + length <= target or target + length <= source
    readable = factor == 0 or (source + length <= size and apart)
    return target + length <= size and readable and overwrite in (0, 1) and reserved == 0


def noise(size: int = SIZE) -> Bytes:
    return np.random.default_rng(size).integers(0, 256, size, np.uint8)


def assert_matches_model(run: Run, rows: list[Row], memory: Bytes) -> None:
    expected = model(tuple(rows), memory.tobytes())
    run(np.array(rows, STEP), memory)
    assert memory.tobytes() == expected, rows[:20]


def parity_rows(p: int, q: int, sources: list[int], length: int) -> list[Row]:
    return [
        (target, source, length, 1 << term if target == q else 1, int(term == 0), 0)
        for target in (p, q)
        for term, source in enumerate(sources)
    ]


def test_every_factor_times_every_byte(run: Run) -> None:
    memory = np.tile(np.arange(256, dtype=np.uint8), 257)
    assert_matches_model(run, [(256 + 256 * f, 0, 256, f, 1, 0) for f in range(256)], memory)


def test_every_length_at_shifting_alignments(run: Run) -> None:
    for length in [*range(400), *range(505, 520), *range(1020, 1090)]:
        target = 2048 + length * 7 % 64
        rows = [
            (target, 1, length, 1, length // 3 % 2, 0),
            (target, 70, length, 0x53, 0, 0),
            (target, LARGEST, length, 0, 0, 0),
            (target, 300, length, 1, 0, 0),
        ]
        assert_matches_model(run, rows, noise())


@pytest.mark.parametrize("seed", range(4))
def test_random_sums_that_read_each_others_results(run: Run, seed: int) -> None:
    random = np.random.default_rng(seed)
    rows: list[Row] = []
    while len(rows) < 700:
        length = int(random.integers(random.choice([16, 70, 330, 1200])))
        target = int(random.integers(SIZE - length + 1))
        for source in random.integers(0, SIZE - length + 1, random.integers(1, 9)).tolist():
            factor = int(random.choice([0, 1, 1, 1, 2, *random.integers(0, 256, 2)]))
            shorter = length - int(length > 0 and random.random() < 0.1)
            rows.append((target, source, shorter, factor, int(random.random() < 0.1), 0))
    assert_matches_model(run, [row for row in rows if is_sound(row, SIZE)], noise())


def test_one_sum_longer_than_any_window(run: Run) -> None:
    rows = [(4000, step % 3000, 3, 1 + step % 2, int(step == 0), 0) for step in range(20_000)]
    assert_matches_model(run, rows, noise())


@pytest.mark.parametrize("terms", range(1, 9))
def test_parity_of_any_width_and_length(run: Run, terms: int) -> None:
    for length in (63, 64, 255, 256, 257, 600):
        rows = parity_rows(2001, 3003, [131 * term for term in range(terms)], length)
        assert_matches_model(run, rows, noise())


def test_steps_that_only_resemble_parity(run: Run) -> None:
    sources, length = [0, 400, 800], 300
    for q in (1701, 1999, 2001, 2299):
        assert_matches_model(run, parity_rows(2000, q, sources, length), noise())
    for step, column in np.ndindex(6, 5):
        steps = [list(row) for row in parity_rows(2000, 3000, sources, length)]
        steps[step][column] ^= 1
        assert_matches_model(run, np.array(list(map(tuple, steps)), STEP).tolist(), noise())
    rows = parity_rows(2000, 3000, sources, length)
    assert_matches_model(run, rows[:-1], noise())
    assert_matches_model(run, [*rows, (3000, 2000, length, 8, 0, 0)], noise())


def test_parity_that_straddles_a_window(run: Run) -> None:
    for idle in range(248, 257):
        rows = [(0, 0, 0, 0, 0, 0)] * idle + parity_rows(2000, 3000, [0, 300, 600, 900], 300)
        assert_matches_model(run, rows, noise())


def test_no_access_strays_into_the_pages_around_the_memory(run: Run) -> None:
    page = mmap.PAGESIZE
    block = np.frombuffer(mmap.mmap(-1, 3 * page), np.uint8)
    for fence in (block.ctypes.data, block.ctypes.data + 2 * page):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(fence), ctypes.c_size_t(page), 0) == 0
    memory = block[page : 2 * page]
    memory[:] = noise(page)
    rows: list[Row] = []
    for length in [*range(330), 1100]:
        rows += [(0, page - length, length, 3, 0, 0), (page - length, 0, length, 1, 0, 0)]
    assert_matches_model(run, rows, memory)


def test_long_steps_match_numpy(run: Run) -> None:
    random = np.random.default_rng(5)
    rows = parity_rows(600_001, 800_003, [7, 100_000, 200_030, 300_001], 99_999)
    for target, length in random.integers((500_000, 1), (900_000, 100_000), (20, 2)):
        for source, factor in zip(random.integers(0, 400_000, 3), (1, 1, 0xC7), strict=True):
            rows.append((target, source, length, factor, 0, 0))
    ours, expected = noise(1 << 20), noise(1 << 20)
    run(np.array(rows, STEP), ours)
    kernel.run(np.array(rows, STEP), expected, "numpy")
    assert np.array_equal(ours, expected)


def test_table_may_be_empty_unaligned_or_read_only(run: Run) -> None:
    run(np.zeros(0, STEP), np.zeros(0, np.uint8))
    steps = np.frombuffer(b"\0" + np.array([(1, 0, 1, 2, 1, 0)], STEP).tobytes(), STEP, offset=1)
    memory = np.array([0x80, 0], np.uint8)
    run(steps, memory)
    assert memory.tolist() == [0x80, 0x1D]


@pytest.mark.parametrize("path", kernel.paths())
@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ((SIZE - 9, 0, 10, 1, 0, 0), "writes past"),
        ((SIZE + 1, 0, 0, 0, 0, 0), "writes past"),
        ((LARGEST, 100, 2, 1, 0, 0), "writes past"),
        ((1, 0, LARGEST, 0, 1, 0), "writes past"),
        ((0, SIZE - 9, 10, 1, 0, 0), "reads past"),
        ((100, LARGEST, 2, 1, 0, 0), "reads past"),
        ((0, 9, 10, 1, 0, 0), "also writes"),
        ((9, 0, 10, 1, 0, 0), "also writes"),
        ((5, 5, 1, 2, 1, 0), "also writes"),
        ((0, 10, 10, 1, 2, 0), "overwrite flag"),
        ((0, 10, 10, 1, 0, 256), "reserved field"),
    ],
)
def test_unsound_step_is_named_before_any_byte_changes(path: str, row: Row, reason: str) -> None:
    for index in (0, 1, 255, 256, 8192):
        steps = np.repeat(np.array([(0, 100, 50, 3, 1, 0), row], STEP), [index, 2])
        memory = noise()
        with pytest.raises(ProgramError, match=rf"^Step {index} .*{reason}"):
            kernel.run(steps, memory, path)
        assert np.array_equal(memory, noise())


@pytest.mark.extra
def test_neon_names_an_unsound_step_before_any_byte_changes(tmp_path: Path) -> None:
    with emulated("neon", tmp_path) as on_arm:
        for row in [(SIZE - 9, 0, 10, 1, 0, 0), (100, LARGEST, 2, 1, 0, 0), (0, 9, 10, 1, 0, 0)]:
            for index in (0, 255, 256, 8192):
                steps = np.repeat(np.array([(0, 100, 50, 3, 1, 0), row], STEP), [index, 2])
                assert on_arm(steps, memory := noise()) == index
                assert np.array_equal(memory, noise())


def test_fuzzed_tables_are_run_or_refused_alike_on_every_path() -> None:
    random = np.random.default_rng(6)
    size, guard, refused = 300, 128, 0
    edges = [0, 1, 2, 64, 149, 150, 151, 299, 300, 301, 2**31, 2**32 - 150, LARGEST]
    before = noise(size + 2 * guard)
    for _ in range(600):
        steps = np.zeros(random.integers(1, 40), STEP)
        steps["target"], steps["length"] = 150, random.integers(0, 151, len(steps))
        steps["factor"] = random.integers(0, 3, len(steps))
        for column in random.choice(STEP.names or (), random.integers(1, 3)):
            steps[column][random.integers(len(steps))] = random.choice(edges).astype(STEP[column])
        rows = cast(list[Row], steps.tolist())
        unsound = [index for index, row in enumerate(rows) if not is_sound(row, size)]
        expected = before.copy()
        if not unsound:
            expected[guard:-guard] = list(model(tuple(rows), before[guard:-guard].tobytes()))
        messages = set()
        for path in kernel.paths():
            block = before.copy()
            if unsound:
                with pytest.raises(ProgramError, match=f"^Step {unsound[0]} ") as caught:
                    kernel.run(steps, block[guard:-guard], path)
                messages.add(str(caught.value))
            else:
                kernel.run(steps, block[guard:-guard], path)
            assert np.array_equal(block, expected), (path, rows)
        assert len(messages) == bool(unsound)
        refused += bool(unsound)
    assert 100 < refused < 500


@pytest.mark.parametrize("path", kernel.paths())
def test_unfit_arrays_are_refused(path: str, tmp_path: Path) -> None:
    steps, memory = np.zeros(4, STEP), np.zeros(64, np.uint8)
    for unfit in (steps[::2], steps.reshape(2, 2), steps.view("V16"), memory.view(STEP)):
        with pytest.raises(ProgramError, match="A table of steps must"):
            kernel.run(unfit, memory, path)
    huge = np.memmap(tmp_path / "sparse", np.uint8, "w+", shape=2**32)
    read_only = np.frombuffer(bytes(64), np.uint8)
    signed: Any = memory.view(np.int8)
    for wrong in (memory[::2], memory.reshape(8, 8), signed, read_only, huge):
        with pytest.raises(ProgramError, match="memory must"):
            kernel.run(steps, wrong, path)


@contextmanager
def repeating(action: Callable[[], object]) -> Iterator[None]:
    """Calls `action` over and over in another thread."""
    stop = threading.Event()

    def repeat() -> None:
        while not stop.is_set():
            action()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("path", kernel.paths())
def test_step_spoiled_during_a_run_is_refused(path: str) -> None:
    size = 1 << 16
    block = np.zeros(size + 64, np.uint8)
    memory = block[:size]
    rows = [
        (0, 1, 1, 1, 1, 0),
        (size // 2, 2, 1000, 3, 0, 0),
        (0, 0, 1, 0, 1, 0),
        (8, 1, 1, 1, 1, 0),
    ]
    steps = np.repeat(np.array(rows, STEP), [1, 9000, 1, 1])
    memory[1] = 1

    def spoil_once_begun() -> None:
        # Only a thread that runs beside the kernel can see this byte set.
        if memory[0]:
            steps["target"][-1] = size

    def run_many() -> None:
        for _ in range(2000):
            kernel.run(steps, memory, path)

    with repeating(spoil_once_begun), pytest.raises(ProgramError, match=r"^Step 9002 "):
        run_many()
    assert not block[size:].any()


def test_unknown_path_is_refused() -> None:
    with pytest.raises(UsageError, match=r"'neon'.*choose from .*numpy"):
        kernel.run(np.zeros(0, STEP), noise(), "neon")


@pytest.mark.parametrize(
    ("value", "expected"),
    [("", kernel.paths()[0]), ("numpy", "numpy"), ("neon", "UsageError: CODEDCACHE_KERNEL names")],
)
def test_environment_chooses_the_default_path(value: str, expected: str) -> None:
    result = subprocess.run(
        [sys.executable, "-c", "from codedcache.coding import kernel; print(kernel.path())"],
        env={**os.environ, "CODEDCACHE_KERNEL": value},
        capture_output=True,
        text=True,
    )
    assert result.stdout == f"{expected}\n" or (result.returncode and expected in result.stderr)
