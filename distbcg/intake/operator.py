"""A as the user gave it, and the Mat that stands for it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._base.collective import everywhere, together
from .._base.random import TEST_LEFT, TEST_RIGHT, uniform
from .._base.runtime import MPI, PC, Array, Mat, PETSc, Vec, mpi_comm
from ..blocks.function import Function, is_matrix, is_operator
from ..blocks.vectors import Vectors
from ..preconditioners.by_name import has_operators, holds
from .arguments import check_scalars, kind_of

# An array with fewer nonzeros than this share is stored as a sparse matrix.
_DENSE = 0.25
# Wide enough for an operator in single precision.
_SAME_PRODUCT = 1e-4


class Operator:
    """`mat` is the user's Mat, or a copy of a SciPy matrix or an array, which is empty until `renew`.

    For a LinearOperator it has only the size, and `function` multiplies. A Mat of ours is on its own rank.
    `mult` is always the user's own product. Methods are collective.
    """

    def __init__(self, A: Any) -> None:
        if np.finfo(PETSc.ScalarType).bits != 64:
            raise TypeError("distbcg needs a PETSc built in double precision")
        self.is_copy: bool = is_matrix(A)
        self._is_mat, shape = isinstance(A, PETSc.Mat), shape_of(A)
        self._given: Any = np.asarray(A) if isinstance(A, np.ndarray) else A
        self.function: Function | None = None
        if self._is_mat:
            _check_layout(A)
            self.mat = A
        elif self.is_copy:
            check_scalars("A", A.dtype)
            self.mat = PETSc.Mat().createAIJ(shape, nnz=0, comm=PETSc.COMM_SELF)
        else:
            check_scalars("A", np.dtype(getattr(A, "dtype", None)))
            self.function, self.mat = Function("A", A), _shell(shape)
        self.vectors = Vectors(self.mat)

    def mult(self, x: Vec, y: Vec) -> None:
        if self._is_mat:
            return self._given.mult(x, y)
        if self.function is not None:
            return self.function.apply(x.array_r[:, None], y.array[:, None])
        check_scalars("A", self._given.dtype)
        if self._given.shape != self.mat.getSize():
            raise ValueError(f"A has changed its shape to {self._given.shape}: make a new solver for it")
        y.setArray(np.asarray(self._given @ x.array_r, PETSc.ScalarType))

    def times(self, x: Array) -> Array:
        y = np.empty((len(x), 1), x.dtype)
        self.vectors.for_matrix(self.mat).apply(self.mult, x[:, None], y)
        return y[:, 0]

    def take_kind(self, examples: Sequence[Any], pc: PC | str | None) -> None:
        """The host's code is to get Vecs like these, of which some may be no Vecs, or else like its DM's."""
        vectors, is_given = self.vectors, isinstance(pc, PETSc.PC)
        if vectors.hosts not in (vectors.for_matrix(self.mat), is_given and vectors.for_pc(pc)):
            return
        models = [example for example in examples if isinstance(example, PETSc.Vec) and example]
        from_dm = _from_dm(pc, self.mat) if is_given and not models else []
        vectors.hosts.imitate(models + from_dm)
        for vec in from_dm:
            vec.destroy()

    def renew(self, pc: PC | str | None) -> None:
        """Copy a SciPy matrix as it is now. A PC that was built from the last copy moves on to this one."""
        if self.function is not None:
            _check_matmat(self.function, self.mat.getSize()[0])
        if not self.is_copy:
            return
        A, follows = self._given, isinstance(pc, PETSc.PC) and holds(pc, self.mat)
        check_scalars("A", A.dtype)
        if isinstance(A, np.ndarray) and np.count_nonzero(A) > _DENSE * A.size:
            create = partial(self.mat.createDense, array=A.astype(PETSc.ScalarType, order="F"))
        else:
            create = partial(self.mat.createAIJ, csr=_as_csr(A))
        # PETSc frees its communicator, which the solver uses, with the last object on it.
        anchor = PETSc.Vec().create(self.mat.getComm())
        self.mat.destroy()  # the Python object stays, as others refer to it
        create(A.shape, comm=anchor.getComm()).assemble()
        anchor.destroy()
        if follows:
            pc.setOperators(self.mat)  # type: ignore[union-attr]

    def updated(self, A: Any, pc: Any) -> Operator:
        """This one, whose values have changed, or one for an A that takes its place, in the user's PC too."""
        old, new = self.mat, self if A is None or A is self._given else Operator(A)
        likeness = MPI.Comm.Compare(mpi_comm(old.getComm()), mpi_comm(new.mat.getComm()))
        is_alike = likeness in (MPI.IDENT, MPI.CONGRUENT)
        if not everywhere(mpi_comm(old.getComm()), is_alike and new.mat.getSizes() == old.getSizes()):
            new.destroy()
            raise ValueError("A must keep its size, its communicator and its distribution: make a new solver")
        if isinstance(pc, PETSc.PC) and has_operators(pc) and holds(pc, old):
            new.mat.stateIncrease()  # or the PC would miss writes through an array
            pc.setOperators(new.mat)
        return new

    def destroy(self) -> None:
        self.vectors.destroy()
        if not self._is_mat:
            self.mat.destroy()


def shape_of(A: Any) -> tuple[int, int]:
    """Not collective. Refuses what is no square operator."""
    is_mat = isinstance(A, PETSc.Mat) and bool(A)
    if not (is_mat or is_matrix(A) or is_operator(A)):
        raise TypeError(
            f"A must be a PETSc Mat, a SciPy matrix, an array or a LinearOperator, not {kind_of(A)}"
        )
    shape = A.getSize() if is_mat else tuple(A.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 1:
        raise ValueError(f"A must be square and not empty, but its shape is {shape}")
    return shape


def _shell(shape: tuple[int, int]) -> Mat:
    mat = PETSc.Mat().create(PETSc.COMM_SELF)
    mat.setSizes(shape)
    mat.setType("shell")
    mat.setUp()
    return mat


def _check_matmat(function: Function, n: int) -> None:
    """A block that converged under a faulty `matmat` would be the solution of another system."""
    X = np.array([uniform((0, n), stream) - 0.5 for stream in (TEST_LEFT, TEST_RIGHT)], PETSc.ScalarType).T
    by_block, alone = np.empty_like(X), np.empty_like(X[:, 1:])
    function.apply(X, by_block)
    function.apply(X[:, 1:], alone)
    if np.abs(by_block[:, 1:] - alone).max() > _SAME_PRODUCT * np.abs(alone).max():
        raise ValueError("A's matmat and matvec differ, or its product is not a fixed linear map")


def _check_layout(A: Mat) -> None:
    with together(mpi_comm(A.getComm())):
        if not A.isAssembled() and A.getType() not in ("python", "shell"):
            raise ValueError("A is not assembled: call A.assemble() first")
        if len(set(A.getLocalSize())) > 1:
            raise ValueError("A must have its rows and columns split among the ranks in the same way")


def _as_csr(A: Any) -> tuple[Array, Array, Array]:
    if isinstance(A, np.ndarray):
        row, column = np.nonzero(A)
        A = scipy.sparse.coo_matrix((A[row, column].astype(PETSc.ScalarType), (row, column)), A.shape)
    rows = A.tocsr() if A.format in ("csr", "csc") else None
    if rows is not None:  # anew, as SciPy remembers that a matrix was canonical
        rows = scipy.sparse.csr_matrix((rows.data, rows.indices, rows.indptr), A.shape, PETSc.ScalarType)
    # PETSc's factorisations need every diagonal position stored.
    if rows is None or not (rows.has_canonical_format and rows.diagonal().all()):
        entries, diagonal = A.tocoo(), np.arange(A.shape[0])
        positions = np.r_[entries.row, diagonal], np.r_[entries.col, diagonal]
        values = np.r_[entries.data, 0 * diagonal].astype(PETSc.ScalarType)
        rows = scipy.sparse.csr_matrix((values, positions), shape=A.shape)
    if max(rows.nnz, A.shape[0]) > (most := np.iinfo(PETSc.IntType).max):
        raise ValueError(f"A has over {most:,} entries: it needs a PETSc built with 64-bit indices")
    return (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )


def _from_dm(pc: PC, A: Mat) -> list[Vec]:
    """A Vec of the DM that the PC has from its KSP. A shell may be unable to make one."""
    dm = pc.getDM()
    made = [dm.createGlobalVec()] if dm and dm.getType() != "shell" else []
    dm.destroy()
    if made and not np.array_equal(made[0].getOwnershipRanges(), A.getOwnershipRanges()):
        made.pop().destroy()
    return made
