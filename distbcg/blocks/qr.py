"""QR factorisation of a block in the M⁻¹ inner product: Cholesky QR, with Householder TSQR behind it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base import capi
from .._base.random import COMPLETION, gaussian
from .._base.runtime import Array, Comm
from .._base.small import EPS, conditioned_factor, with_positive_diagonal
from ..reason import Failure, Reason
from .block import Block
from .operators import BlockOperators

# Cholesky QR loses orthogonality in proportion to the condition number of the scaled Gram matrix.
_ONE_PASS = 1e4
_TWO_PASSES = 1e12
_PASSES = 8


class Factors(NamedTuple):
    Psi: Array  # upper triangular, with QΨ equal to the original W
    inverse: Array  # Q = W · inverse, for W as it is now
    regular: bool  # then W is untouched and the inverse is Ψ's


def factor(ops: BlockOperators, W: Block, Z: Block, gram: Array) -> Factors:
    """QR factors from gram = WᴴM⁻¹W and, unless fused, Z = M⁻¹W.

    If gram is ill conditioned, W and Z are replaced by better ones. Q has full rank even if W has not.
    """
    regular = ops.agree(ops.algebra.conditioned_factor(gram, _ONE_PASS))
    if regular is not None:
        return Factors(*regular, True)
    if not np.isfinite(gram).all():
        raise Failure(ops.pc_failure)
    ops.profile.fallbacks += 1
    Psi = _householder(ops, W, Z, gram)
    for _ in range(_PASSES):
        gram = ops.sum(ops.precondition_gram(W, Z))
        if (good := ops.agree(conditioned_factor(gram, _ONE_PASS))) is not None:
            return Factors(ops.agree(good[0] @ Psi), good[1], False)
        if (rough := ops.agree(conditioned_factor(gram, 1 / EPS) or _shifted_factor(gram))) is None:
            break
        W.transform(rough[1])
        Psi = rough[0] @ Psi
    raise Failure(Reason.INDEFINITE_PC if np.isfinite(gram).all() else ops.pc_failure)


def _shifted_factor(gram: Array) -> tuple[Array, Array] | None:
    """Where rounding hides the small eigenvalues, a shift still brings them nearer to the large ones.

    No such change of basis makes an indefinite matrix definite, so a truly indefinite M⁻¹ still fails.
    """
    size = np.abs(gram.diagonal())
    if not (np.isfinite(gram).all() and size.all()):
        return None
    lowest = np.linalg.eigvalsh(gram / np.sqrt(size) / np.sqrt(size)[:, None])[0]
    return conditioned_factor(gram + np.diag((4 * abs(lowest) + 100 * len(gram) * EPS) * size), np.inf)


def orthonormalise(ops: BlockOperators, W: Block, Z: Block) -> Array:
    """W ← Q and Z ← M⁻¹Q, where W = QΨ and QᴴM⁻¹Q = I. Returns Ψ."""
    return apply(factor(ops, W, Z, ops.sum(ops.precondition_gram(W, Z))), W, Z)


def apply(factors: Factors, W: Block, Z: Block) -> Array:
    """W ← Q and Z ← M⁻¹Q. Returns Ψ."""
    W.transform(factors.inverse)
    Z.transform(factors.inverse)
    return factors.Psi


def triangular_factor(ops: BlockOperators, P: Block, scratch: Block) -> Array:
    """R of the Euclidean QR factorisation of P."""
    regular = ops.agree(conditioned_factor(ops.gram(P, P), _ONE_PASS))
    if regular is not None:
        return regular[0]
    scratch.assign(P)
    return tsqr(ops.comm, scratch)


def _householder(ops: BlockOperators, W: Block, scratch: Block, gram: Array) -> Array:
    """Replace W by a basis that is orthonormal under a diagonal model of M⁻¹; return its coefficients."""
    if (rough := ops.agree(conditioned_factor(gram, _TWO_PASSES))) is not None:
        W.transform(rough[1])
        return rough[0]
    weight = ops.diagonal_model()
    W.array *= weight
    # Householder would complete a deficient block with unit vectors, which may lie in a null space.
    # Noise at the level of rounding makes the completion random instead.
    size = ops.largest(W)
    for j in range(W.width):
        stream = COMPLETION - ops.profile.fallbacks * W.width - j
        scratch.array[:, j] = gaussian(ops.matrix.numbers, stream) * (
            EPS * size[j] / np.sqrt(ops.size) or 1.0
        )
    scratch.array /= weight
    ops.projector.apply(scratch)
    scratch.array *= weight
    W.array += scratch.array
    Psi = tsqr(ops.comm, W)
    W.array /= weight
    return Psi * (size > 0)


def tsqr(comm: Comm, W: Block) -> Array:
    """W ← Q, returning R with W = QR, over a binary tree of ranks. Only m×m factors travel."""
    (local, R), tag = _qr(W.array), capi.new_tag(comm)
    merges, distance = [], 1
    while distance < comm.size and not comm.rank & distance:
        if comm.rank + distance < comm.size:
            mine = len(R)
            Q, R = _qr(np.vstack([R, comm.recv(source=comm.rank + distance, tag=tag)]))
            merges.append((comm.rank + distance, Q[:mine], Q[mine:]))
        distance *= 2
    if comm.rank == 0:
        C, R = with_positive_diagonal(np.eye(W.width, dtype=R.dtype), R)
    else:
        comm.send(R, dest=comm.rank - distance, tag=tag)
        C, R = comm.recv(source=comm.rank - distance, tag=tag)
    for child, upper, lower in reversed(merges):
        comm.send((lower @ C, R), dest=child, tag=tag)
        C = upper @ C
    W.clear()
    W.add(Block(local), C)
    return R


def _qr(A: Array) -> tuple[Array, Array]:
    if not len(A):
        return np.empty((0, 0), A.dtype), A.copy()
    return scipy.linalg.qr(A.copy("F"), mode="economic", overwrite_a=True, check_finite=False)
