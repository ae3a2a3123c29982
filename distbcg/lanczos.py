"""Block Lanczos as a public function."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._base.blas import single_threaded_blas
from ._base.collective import together
from ._base.dense import create_dense, local_rows
from ._base.runtime import PC, Mat
from ._base.threads import takes_turns
from .analysis.analyze import Scope
from .blocks.block import Block
from .blocks.lockstep import Task, run_together
from .blocks.operators import BlockOperators
from .bounds.tridiagonal import BlockTridiagonal
from .intake.arguments import read_block, require_equal, require_finite
from .iteration.driver import Driver, Hooks
from .methods.base import Work
from .methods.lanczos import Recurrence
from .reason import Failure


@dataclass(frozen=True, eq=False)
class LanczosResult(BlockTridiagonal):
    """The block tridiagonal T_k, as `block_lanczos` returns it.

    A method's argument k takes the first k blocks, by default all, and `mu` is a number under the spectrum.

    Attributes:
        omega: The k diagonal blocks.
        gamma: The k upper triangular blocks under them; the last couples to V_{k+1}.
        gamma0: The triangular factor of the starting block.
        basis: The dense Mat (V_1 … V_{k+1}), if it was asked for.

    Example:
        >>> import distbcg, numpy as np
        >>> T = distbcg.block_lanczos(np.diag([1.0, 2.0, 4.0, 8.0]), np.ones(4), 2)
        >>> bool(T.gauss()[0, 0].real < 1 + 1 / 2 + 1 / 4 + 1 / 8 < T.gauss_radau(0.9)[0, 0].real)
        True
    """

    basis: Mat | None = field(default=None, repr=False)


@takes_turns
def block_lanczos(
    A: Any,
    V: Any,
    steps: int,
    *,
    pc: PC | str | None = None,
    reorthogonalize: bool = False,
    keep_basis: bool = False,
) -> LanczosResult:
    """Run block Lanczos on a symmetric A, from the block V. Collective.

    Args:
        A: A PETSc Mat of any type, or a SciPy sparse matrix. It need not be definite.
        V: A dense Mat, a Vec, or this rank's rows as an array; n×m with m ≤ n.
        steps: k. With `reorthogonalize` the run ends early when no further block fits into n dimensions.
        pc: With a preconditioner M the basis is orthonormal under M⁻¹, and T belongs to M⁻¹A.
        reorthogonalize: Keep each new block orthogonal to all earlier ones. This stores them.
        keep_basis: Return the basis.

    Returns:
        A `LanczosResult`, with A M⁻¹ (V_1 … V_k) = (V_1 … V_k) T_k + V_{k+1} Γ_k E_kᴴ.

    Reference:
        Algorithm 1 of Meurant and Tichý, Error norm estimates for the block conjugate gradient algorithm.

    Example:
        >>> import distbcg, numpy as np
        >>> T = distbcg.block_lanczos(np.diag([1.0, 2.0, 3.0, 4.0]), np.ones(4), 4)
        >>> np.allclose(T.ritz_values(), [1, 2, 3, 4])
        True
    """
    options = {"pc": pc, "options_prefix": "lanczos_"}
    with Driver(A, options, Hooks(scope=Scope(symmetry_only=True))) as driver, single_threaded_blas():
        setup = driver.set_up(1, (V,))
        ops = setup.ops
        with together(ops.comm):
            rows = read_block("V", V, ops.A)
            require_finite("V", rows)
            m = rows.shape[1]
            if not 1 <= m <= ops.dimension:
                raise ValueError(f"V must have between 1 and {ops.dimension} columns, not {m}")
            if not isinstance(steps, numbers.Integral) or steps < 1:
                raise ValueError(f"steps must be a positive integer, not {steps!r}")
            if setup.failure is not None:
                raise ValueError(str(setup.failure))
        require_equal(ops.comm, {"m": m, "steps": steps, "the switches": (reorthogonalize, keep_basis)})
        work = Work.of(setup.workspace.blocks(ops, m))
        work.R.array[...] = rows
        results: list[LanczosResult] = []
        if reorthogonalize:
            steps = min(steps, ops.dimension // m)
        try:
            run_together(ops, [_iterate(ops, work, steps, reorthogonalize, keep_basis, results)])
        except Failure as failure:
            raise ValueError(str(failure.reason)) from None
        return results[0]


def _iterate(
    ops: BlockOperators,
    work: Work,
    steps: int,
    reorthogonalize: bool,
    keep_basis: bool,
    results: list[LanczosResult],
) -> Task[None]:
    lanczos = Recurrence(ops, work)
    omega, gamma = [], [lanczos.Gamma]
    basis: list[tuple[Block, Block]] = []

    def keep() -> None:
        if reorthogonalize or keep_basis:
            V = lanczos.V.duplicate()
            basis.append(
                (V, lanczos.Z.duplicate() if reorthogonalize and ops.pc.describe().type != "none" else V)
            )

    keep()
    for k in range(1, steps + 1):
        omega.append((yield from lanczos.diagonal_block()))
        for _ in range(2 * reorthogonalize):  # twice is enough
            lanczos.remove(basis)
        ops.precondition(lanczos.W, lanczos.scratch)
        has_room = reorthogonalize and (k + 1) * work.R.width <= ops.dimension
        gamma.append(lanczos.shift(ops.gram(lanczos.W, lanczos.scratch), basis if has_room else ()))
        keep()
    matrix = None
    if keep_basis:
        matrix = create_dense(ops.A, len(basis) * work.R.width)
        np.concatenate([V.array for V, _ in basis], axis=1, out=local_rows(matrix))
        matrix.stateIncrease()
    results.append(LanczosResult(np.array(omega), np.array(gamma[1:]), gamma[0], matrix))
