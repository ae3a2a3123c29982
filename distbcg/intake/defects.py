"""Cheap tests of A and the preconditioner before a solve. They need only products, so they serve any Mat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.random import TEST_LEFT, TEST_RIGHT, uniform
from .._base.runtime import Array
from ..blocks.block import Block
from ..blocks.space import Space
from ..reason import Reason, UnsymmetricError

# Relative to the Frobenius norm. A preconditioner's own rounding can be amplified by its conditioning.
_MATRIX_ASYMMETRY = 1e-9
_PC_ASYMMETRY = 1e-5
_SKIP = "(check_symmetry=False or -bcg_check_symmetry 0 skips this test)"


def inspect(space: Space, check_symmetry: bool) -> Reason | None:
    """Raise for input that is wrong in kind; return the reason if a solve is bound to fail."""
    vectors = space.loose_block(2)
    for j, stream in enumerate((TEST_LEFT, TEST_RIGHT)):
        vectors.array[:, j] = uniform(space.range, stream) - 0.5
    # Equilibrated, so that a few huge rows do not hide what is wrong with the others.
    root = np.ones(space.rows) if space.diagonal is None else np.sqrt(np.abs(space.diagonal))
    root = np.where((root > 0) & (root < np.inf), root, 1)[:, None]

    multiply = space.general_product.apply
    asymmetry, _ = _sample(space, multiply, Block(vectors.array / root))
    if not np.isfinite(asymmetry):
        return Reason.NON_FINITE
    if check_symmetry and asymmetry > _MATRIX_ASYMMETRY:
        raise UnsymmetricError(_explain_asymmetry(space, multiply, vectors.columns(0, 1), asymmetry))
    if space.diagonal is not None and _anywhere(space, space.diagonal < 0):
        return Reason.INDEFINITE_MATRIX
    if space.pc.scaling is not None:
        if _anywhere(space, ~np.isfinite(space.pc.scaling)):
            return Reason.PC_FAILED
        return Reason.INDEFINITE_PC if _anywhere(space, space.pc.scaling <= 0) else None
    if space.pc.is_diagonal:
        return None
    asymmetry, curvature = _sample(space, space.precondition, Block(vectors.array * root))
    if not np.isfinite(asymmetry):
        return Reason.PC_FAILED
    if check_symmetry and asymmetry > _PC_ASYMMETRY:
        raise UnsymmetricError(
            f"the preconditioner {space.pc.type!r} is not symmetric (by {asymmetry:.1e}): use jacobi, "
            f"icc, gamg, or a variant such as -pc_asm_type basic or -pc_sor_symmetric {_SKIP}"
        )
    return Reason.INDEFINITE_PC if curvature < 0 else None


def _anywhere(space: Space, condition: Array) -> bool:
    return bool(space.maximum(np.array([float(condition.any())]))[0])


def _sample(space: Space, operator: Callable[[Block, Block], None], X: Block) -> tuple[float, float]:
    """|uᴴAv − (Au)ᴴv| relative to the size of its terms, and the lesser of uᴴAu and vᴴAv up to a factor."""
    Y = space.loose_block(2)
    operator(X, Y)
    terms = Block(X.array.conj() * Y.array[:, ::-1])
    size = space.largest(terms).max()
    if not 0 < size < np.inf:
        return size, 0.0
    terms.array /= size
    local = [terms.array.sum(axis=0), space.local_dots(terms, terms), space.local_dots(X, Y)]
    crossed, squares, curvature = space.sum(np.array(local))
    asymmetry = abs(crossed[0] - crossed[1].conjugate()) / np.sqrt(squares.real.sum())
    return space.agree((float(asymmetry), float(curvature.real.min())))


def _explain_asymmetry(
    space: Space, multiply: Callable[[Block, Block], None], x: Block, asymmetry: float
) -> str:
    rows, y = np.arange(*space.range), space.loose_block(1)

    def couples(source: Array) -> bool:
        multiply(Block(x.array * source[:, None]), y)
        return _anywhere(space, y.array[~source] != 0)

    cuts = [space.size * part // 8 for part in range(1, 8)]
    has_lower, has_upper = any(couples(rows < cut) for cut in cuts), any(couples(rows >= cut) for cut in cuts)
    if has_lower != has_upper:
        return (
            f"A is not symmetric: only its {'lower' if has_lower else 'upper'} triangle seems to be stored. "
            "Mirror it (--mirror, or mirror=True in load_matrix), or use an SBAIJ matrix"
        )
    kind = "Hermitian" if np.issubdtype(space.dtype, np.complexfloating) else "symmetric"
    return (
        f"A is not {kind} (by {asymmetry:.1e} of its norm): apply Dirichlet conditions to rows and columns "
        f"(zeroRowsColumns), or use GMRES {_SKIP}"
    )
