import numpy as np
import pytest

from codedcache.coding.field import PRODUCTS
from codedcache.coding.program import MAX_MEMORY, Builder
from codedcache.errors import ProgramError


def test_regions_are_aligned_and_disjoint() -> None:
    builder = Builder()
    assert [builder.reserve(size) for size in (1, 64, 65, 0, 3)] == [0, 64, 128, 256, 256]
    memory = builder.build(0, 1).allocate()
    assert (len(memory), memory.ctypes.data % 64, int(memory.max())) == (320, 0, 0)


def test_an_input_is_laid_out_once() -> None:
    builder = Builder()
    assert [builder.input(key, 10) for key in "aba"] == [0, 64, 0]
    assert builder.build(0, 0).inputs == {"a": slice(0, 10), "b": slice(64, 74)}


def test_memory_is_limited() -> None:
    builder = Builder()
    builder.reserve(MAX_MEMORY)
    with pytest.raises(ProgramError, match="at most"):
        builder.reserve(1)


def test_program_without_steps_runs() -> None:
    program = Builder().build(0, 0)
    assert len(program.run(program.allocate())) == 0


def test_steps_that_continue_each_other_are_joined() -> None:
    builder = Builder()
    builder.add(
        np.array([100, 110, 120, 130]), np.array([0, 10, 20, 40]), 10, np.array([1, 1, 2, 2])
    )
    assert builder.build(0, 0).steps.tolist() == [
        (100, 0, 20, 1, 0, 0),
        (120, 20, 10, 2, 0, 0),
        (130, 40, 10, 2, 0, 0),
    ]


def test_only_steps_without_effect_are_dropped() -> None:
    builder = Builder()
    builder.add(100, 0, 0)
    builder.add(110, 0, 5, 0)
    builder.add(120, 0, 5, 0, overwrite=True)
    assert builder.build(0, 0).steps.tolist() == [(120, 0, 5, 0, 1, 0)]


def test_a_stage_is_sorted_by_target_with_overwrites_first() -> None:
    builder = Builder()
    builder.add(np.array([200, 100]), 0, 8)
    builder.add(200, 16, 8, overwrite=True)
    steps = builder.build(0, 0).steps
    assert steps[["target", "overwrite"]].tolist() == [(100, 0), (200, 1), (200, 0)]


def test_a_stage_reads_what_the_one_before_wrote() -> None:
    builder = Builder()
    output, middle, source = builder.reserve(2), builder.reserve(2), builder.input("x", 2)
    builder.add(middle, source, 2, 2, overwrite=True)
    builder.next_stage()
    builder.add(output, middle, 2, 2, overwrite=True)
    program = builder.build(output, 2)
    memory = program.allocate()
    memory[program.inputs["x"]] = [1, 0x40]
    assert program.run(memory).tolist() == [4, 0x1D]


def test_random_sparse_map_gives_the_same_sums_on_refilled_memory() -> None:
    random = np.random.default_rng(3)
    targets, sources = random.integers(0, 900, (2, 400))
    lengths, factors = random.integers(0, 100, 400), random.integers(0, 4, 400)
    builder = Builder()
    source, output = builder.input("x", 1000), builder.zeros(1000)
    builder.add(output + targets, source + sources, lengths, factors)
    program = builder.build(output, 1000)
    memory = program.allocate()
    for data in random.integers(0, 256, (2, 1000), np.uint8):
        expected = np.zeros(1000, np.uint8)
        for to, start, length, factor in zip(targets, sources, lengths, factors, strict=True):
            expected[to : to + length] ^= PRODUCTS[factor, data[start : start + length]]
        memory[program.inputs["x"]] = data
        assert np.array_equal(program.run(memory), expected)
