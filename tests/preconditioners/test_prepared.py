"""The matrices that the compiled cycle reads, against SciPy's products."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from distbcg.preconditioners.multigrid import prepared
from distbcg.preconditioners.multigrid.levels import Level


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("node", [1, 2, 3])
@pytest.mark.parametrize("density", [0.0, 0.02, 0.6])  # the last outgrows the first room
def test_the_transfer_is_the_lower_triangle_times_the_interpolation(density, node, real):
    rng = np.random.default_rng(node)

    def by_nodes(columns, share):
        rows = sp.kron(sp.random(70, columns, share, random_state=0), np.ones((node, node))).tocsr()
        rows.data = rng.standard_normal(rows.nnz)
        return rows

    A, P, n = by_nodes(80, density), by_nodes(90, 0.02), 70 * node
    scale, right = rng.random(80 * node) * (rng.random(80 * node) < 0.9), rng.random(90 * node)
    own, left = rng.random(n) * (rng.random(n) < 0.3), scale[:n]
    start, column, value = prepared._transfer(Level(A, None, scale, None, P, None, right), own, real)
    wanted = (left[:, None] * np.tril(A.toarray()[:, :n], -1) * (left > 0) + np.diag(own)) @ P * right
    assert value.dtype == real and not (np.diff(start) % 2).any()
    got = sp.csr_matrix((value, column, start), P.shape).toarray()
    assert_allclose(got, wanted, atol=100 * np.finfo(real).eps)
