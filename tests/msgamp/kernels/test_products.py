import numba
import numpy as np
import pytest

from msgamp.kernels import products


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("most_rows", [0, 10**6], ids=["blas", "patches"])
def test_the_product_is_numpys_for_every_ragged_shape_and_stays_within_its_arrays(dtype, most_rows, monkeypatch):
    monkeypatch.setattr(products, "_MOST_ROWS", most_rows)  # so that any processor tests both
    multiply = numba.njit(products.multiply.py_func)
    rng = np.random.default_rng(0)
    for columns in (*range(1, 110), 5003):
        for rows in (1, 2, 3, 4, 7, 10):
            terms = rng.integers(1, 9) if columns < 5000 else 21
            transpose, add = map(bool, rng.integers(2, size=2))
            left = rng.integers(-9, 9, (rows, terms)).astype(dtype)  # whole numbers leave no rounding
            right = rng.integers(-9, 9, (terms, columns)).astype(dtype)
            padded = rng.integers(-9, 9, (rows + 2, columns)).astype(dtype)
            expected = padded.copy()
            expected[1:-1] = left @ right + add * padded[1:-1]
            multiply(left.T.copy() if transpose else left, right, padded[1:-1], transpose, add)
            assert np.array_equal(padded, expected), (rows, terms, columns, transpose, add)
