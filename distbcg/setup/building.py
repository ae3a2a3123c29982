"""Building the preconditioner that the options ask for, and testing it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from .._base.collective import everywhere
from .._base.runtime import PC, Array, Mat
from ..analysis import symmetry
from ..analysis.analyze import Analysis
from ..analysis.pmat import create_pmat, needs_pmat
from ..blocks import entries
from ..blocks.function import Function
from ..blocks.operators import BlockOperators
from ..blocks.preconditioner import Preconditioner
from ..preconditioners.by_name import (
    NEGATIVE_PIVOTS,
    create_pc,
    fastest_cholesky,
    is_built_from,
    is_tuned,
    mumps_info,
    needs_aij,
)
from ..preconditioners.diagonal import Diagonal
from ..preconditioners.function import FunctionPreconditioner
from ..preconditioners.petsc import PetscPreconditioner
from ..reason import Reason, UnsymmetricError

_FOR_PCS = "use jacobi, icc, gamg, or a variant such as -pc_asm_type basic or -pc_sor_local_symmetric"
_FOR_FUNCTIONS = 'SciPy\'s spilu and one-sided smoothers are not; use a symmetric one, or pc="auto"'

Tested = tuple[BlockOperators, Reason | UnsymmetricError | None]


class Builder:
    """Methods are collective. It owns the PETSc objects that it makes, until `clear`."""

    def __init__(
        self,
        analysis: Analysis,
        check_symmetry: bool,
        warnings: list[str],
        multigrid: Callable[[str], Preconditioner | None],
    ) -> None:
        """`multigrid` gives the cycle for a prefix, or None if a solve is bound to fail."""
        self._analysis, self._matrix, self._check_symmetry = analysis, analysis.matrix, check_symmetry
        self._needs_pmat = needs_pmat(analysis.matrix, analysis.projector)
        self._owned, self._warnings, self._multigrid = ExitStack(), warnings, multigrid

    def named(self, name: str, prefix: str) -> Tested:
        matrix = self._matrix
        if name != "none" and matrix.function is not None:
            raise ValueError(
                f'pc="{name}" needs the entries of A, which a LinearOperator does not show: '
                "pass the matrix itself, or a LinearOperator or a function as pc"
            )
        if name == "amg" and (cycle := self._multigrid(prefix)) is not None:
            return self.untested(cycle)
        if name in ("none", "amg"):
            return self._diagonal("none", None)
        if name == "cholesky" and matrix.is_readable and entries.is_sparse(matrix.A) and not is_tuned(prefix):
            if (tested := self.fastest_factor(prefix))[1] is None or self._analysis.shows_indefinite:
                return tested
            self.clear()  # PETSc's own also factors a matrix that rounding has made indefinite
        needs_copy = self._needs_pmat or (matrix.is_readable and needs_aij(matrix.A, name))
        source = self._pmat() if needs_copy and name != "jacobi" else matrix.A
        return self._tested(self._own(create_pc(source, name, prefix)))

    def fastest_factor(self, prefix: str) -> Tested:
        ops, failure = self._tested(pc := self._own(fastest_cholesky(self._pmat(), prefix)))
        # MUMPS also factors an indefinite A, which would then seem to converge in one step.
        return ops, failure or (Reason.INDEFINITE_PC if mumps_info(pc, NEGATIVE_PIVOTS) else None)

    def given(self, pc: PC | Function) -> Tested:
        """A PC built from one-sided rows or from a singular A may be useless, though its type is not."""
        if isinstance(pc, Function):
            if everywhere(self._matrix.comm, pc.is_diagonal()):
                return self._diagonal("function", pc.apply)
            return self._sampled(partial(FunctionPreconditioner, pc), _FOR_FUNCTIONS)
        tested = self._tested(pc)
        if tested[1] is None or not (self._needs_pmat and is_built_from(pc, self._matrix.A)):
            return tested
        try:
            rebuilt = self.named(pc.getType(), pc.getOptionsPrefix() or "")
        except ValueError:
            return tested
        if rebuilt[1] is not None:
            return tested
        self._warnings.append(
            f"the preconditioner {pc.getType()!r} is not symmetric and definite when built from this A, so "
            "another of its type and options was built from a symmetric, definite copy"
        )
        return rebuilt

    def untested(self, pc: Preconditioner) -> Tested:
        return BlockOperators(self._matrix, self._analysis.projector, pc), None

    def _own(self, thing: Any) -> Any:
        self._owned.callback(thing.destroy)
        return thing

    def _pmat(self) -> Mat:
        if self._matrix.A.getType() in entries.PLAIN_AIJ and not self._needs_pmat:
            return self._matrix.A
        return self._own(create_pmat(self._matrix, self._analysis.projector))

    def _tested(self, pc: PC) -> Tested:
        vectors = self._matrix.vectors
        if (kind := pc.getType()) in ("none", "jacobi"):
            return self._diagonal(kind, partial(vectors.plain.apply, pc.apply) if kind == "jacobi" else None)
        return self._sampled(partial(PetscPreconditioner, pc, vectors.for_pc(pc)), _FOR_PCS)

    def _diagonal(self, kind: str, apply: Callable[[Array, Array], None] | None) -> Tested:
        ops, _ = self.untested(Diagonal(kind, apply, self._analysis))
        if (scaling := ops.pc.scaling) is None:
            return ops, None
        if ops.anywhere(~np.isfinite(scaling)):
            return ops, Reason.PC_FAILED
        return ops, Reason.INDEFINITE_PC if ops.anywhere(scaling <= 0) else None

    def _sampled(self, make: Callable[..., Preconditioner], advice: str) -> Tested:
        """For one that can only be applied. `advice` is for the case that it is not symmetric."""
        matrix, (ops, _) = self._matrix, self.untested(make())
        if self._analysis.failure is not None:
            return ops, None
        asymmetry, curvature = symmetry.sample(matrix, ops.precondition, symmetry.trial_vectors(matrix, 1))
        if not np.isfinite(asymmetry):
            # A failed factor gives Inf for a column, but may raise for a block.
            ops.pc.traits = ops.pc.traits._replace(uses_mats=False)
            return ops, Reason.PC_FAILED
        if self._check_symmetry and asymmetry > symmetry.allowed_for_pc(self._analysis.contrast):
            cause = f"the preconditioner {ops.pc.describe().type!r} is not symmetric (by {asymmetry:.1e})"
            return ops, UnsymmetricError(f"{cause}: {advice} {symmetry.SKIP}")
        if matrix.sign < 0 and curvature.max() < 0:
            return self.untested(make(negated=True))
        return ops, Reason.INDEFINITE_PC if curvature.min() < 0 else None

    def clear(self) -> None:
        self._owned.close()
