"""What a solver builds from A and the preconditioner, and keeps until their values change."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._base.runtime import PC, Mat, PETSc
from ..blocks import kernels
from ..blocks.inverse import Preconditioner
from ..blocks.matrix import Matrix
from ..blocks.profile import Profile
from ..blocks.space import Space
from ..options import Options
from ..preconditioners.by_name import create_pc, is_built_from
from ..preconditioners.definite import needs_stand_in, stand_in
from ..preconditioners.diagonal import Diagonal
from ..preconditioners.petsc import PetscPreconditioner
from ..reason import Reason, UnsymmetricError
from . import symmetry
from .survey import survey


class Setup:
    """`space` is ready for a solve, unless `defect` says why it is bound to fail."""

    def __init__(
        self, A: Mat, options: Options, prefix: str, profile: Profile, as_it_is: bool = False
    ) -> None:
        """Collective. A PC that is given by name takes its options under `prefix`."""
        self._owned, self._check_symmetry = ExitStack(), options.check_symmetry
        self.warnings: list[str] = []
        try:
            chosen = kernels.select(PETSc.ScalarType, options.kernel)
            self._matrix = self._own(Matrix(A, chosen, options.product, profile))
            self._structure, self.defect = survey(self._matrix, options.check_symmetry, as_it_is)
            if isinstance(options.pc, PETSc.PC):
                self.space, flaw = self._with_the_hosts(options.pc)
            else:
                name = PETSc.Options(prefix).getString("pc_type", options.pc or "none")
                self.space, flaw = self._with_named(name, prefix)
            if isinstance(flaw, UnsymmetricError):
                raise flaw
            self.defect = self.defect or flaw
        except BaseException:
            self.destroy()
            raise

    def _own(self, thing: Any) -> Any:
        self._owned.callback(thing.destroy)
        return thing

    def _with_named(self, name: str, prefix: str) -> tuple[Space, Reason | UnsymmetricError | None]:
        matrix, structure = self._matrix, self._structure
        if name == "none":
            return self._tested(None)
        as_is = name == "jacobi" or not needs_stand_in(matrix, structure)
        source = matrix.A if as_is else self._own(stand_in(matrix, structure))
        return self._tested(self._own(create_pc(source, name, prefix)))

    def _with_the_hosts(self, pc: PC) -> tuple[Space, Reason | UnsymmetricError | None]:
        """A PC built from one-sided rows or from a singular A may be useless, though its type is not."""
        space, flaw = self._tested(pc)
        if flaw is None or not (needs_stand_in(self._matrix, self._structure) and is_built_from(pc, space.A)):
            return space, flaw
        try:
            twin, its_flaw = self._with_named(pc.getType(), pc.getOptionsPrefix() or "")
        except ValueError:
            return space, flaw
        if its_flaw is not None:
            return space, flaw
        self.warnings.append(
            f"the preconditioner {pc.getType()!r} is not symmetric and definite when built from this A, so "
            "another of its type and options was built from a symmetric, definite copy"
        )
        return twin, None

    def _tested(self, pc: PC | None) -> tuple[Space, Reason | UnsymmetricError | None]:
        matrix = self._matrix
        if pc is None or pc.getType() in ("none", "jacobi"):
            space = self._space(
                Diagonal(pc if pc and pc.getType() == "jacobi" else None, matrix, self._structure)
            )
            scaling = space.pc.scaling
            if scaling is not None and space.anywhere(~np.isfinite(scaling)):
                return space, Reason.PC_FAILED
            return space, Reason.INDEFINITE_PC if scaling is not None and space.anywhere(
                scaling <= 0
            ) else None
        space = self._space(PetscPreconditioner(pc, matrix.columns))
        if self.defect is not None:
            return space, None
        asymmetry, curvature = symmetry.sample(matrix, space.precondition, symmetry.trial_vectors(matrix, 1))
        if not np.isfinite(asymmetry):
            return space, Reason.PC_FAILED
        if self._check_symmetry and asymmetry > symmetry.allowed_for_pc(self._structure.contrast):
            return space, UnsymmetricError(
                f"the preconditioner {space.pc.type!r} is not symmetric (by {asymmetry:.1e}): use jacobi, "
                f"icc, gamg, or a variant such as -pc_asm_type basic or -pc_sor_symmetric {symmetry.SKIP}"
            )
        if matrix.sign < 0 and curvature.max() < 0:
            return self._space(PetscPreconditioner(pc, matrix.columns, negated=True)), None
        return space, Reason.INDEFINITE_PC if curvature.min() < 0 else None

    def _space(self, pc: Preconditioner) -> Space:
        return Space(self._matrix, self._structure, pc)

    def destroy(self) -> None:
        self._owned.close()
