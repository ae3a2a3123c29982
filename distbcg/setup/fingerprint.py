"""Whether A or the preconditioner has changed, between solves or during one."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._base.collective import anywhere, everywhere, together
from .._base.random import TEST_LEFT, uniform
from .._base.runtime import MPI, PC, Mat, PETSc, mpi_comm
from ..blocks import entries
from ..blocks.digest import Digests, digest, digests
from ..blocks.function import Function
from ..blocks.matrix import Original
from ..blocks.operators import BlockOperators
from ..blocks.reference_product import ReferenceProduct
from ..intake.operator import Operator
from ..reason import NonFiniteError

# A difference this many times that between two products in a row is no noise.
_BEYOND_NOISE = 8


def state_of(A: Mat) -> tuple[int, int, bool]:
    """What PETSc knows of changes: its counter, which null space is attached, and whether a near one is."""
    null_space = A.getNullSpace()
    state = A.stateGet(), null_space.handle, entries.has_near_null_space(A)
    null_space.destroy()
    return state


def has_same_pattern(A: Mat, now: Digests | None, before: Digests | None) -> bool:
    """Collective."""
    return everywhere(mpi_comm(A.getComm()), now and before and now.pattern == before.pattern)


class Fingerprint:
    """PETSc's counter misses writes through arrays, and changes in a matrix-free A. A product does not.

    Methods are collective.
    """

    def __init__(self, operator: Operator) -> None:
        """Refuses a matrix with NaN or Inf."""
        self._operator, A = operator, operator.mat
        self._comm = mpi_comm(A.getComm())
        x, diagonal = uniform(A.getOwnershipRange(), TEST_LEFT), entries.diagonal(A)
        root = np.zeros(len(x)) if diagonal is None else np.sqrt(np.abs(diagonal))
        x = (x / np.where((root > 0) & (root < np.inf), root, 1)).astype(PETSc.ScalarType, copy=False)
        self._diagonal = diagonal
        self.reference = ReferenceProduct(x, operator.times(x), root)
        #: False once the entries of A have turned out not to be what its product uses.
        self.entries_match = True
        #: False once a solve has shown that a small leak matters.
        self.may_leak = True
        self._state, self.digests = state_of(A), digests(A)
        self._pc_marks: list[Any] = []
        with together(self._comm):
            if not np.isfinite(self.reference.y).all():
                raise NonFiniteError("A holds NaN or Inf: check its assembly")

    @property
    def original(self) -> Original:
        operator = self._operator
        return Original(
            operator.mult,
            operator.vectors,
            self.reference,
            self._diagonal,
            operator.is_copy,
            self.entries_match,
            operator.function,
        )

    def _anywhere(self, truth: Any) -> bool:
        return anywhere(self._comm, truth)

    def is_stale(self, is_suspect: bool = False) -> bool:
        """Before a solve: whether there is any sign that A has changed, beyond being assembled again.

        If it `is_suspect`, only the same entries clear it.
        """
        operator, before = self._operator, self._state
        self._state = state_of(operator.mat)
        if self._anywhere(np.count_nonzero(operator.times(self.reference.x) != self.reference.y)):
            return True
        if self._anywhere(is_suspect or self._state != before):
            is_known = self.digests is not None and self._state[1:] == before[1:] and not operator.is_copy
            return self._anywhere(not is_known or digests(operator.mat) != self.digests)
        return False

    def is_refuted(self) -> bool:
        """After a solve: whether A has changed by more than rounding, or than its own products scatter."""
        reference = self.reference
        image = self._operator.times(reference.x)
        if not self._anywhere(len(reference.suspects(image))):
            return False
        scatter = np.abs(self._operator.times(reference.x) - image).max(initial=0)
        noise = self._comm.allreduce(float(scatter) if np.isfinite(scatter) else 0.0, MPI.MAX)
        return self._anywhere(len(reference.suspects(image, _BEYOND_NOISE * noise)))

    def notices(self, pc: PC | Function, prebuilt: object) -> bool:
        """Whether it differs from the last one shown. The solver keeps Jacobi's values, and our own cycle."""
        x = self.reference.x[:, None]
        marks = [] if isinstance(pc, Function) else [pc.getType()]
        if marks in ([], ["jacobi"]):
            apply = (
                pc.apply
                if isinstance(pc, Function)
                else partial(self._operator.vectors.plain.apply, pc.apply)
            )
            apply(x, y := np.empty_like(x))
            marks.append(digest(y))
        marks.append(prebuilt)
        differs, self._pc_marks = marks != self._pc_marks, marks
        return self._anywhere(differs)

    def signature(self, ops: BlockOperators) -> int:
        """One number for the values of A and M, whichever objects hold them."""
        if (of_pc := ops.pc.digest) is None:
            x, y = ops.loose_block(1), ops.loose_block(1)
            x.array[:, 0] = uniform(ops.matrix.numbers, TEST_LEFT)
            ops.pc.apply(x, y)
            of_pc = digest(y.array)
        null_vectors = max(self._state[1] != 0, ops.projector.null_space.dimension)
        facts = np.array([self._comm.rank, null_vectors, of_pc], np.uint64)
        return int(self._comm.allreduce(digest(facts, self.reference.y)))
