"""A proved lower bound μ on the spectrum of M⁻¹A, for a diagonal M."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.collective import together
from .._base.runtime import MPI, Array, PETSc
from .._base.small import EPS
from ..analysis.ordering import band_order
from ..analysis.pmat import create_pmat, definite_matrix, needs_pmat, split_free
from ..blocks.operators import BlockOperators

# What one rank may spend on a band Cholesky factorisation.
_MAX_BAND_ENTRIES = 5e7
_MAX_FLOPS = 1e11
# A bound this close to an upper estimate of λ_min costs few iterations, so look no further.
_GOOD_ENOUGH = 1e-2


def certify(ops: BlockOperators) -> float:
    """Collective. The best μ that a proof gives, or a ValueError that says why none applies."""
    if not ops.matrix.entries_match:
        raise _refusal("the entries that A stores are not those that its product uses")
    if ops.projector.has_null_space:
        raise _refusal("A has a null space, and the proofs cover definite matrices only")
    if not ops.pc.traits.is_diagonal:
        raise _refusal(
            f"the preconditioner {ops.pc.describe().type!r} has no explicit M; the proofs need none or jacobi"
        )
    if not ops.matrix.is_readable:
        raise _refusal(f"the entries of a Mat of type {ops.A.getType()!r} cannot be read")
    return _best_proof(ops, _Rows(ops))


def _refusal(cause: str) -> ValueError:
    return ValueError(f'cannot certify mu: {cause}. Pass a number for mu, or mu="auto" for an estimate')


class _Rows:
    """This rank's rows of A and M."""

    def __init__(self, ops: BlockOperators) -> None:
        self.comm, self._rows = ops.comm, ops.matrix.local_rows()
        self.M = np.ones(ops.rows) if ops.pc.scaling is None else 1 / ops.pc.scaling
        diagonal, off = split_free(ops.matrix, ops.projector)
        self.diagonal, value = diagonal.real, off.data
        self.off = self._rows.matrix(np.abs(value))
        self.is_z_matrix = self.least(np.array([np.all(value == -np.abs(value))], float)) > 0

    def least(self, values: Array) -> float:
        return self.comm.allreduce(float(np.nan_to_num(values, nan=-np.inf).min(initial=np.inf)), MPI.MIN)

    def comparison_bound(self, v: Array) -> float:
        """min (Cv)_i / (Mv)_i for v > 0, where C is A with off-diagonal entries −|a_ij|.

        This is Gershgorin's theorem for M⁻¹A after a similarity with diag(v).
        """
        if not self.least(v) > 0:
            return -np.inf
        own, others = self.diagonal * v, self.off @ self._rows.with_halo(v)
        rounding = (np.diff(self.off.indptr) + 8) * EPS * (own + others)
        return self.least((own - others - rounding) / (self.M * v))


def _best_proof(ops: BlockOperators, rows: _Rows) -> float:
    ceiling = rows.least(rows.diagonal / rows.M)
    if not ceiling > 0:
        raise _refusal("A has a diagonal entry that is not positive, so it is not positive definite")
    mu = max(rows.comparison_bound(v) for v in (np.ones(ops.rows), 1 / np.sqrt(rows.diagonal)))
    if mu > _GOOD_ENOUGH * ceiling:
        return mu
    if rows.is_z_matrix and (better := rows.comparison_bound(_inverse_iteration(ops, rows.M))) > 0:
        return max(mu, better)
    outcome: float | str = ""
    if ops.comm.allreduce(rows.off.nnz) > _MAX_BAND_ENTRIES / 4:
        outcome = "A is too large for a Cholesky factorisation on one rank"
    else:
        parts = ops.comm.gather((definite_matrix(ops.matrix, ops.projector), rows.M))
        with together(ops.comm):
            if ops.comm.rank == 0:
                A = scipy.sparse.vstack([A for A, _ in parts], format="csr")
                outcome = _shifted_cholesky(A, np.concatenate([M for _, M in parts]))
        outcome = ops.comm.bcast(outcome)
    if not isinstance(outcome, str):
        return max(mu, outcome)
    if mu > 0:
        return mu
    vector = "no positive vector was found" if rows.is_z_matrix else "A has positive off-diagonal entries"
    raise _refusal(f"Gershgorin's discs reach zero; {vector}; and {outcome}")


def _inverse_iteration(ops: BlockOperators, M: Array) -> Array:
    """v with Av ≈ M·1 in every row. It need not be accurate: the bound holds for any positive v."""
    matrix, ksp = ops.matrix, PETSc.KSP().create(ops.A.getComm())
    copy = create_pmat(matrix, ops.projector) if needs_pmat(matrix, ops.projector) else PETSc.Mat()
    try:
        ksp.setOperators(copy or ops.A)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-10, atol=0.0, divtol=1e300, max_it=min(10 * ops.size + 100, 100_000))
        b, v = ops.loose_block(1), ops.loose_block(1)
        b.array[:, 0] = M
        matrix.columns.apply(ksp.solve, b.array, v.array)
        return v.array[:, 0].real.copy()
    finally:
        ksp.destroy()
        copy.destroy()


def _shifted_cholesky(A: scipy.sparse.csr_matrix, M: Array) -> float | str:
    """μ for which A − μM is provably positive definite, or the reason why there is none.

    A Cholesky factorisation of half bandwidth w that runs to its end is exact for a matrix within
    (w + 1)ε√(a_ii a_jj) in each entry of the band (Demmel), so within (2w + 1)(w + 1)ε·diag(A) as a form.
    That margin is taken off the diagonal beforehand.
    """
    order = band_order(A)
    lower, M = scipy.sparse.tril(A[order][:, order], format="coo"), M[order]
    n, w = len(M), int((lower.row - lower.col).max())
    if n * (w + 1) > _MAX_BAND_ENTRIES or n * w * w > _MAX_FLOPS:
        return f"a band Cholesky factorisation ({n} rows, bandwidth {w}) is too costly"
    margin = 2 * (2 * w + 1) * (w + 4) * EPS

    def factorise(mu: float) -> Array | None:
        band = np.zeros((w + 1, n), A.dtype, order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] = band[0].real * (1 - margin) - mu * M
        try:
            return scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True)
        except np.linalg.LinAlgError:
            return None

    factor = factorise(0.0)
    if factor is None:
        return "Cholesky fails, so A is indefinite or too near to singular for a proof"
    v = np.random.default_rng(0).standard_normal(n) / np.sqrt(M)
    for _ in range(20):
        v = scipy.linalg.cho_solve_banded((factor, True), M * v)
        growth = np.sqrt(np.vdot(v, M * v).real)
        v /= growth
    del factor
    for mu in 0.9 / growth / 2.0 ** np.arange(8):
        if factorise(mu) is not None:
            return float(mu)
    return "no shifted Cholesky factorisation succeeded"
