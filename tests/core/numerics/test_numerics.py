import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from roadfuse.core.numerics.draws import normal
from roadfuse.core.numerics.elementary import exponentiate, take_logarithms
from roadfuse.core.numerics.sparse_rows import matrix_of, product, rows_of
from roadfuse.core.numerics.turning import mirror, turn

PRECISIONS = [np.float32, np.float64]


def applied(in_place, values, dtype):
    table = np.array([values], dtype)
    in_place(table)
    return table[0]


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_exponentials_and_logarithms_equal_the_librarys(dtype):
    eps, x = np.finfo(dtype).eps, np.linspace(-60, 60, 20_001).astype(dtype)
    exact = np.exp(x.astype(np.longdouble))
    assert (abs(applied(exponentiate, x, dtype) / exact - 1) <= eps * (4 + abs(x))).all()
    levels = exact.astype(dtype)
    logs = np.log(levels.astype(np.longdouble))
    assert (abs(applied(take_logarithms, levels, dtype) - logs) <= eps * (2 + 2 * abs(logs))).all()


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_what_is_no_number_stays_none_and_extremes_level_off(dtype):
    nan, tiny, huge = applied(exponentiate, [np.nan, -1e30, 1e30], dtype)
    assert np.isnan(nan)
    assert 0 < tiny < 1e-36 < 1e36 < huge < np.inf
    assert np.isnan(applied(take_logarithms, [np.nan, -1, np.inf], dtype)).all()
    assert applied(take_logarithms, [0], dtype) == pytest.approx(np.log(np.finfo(dtype).tiny), abs=1)


def test_draws_are_standard_normal_and_independent():
    random = np.random.default_rng(0)
    draws, later = (normal(random, 400_000).astype(float) for _ in range(2))
    assert stats.kstest(draws, "norm").pvalue > 0.01
    assert np.mean(abs(draws) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.25)
    first, second = np.split(draws, 2)  # the two of each pair
    for one, other in ((first, second), (draws[1:], draws[:-1]), (draws[2:], draws[:-2]), (draws, later)):
        for power in (1, 2):
            assert abs(np.corrcoef(one**power, other**power)[0, 1]) < 4 / np.sqrt(len(one))


@pytest.mark.parametrize("shape", [(0, 5), (1,), (3, 7), (2, 3, 4)])
def test_draws_follow_from_the_generator_in_any_shape(shape):
    one, again = (normal(np.random.default_rng(5), *shape) for _ in range(2))
    assert one.shape == shape
    assert np.array_equal(one, again)
    assert (abs(one) < 7).all()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 9), st.integers(1, 9), st.integers(1, 150), st.sampled_from(PRECISIONS))
def test_a_product_of_any_width_equals_scipys(height, inner, width, dtype):
    random = np.random.default_rng(width)
    matrix = sparse.csr_array(random.normal(size=(height, inner)) * (random.random((height, inner)) < 0.5))
    full = random.normal(size=(inner, width)).astype(dtype)
    found = product(rows_of(matrix, dtype), full)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, matrix @ full, atol=30 * np.finfo(dtype).eps)


def test_a_matrix_from_rows_serves_as_any_of_scipys():
    # Its columns are out of order, and one is given twice.
    rows = (np.array([0, 3, 3], np.int32), np.array([2, 0, 2], np.int32), np.array([1.0, 2, 3]))
    matrix, other = matrix_of(rows, 3), matrix_of(rows_of(sparse.eye_array(2, 3)), 3)
    matrix.check_format()
    assert (matrix + other).toarray().tolist() == [[3, 0, 4], [0, 1, 0]]
    matrix.sum_duplicates()
    assert (matrix.nnz, matrix[0, 2], other.nnz) == (2, 4, 2)


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 150), st.integers(0, 150), st.integers(0, 20), st.sampled_from(PRECISIONS))
def test_turning_and_mirroring_equal_numpys(height, width, first, dtype):
    full, out = np.arange(height * width, dtype=dtype).reshape(height, width), np.zeros((width, height), dtype)
    turn(full, out, first)
    assert (out[first:] == full.T[first:]).all()
    square = np.arange(height**2, dtype=dtype).reshape(height, height)
    wanted = np.tril(square) + np.tril(square, -1).T
    mirror(square)
    assert (square == wanted).all()
