import numpy as np
import pytest

from codedcache.coding import field


def bitwise_product(left: int, right: int) -> int:
    """Multiply as polynomials, then take the remainder by long division."""
    product = 0
    for bit in range(8):
        if right >> bit & 1:
            product ^= left << bit
    for bit in range(14, 7, -1):
        if product >> bit & 1:
            product ^= 0x11D << (bit - 8)
    return product


def test_every_product_matches_polynomial_multiplication() -> None:
    expected = [[bitwise_product(left, right) for right in range(256)] for left in range(256)]
    assert field.PRODUCTS.tolist() == expected


def test_powers_match_the_table_that_qr_codes_use() -> None:
    assert field.POWERS[:16].tobytes().hex() == "01020408102040801d3a74e8cd871326"
    assert field.POWERS[[25, 50, 254]].tolist() == [3, 5, 142]


def test_two_generates_the_field() -> None:
    assert sorted(field.POWERS.tolist()) == list(range(1, 256))


def test_every_inverse_multiplies_to_one() -> None:
    assert {bitwise_product(value, field.inverse(value)) for value in range(1, 256)} == {1}


def test_zero_has_no_inverse() -> None:
    with pytest.raises(ZeroDivisionError):
        field.inverse(0)


def test_matrix_product_matches_its_definition() -> None:
    random = np.random.default_rng(1)
    left, right = (random.integers(0, 256, shape, np.uint8) for shape in [(3, 5), (5, 4)])
    expected = np.zeros((3, 4), np.uint8)
    for row, inner, column in np.ndindex(3, 5, 4):
        expected[row, column] ^= bitwise_product(int(left[row, inner]), int(right[inner, column]))
    assert np.array_equal(field.multiply(left, right), expected)


@pytest.mark.parametrize("size", [1, 2, 5, 15])
def test_inverse_matrix_undoes_a_vandermonde_matrix(size: int) -> None:
    matrix = field.POWERS[np.outer(np.arange(size), np.arange(size)) % 255]
    assert np.array_equal(field.multiply(field.invert(matrix), matrix), np.eye(size))


def test_inversion_finds_a_pivot_and_leaves_its_argument_alone() -> None:
    matrix = np.array([[0, 2], [1, 0]], np.uint8)
    assert field.invert(matrix).tolist() == [[0, 1], [142, 0]]
    assert matrix.tolist() == [[0, 2], [1, 0]]


def test_singular_matrix_is_refused() -> None:
    with pytest.raises(ZeroDivisionError, match="singular"):
        field.invert(np.array([[1, 0x80], [2, 0x1D]], np.uint8))
