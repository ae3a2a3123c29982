"""A as the user gave it, and the Mat that stands for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._base.collective import together
from .._base.runtime import PC, Array, Mat, PETSc, Vec, mpi_comm
from ..blocks.vectors import Vectors
from ..preconditioners.by_name import holds
from .arguments import check_scalars, kind_of


class Operator:
    """`mat` is the user's Mat, or a copy of a SciPy matrix on its own rank, which is empty until `renew`.

    `mult` is always the user's own product. Methods are collective.
    """

    def __init__(self, A: Any) -> None:
        if np.finfo(PETSc.ScalarType).bits != 64:
            raise TypeError("distbcg needs a PETSc built in double precision")
        self.is_copy: bool = scipy.sparse.issparse(A)
        if not (self.is_copy or (isinstance(A, PETSc.Mat) and A)):
            raise TypeError(f"A must be a PETSc Mat or a SciPy sparse matrix, not {kind_of(A)}")
        shape = A.shape if self.is_copy else A.getSize()
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 1:
            raise ValueError(f"A must be square and not empty, but its shape is {shape}")
        self._given = A
        if self.is_copy:
            check_scalars("A", A.dtype)
            self.mat = PETSc.Mat().createAIJ(shape, nnz=0, comm=PETSc.COMM_SELF)
        else:
            _check_layout(A)
            self.mat = A
        self.vectors = Vectors(self.mat)

    def mult(self, x: Vec, y: Vec) -> None:
        if not self.is_copy:
            return self._given.mult(x, y)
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
        if not self.is_copy:
            return
        follows = isinstance(pc, PETSc.PC) and holds(pc, self.mat)
        csr = _as_csr(self._given)
        # PETSc frees its communicator, which the solver uses, with the last object on it.
        anchor = PETSc.Vec().create(self.mat.getComm())
        self.mat.destroy()  # the Python object stays, as others refer to it
        self.mat.createAIJ(self._given.shape, csr=csr, comm=anchor.getComm())
        anchor.destroy()
        if follows:
            pc.setOperators(self.mat)  # type: ignore[union-attr]

    def destroy(self) -> None:
        self.vectors.destroy()
        if self.is_copy:
            self.mat.destroy()


def _check_layout(A: Mat) -> None:
    with together(mpi_comm(A.getComm())):
        if not A.isAssembled() and A.getType() not in ("python", "shell"):
            raise ValueError("A is not assembled: call A.assemble() first")
        if len(set(A.getLocalSize())) > 1:
            raise ValueError("A must have its rows and columns split among the ranks in the same way")


def _as_csr(A: Any) -> tuple[Array, Array, Array]:
    check_scalars("A", A.dtype)
    entries, diagonal = A.tocoo(), np.arange(A.shape[0])
    # PETSc's factorisations need every diagonal position stored.
    positions = np.r_[entries.row, diagonal], np.r_[entries.col, diagonal]
    values = np.r_[entries.data, 0 * diagonal].astype(PETSc.ScalarType)
    rows = scipy.sparse.csr_matrix((values, positions), shape=A.shape)
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data


def _from_dm(pc: PC, A: Mat) -> list[Vec]:
    """A Vec of the DM that the PC has from its KSP. A shell may be unable to make one."""
    dm = pc.getDM()
    made = [dm.createGlobalVec()] if dm and dm.getType() != "shell" else []
    dm.destroy()
    if made and not np.array_equal(made[0].getOwnershipRanges(), A.getOwnershipRanges()):
        made.pop().destroy()
    return made
