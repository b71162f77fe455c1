import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from roadfuse.core.numerics.turning import mirror
from roadfuse.plugins.filters import products


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(2, 200), st.integers(0, 200), st.sampled_from([np.asarray, sparse.csr_array]))
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-8), (np.float32, 0.02)])  # of values up to 2e4
def test_the_products_equal_numpys(precision, tolerance, size, band, kind):
    random = np.random.default_rng(size)
    near = abs(np.subtract.outer(np.arange(size), np.arange(size))) <= band
    full = random.normal(size=(size, size)) * near * (random.random((size, size)) < 0.4)
    matrix, root = products.taken(kind(full)), random.normal(size=(size, size)).astype(precision)
    covariance, weights, rows = root @ root.T, random.integers(-1, 2, (3, 2)) * 1.0, random.choice(size, 2, False)

    def same(found, wanted):
        np.testing.assert_allclose(products.dense(found), wanted, atol=tolerance)

    out = np.full((size, size), np.nan, precision)
    products.sandwich(matrix, covariance, out)
    mirror(out)
    same(out, full @ covariance @ full.T)
    same(products.times(matrix, root.T), full @ root.T)
    same(products.add_gram(covariance.copy(), matrix), covariance + full @ full.T)
    same(products.mixed(weights, rows, matrix), weights @ full[rows])
    same(products.beside(matrix, products.taken(sparse.csr_array(root))), np.hstack([full, root]))
    for part, wanted in zip(products.parted(matrix, size // 2), np.split(full, [size // 2]), strict=True):
        same(products.forms(part, covariance), np.diag(wanted @ covariance @ wanted.T))
        same(products.squares(part), (wanted**2).sum(axis=1))
