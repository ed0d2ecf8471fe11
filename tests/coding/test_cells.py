import numpy as np
import pytest

from codedcache.coding.kernel.cells import transpose

SIDES = [0, 1, 2, 3, 4, 7, 8, 15, 16, 17, 33]


@pytest.mark.parametrize("cell", [1, 2, 3, 4, 8, 16, 32])
@pytest.mark.parametrize("gaps", [(1, 50), (50, 1)])
def test_transposing_matches_numpy_and_touches_nothing_else(cell, gaps):
    random, item = np.random.default_rng(cell), np.dtype((np.void, cell))
    for lines in SIDES:
        for columns in SIDES:
            source = random.integers(0, 256, (2, lines + 2, (columns + gaps[0]) * cell), np.uint8)
            target = random.integers(0, 256, (2, columns + 2, (lines + gaps[1]) * cell), np.uint8)
            source.flags.writeable = False
            cells, expected = source.view(item)[:, 1:-1, 1 : columns + 1], target.copy()
            expected.view(item)[:, 1:-1, 1 : lines + 1] = cells.transpose(0, 2, 1)
            transpose(target.view(item)[:, 1:-1, 1 : lines + 1], cells)
            assert np.array_equal(target, expected), (lines, columns)


def test_cells_that_do_not_lie_side_by_side():
    source = np.arange(2 * 40 * 80, dtype=np.uint16).reshape(2, 40, 80)[:, ::-1, ::2]
    target = np.zeros((2, 40, 40), np.uint16)
    transpose(target.view("V2"), source.view("V2"))
    assert np.array_equal(target, source.transpose(0, 2, 1))


def test_a_target_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="broadcast"):
        transpose(np.zeros((1, 32, 16), "V1"), np.zeros((1, 32, 48), "V1"))
