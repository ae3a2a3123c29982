"""What a solver builds from A and the preconditioner, and keeps until their values change."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.memory import release_freed
from .._base.runtime import MPI, PC, Array, Mat, PETSc
from ..analysis import symmetry
from ..analysis.analyze import survey
from ..analysis.pmat import create_pmat, needs_pmat
from ..analysis.reordering import Reordering
from ..blocks import entries, kernels
from ..blocks.function import Function
from ..blocks.matrix import Matrix, Original
from ..blocks.operators import BlockOperators
from ..blocks.preconditioner import Preconditioner
from ..blocks.profile import Profile
from ..blocks.reference_product import ReferenceProduct
from ..blocks.vectors import Vectors
from ..options import Options
from ..preconditioners.automatic import Choice, Chooser
from ..preconditioners.by_name import create_pc, fastest_cholesky, is_built_from, needs_aij
from ..preconditioners.diagonal import Diagonal
from ..preconditioners.function import FunctionPreconditioner
from ..preconditioners.multigrid.cycle import Multigrid
from ..preconditioners.petsc import PetscPreconditioner
from ..reason import Reason, UnsymmetricError

# Others depend on the order of the rows, and must stay what the user asked for.
_MAY_RENUMBER = ("none", "jacobi", "amg", "auto")
_ENTRIES_DIFFER = (
    "the entries that A stores are not those that its product uses, so the solve used only the product, "
    "column by column"
)
_FOR_PCS = "use jacobi, icc, gamg, or a variant such as -pc_asm_type basic or -pc_sor_local_symmetric"
_FOR_FUNCTIONS = 'SciPy\'s spilu and one-sided smoothers are not; use a symmetric one, or pc="auto"'

Tested = tuple[BlockOperators, Reason | UnsymmetricError | None]


class Setup:
    """`ops` is ready for a solve, unless `failure` says why it is bound to fail."""

    def __init__(
        self,
        A: Mat,
        options: Options,
        prefix: str,
        profile: Profile,
        *,
        columns: int = 1,
        may_partition: bool = False,
        symmetry_only: bool = False,
        detect_null_space: bool = True,
        original: Original | None = None,
    ) -> None:
        """Collective. A PC that is given by name takes its options under `prefix`.

        Raises `EntriesMismatch` if what it reads of A is not the `original`.
        """
        self._owned, self._for_pc = ExitStack(), ExitStack()
        self._prefix, self._check_symmetry = prefix, options.check_symmetry
        self.warnings: list[str] = []
        self._chooser: Chooser | None = None
        is_named = isinstance(options.pc, str | None)
        self.choice = Choice((options.pc or "none") if is_named else "")
        if self.choice.name == "auto" and options.mu is not None and not options.estimates_mu:
            if options.mu != "certify":
                raise ValueError('mu depends on the preconditioner, so pc="auto" cannot take a number for it')
            self.choice = Choice("jacobi")  # the strongest for which there is a proof
        try:
            chosen = kernels.select(PETSc.ScalarType, options.kernel)
            entries_match = original is None or original.entries_match
            if not entries_match:
                self.warnings.append(_ENTRIES_DIFFER)
            may_copy = options.product == "auto" and chosen.compiled and entries_match and not symmetry_only
            self.numbering = Reordering(A, may_copy and self.choice.name in _MAY_RENUMBER, may_partition)
            self._owned.callback(self.numbering.destroy)
            if self.numbering and original is not None:
                original = self._renumbered(original)
            self._matrix = matrix = Matrix(
                self.numbering.A, chosen, options.product, profile, self.numbering.original_rows(), original
            )
            self._owned.callback(matrix.destroy)
            matrix.check_product()
            self._structure, self._flaw_of_a = survey(matrix, options.check_symmetry, symmetry_only)
            # The diagonal alone may have decided the first two, and the last has no second attempt.
            if matrix.sign < 0 or self._flaw_of_a or symmetry_only:
                matrix.check_entries()
            if not detect_null_space:
                self._structure = replace(self._structure, bodies=None)
            if self.choice.name == "auto":
                self._chooser = Chooser(self._matrix, self._structure, columns)
                self.ops, failure = self._with_choice(
                    Choice("none") if self._flaw_of_a else self._chooser.first()
                )
            elif is_named:
                self.ops, failure = self._with_named(self.choice.name, prefix)
            elif isinstance(options.pc, Function):
                self.ops, failure = self._with_function(options.pc)
            else:
                self.ops, failure = self._with_the_hosts(options.pc)
            if isinstance(failure, UnsymmetricError):
                raise failure
            self.failure = self._flaw_of_a or failure
        except BaseException:
            self.destroy()
            raise

    def _renumbered(self, original: Original) -> Original:
        A = self.numbering.A
        moved = np.empty((A.getLocalSize()[0], len(original.reference)), PETSc.ScalarType, order="F")
        self.numbering.forward(np.column_stack(original.reference), moved)
        x, y, root = moved.T
        self._owned.callback((vectors := Vectors(A)).destroy)
        return original._replace(
            vectors=vectors, reference=ReferenceProduct(x, y, root.real), diagonal=None, is_copy=True
        )

    def choose_again(self, has_failed: bool, why: str) -> bool:
        """Collective. For `pc="auto"`: replace a preconditioner that has failed or is too slow."""
        following = self._chooser and not self._flaw_of_a and self._chooser.after(self.choice, has_failed)
        if not following:
            return False
        if following.name == self.choice.name:
            self.choice = following
            return True
        self.warnings.append(f'pc="auto" went from {self.choice.name} to {following.name}: {why}')
        self.ops, failure = self._with_choice(following)
        self.failure = Reason.PC_FAILED if isinstance(failure, UnsymmetricError) else failure
        return True

    def _with_choice(self, choice: Choice) -> Tested:
        """That choice, or the next that can be built and passes the tests."""
        assert self._chooser is not None
        self._for_pc.close()
        self.choice = choice
        try:
            if choice.name == "cholesky":
                ops, failure = self._tested(self._own(fastest_cholesky(self._definite_aij(), self._prefix)))
            else:
                ops, failure = self._with_named(choice.name, self._prefix)
        except ValueError:
            ops, failure = self._tested(None)[0], Reason.PC_FAILED
        if failure is None or (following := self._chooser.after(choice, has_failed=True)) is None:
            return ops, failure
        self.warnings.append(f'pc="auto" went from {choice.name} to {following.name}: its set-up failed')
        return self._with_choice(following)

    def _own(self, thing: Any) -> Any:
        self._for_pc.callback(thing.destroy)
        return thing

    def _definite_aij(self) -> Mat:
        matrix, structure = self._matrix, self._structure
        as_is = matrix.A.getType() in entries.AIJ and not needs_pmat(matrix, structure)
        return matrix.A if as_is else self._own(create_pmat(matrix, structure))

    def _with_named(self, name: str, prefix: str) -> Tested:
        matrix = self._matrix
        if name == "none":
            return self._tested(None)
        if matrix.function is not None:
            raise ValueError(
                f'pc="{name}" needs the entries of A, which a LinearOperator does not show: '
                "pass the matrix itself, or a LinearOperator or a function as pc"
            )
        if name == "amg":
            return self._with_multigrid(prefix)
        needs_copy = needs_pmat(matrix, self._structure) or (matrix.is_readable and needs_aij(matrix.A, name))
        source = self._definite_aij() if needs_copy and name != "jacobi" else matrix.A
        return self._tested(self._own(create_pc(source, name, prefix)))

    def _with_multigrid(self, prefix: str) -> Tested:
        matrix = self._matrix
        if not matrix.entries_match and matrix.A.getType() in entries.AIJ and matrix.sign > 0:
            return self._operators(Multigrid(matrix.A, matrix.kernels, f"{prefix}amg_")), None
        if not matrix.is_readable:
            raise ValueError(
                f'pc="amg" needs the entries of A, which a Mat of type {matrix.A.getType()!r} does not show: '
                "pass a PC of type distbcg.AMG that is built from an assembled matrix"
            )
        if self._flaw_of_a is not None:
            return self._tested(None)
        source = self._definite_aij()
        rows = matrix.local_rows().as_csr() if source is matrix.A and matrix.packs(2, True) else None
        cycle = Multigrid(source, matrix.kernels, f"{prefix}amg_", rows)
        self._for_pc.close()
        release_freed()
        return self._operators(cycle), None

    def _with_the_hosts(self, pc: PC) -> Tested:
        """A PC built from one-sided rows or from a singular A may be useless, though its type is not."""
        if pc.getType() == "python" and (cycle := getattr(pc.getPythonContext(), "_on_blocks", None)):
            return self._operators(cycle), None
        ops, failure = self._tested(pc)
        if failure is None or not (needs_pmat(self._matrix, self._structure) and is_built_from(pc, ops.A)):
            return ops, failure
        try:
            twin, its_failure = self._with_named(pc.getType(), pc.getOptionsPrefix() or "")
        except ValueError:
            return ops, failure
        if its_failure is not None:
            return ops, failure
        self.warnings.append(
            f"the preconditioner {pc.getType()!r} is not symmetric and definite when built from this A, so "
            "another of its type and options was built from a symmetric, definite copy"
        )
        return twin, None

    def _with_function(self, function: Function) -> Tested:
        if self._matrix.comm.allreduce(function.is_diagonal(), MPI.LAND):
            return self._with_diagonal(FunctionPreconditioner.type, function.apply)
        return self._sampled(partial(FunctionPreconditioner, function), _FOR_FUNCTIONS)

    def _tested(self, pc: PC | None) -> Tested:
        vectors = self._matrix.vectors
        if pc is None or pc.getType() == "none":
            return self._with_diagonal("none", None)
        if pc.getType() == "jacobi":
            return self._with_diagonal("jacobi", partial(vectors.plain.apply, pc.apply))
        return self._sampled(partial(PetscPreconditioner, pc, vectors.for_pc(pc)), _FOR_PCS)

    def _with_diagonal(self, kind: str, apply: Callable[[Array, Array], None] | None) -> Tested:
        ops = self._operators(Diagonal(kind, apply, self._matrix, self._structure))
        if (scaling := ops.pc.scaling) is None:
            return ops, None
        if ops.anywhere(~np.isfinite(scaling)):
            return ops, Reason.PC_FAILED
        return ops, Reason.INDEFINITE_PC if ops.anywhere(scaling <= 0) else None

    def _sampled(self, make: Callable[..., Preconditioner], advice: str) -> Tested:
        """For one that can only be applied. `advice` is for the case that it is not symmetric."""
        matrix, ops = self._matrix, self._operators(make())
        if self._flaw_of_a is not None:
            return ops, None
        asymmetry, curvature = symmetry.sample(matrix, ops.precondition, symmetry.trial_vectors(matrix, 1))
        if not np.isfinite(asymmetry):
            ops.pc.uses_mats = False  # a failed factor gives Inf for a column, but may raise for a block
            return ops, Reason.PC_FAILED
        if self._check_symmetry and asymmetry > symmetry.allowed_for_pc(self._structure.contrast):
            return ops, UnsymmetricError(
                f"the preconditioner {ops.pc.type!r} is not symmetric (by {asymmetry:.1e}): {advice} "
                + symmetry.SKIP
            )
        if matrix.sign < 0 and curvature.max() < 0:
            return self._operators(make(negated=True)), None
        return ops, Reason.INDEFINITE_PC if curvature.min() < 0 else None

    def _operators(self, pc: Preconditioner) -> BlockOperators:
        return BlockOperators(self._matrix, self._structure, pc)

    def destroy(self) -> None:
        self._for_pc.close()
        self._owned.close()
