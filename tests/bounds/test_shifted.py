"""The shifted system's residual from the coefficients, against a Galerkin solve in the same space."""

import numpy as np
import pytest
from truth import laplacian, random_block, smallest_eigenvalue, solve

from distbcg.bounds.shifted import ShiftedResidual


@pytest.mark.parametrize("m", [1, 3])
def test_it_has_the_norm_of_the_galerkin_residual(m):
    A, B, steps = laplacian(9, 10), random_block(90, m), 6
    mu = 0.8 * smallest_eigenvalue(A)
    c = solve(A, B, mu=mu, max_it=steps, keep_coefficients=True)[0].coefficients
    shifted, K, V = ShiftedResidual(mu, c.phi[0][:, -1:]), A.toarray() - mu * np.eye(90), np.linalg.qr(B)[0]
    for k in range(1, steps + 1):
        residual = B[:, -1] - K @ V @ np.linalg.solve(V.T @ K @ V, V.T @ B[:, -1])
        found = shifted.at(list(zip(c.psi, c.delta, strict=True))[: k + 1])
        assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(residual), rel=1e-8)
        V = np.linalg.qr(np.c_[V, A @ V[:, -m:]])[0]
