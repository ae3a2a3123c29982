"""Systems with an eigenvalue that B does not show, so that only the probe can find it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from harsh import springs
from support import WORLD, PETSc, distribute, rows_of
from truth import laplacian

import distbcg
from distbcg.preconditioners.by_name import create_pc

KINDS = ["far below", "just below", "old factor", "null space"]


class Planted(NamedTuple):
    A: object
    pc: object
    B: np.ndarray
    lowest: float

    def solve(self, **options):
        result = distbcg.solve(self.A, rows_of(self.A, self.B), pc=self.pc, **{"rtol": 0.5, **options})
        result.X.destroy()
        return result

    def miss_rate(self, risk, seeds):
        return np.mean([self.solve(risk=risk, seed=seed).mu > self.lowest for seed in seeds])


def plant(kind, m, comm=WORLD):
    rng, n = np.random.default_rng(0), 225
    if kind == "old factor":
        # M has one tie that A has too, and one that A has lost.
        whole = laplacian(15, 15) + springs([20], [90], 1e8, n)
        old = whole + springs([130], [200], 1e8, n) + sp.diags(rng.uniform(0, 0.1, n))
        values, vectors = scipy.linalg.eigh(whole.toarray(), old.toarray(), subset_by_index=[0, 0])
        A, pc = distribute(whole, comm=comm), create_pc(distribute(old, comm=comm), "cholesky", "old_")
        lowest, hidden = values[0], vectors / np.linalg.norm(vectors)
    else:
        lowest, floating = 0.05 if kind == "just below" else 1e-7, kind == "null space"
        U = np.linalg.qr(np.c_[np.ones(n), rng.standard_normal((n, n - 1))])[0]
        whole = U * np.r_[1 - floating, lowest, np.linspace(1, 30, n - 2)] @ U.T
        A, pc, hidden = distribute((whole + whole.T) / 2, comm=comm), None, U[:, 1:2]
        if floating:
            A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
    B = rng.standard_normal((n, m))
    return Planted(A, pc, B - hidden @ (hidden.T @ B), lowest)
