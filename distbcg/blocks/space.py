"""The operators A and M⁻¹ on blocks, and every reduction."""

from __future__ import annotations

import hashlib
import platform
from typing import Any, TypeVar

import numpy as np

from .._base.random import uniform
from .._base.runtime import MPI, Array, Mat, PETSc, mpi_comm
from .._base.small import adjoint, column_dots, invert_definite
from . import entries
from .block import Block, Iterate, Storage
from .columns import Columns
from .inverse import Preconditioner
from .kernels import Kernels
from .kernels.reference import row_slices
from .product import PetscProduct
from .profile import Profile
from .rows import LocalRows

V = TypeVar("V")


class Space:
    """A and M with their values at the time of construction. Methods are collective unless they say not."""

    def __init__(self, A: Mat, pc: Preconditioner, kernels: Kernels, product: str, profile: Profile) -> None:
        self.A, self.kernels, self.profile = A, kernels, profile
        self.comm = mpi_comm(A.getComm())
        self.range: tuple[int, int] = A.getOwnershipRange()
        self.rows: int = A.getLocalSize()[0]
        self.size: int = A.getSize()[0]
        self.dtype = PETSc.ScalarType
        self.columns = Columns(A)
        self.pc = pc
        self.diagonal = entries.diagonal(A)
        self._null_space = A.getNullSpace()
        self.has_null_space = bool(self._null_space)
        #: The dimension of the space in which the solution is sought.
        self.dimension = self.size - self._nullity()
        #: Whether the kernels apply M⁻¹ themselves.
        self.fused = self.pc.is_diagonal and not self.has_null_space
        self._may_pack = product == "auto" and kernels.compiled and entries.is_sparse(A)
        self.general_product = PetscProduct(A, self.columns, kernels, profile, by_block=not self._may_pack)
        self._rows: LocalRows | None = None
        self._packed: Any = None
        self._ranks_round_alike = self._same_everywhere(_arithmetic_fingerprint())

    def _nullity(self) -> int:
        if not self.has_null_space:
            return 0
        vectors = self._null_space.getVecs()
        for vector in vectors:
            vector.destroy()
        return len(vectors) + self._null_space.hasConstant()

    def _same_everywhere(self, value: int) -> bool:
        largest, negated_smallest = self.maximum(np.array([value, -value], float))
        return bool(largest == -negated_smallest)

    def destroy(self) -> None:
        if self._rows is not None:
            self._rows.destroy()
        self.pc.destroy()
        self._null_space.destroy()
        self.columns.destroy()

    def allocate(self, width: int) -> Storage:
        return Storage(self.A, width, padded=not (self.general_product.uses_mats or self.pc.uses_mats))

    def loose_block(self, width: int) -> Block:
        """Not collective. A few columns outside the work space."""
        return Block(np.zeros((self.rows, width), self.dtype, order="F"))

    # The operators

    def local_rows(self) -> LocalRows:
        """The one copy of A's entries, made at first use."""
        if self._rows is None:
            self._rows = LocalRows(self.A)
        return self._rows

    def _packs(self, width: int) -> bool:
        # For one column under a strong preconditioner, copying A would cost more than it saves.
        return self._may_pack and (width > 1 or self.fused)

    def product(self, width: int) -> Any:
        """The path for a block of this width."""
        if not self._packs(width):
            return self.general_product
        if self._packed is None:
            from .packed import PackedProduct  # needs the C extension

            with self.profile.setup:
                self._packed = PackedProduct(self.local_rows(), self.kernels.name, self.profile)
        return self._packed

    def product_name(self, width: int) -> str:
        """Not collective."""
        if self._packs(width):
            return "packed rows"
        return "PETSc, by blocks" if self.general_product.uses_mats and width > 1 else "PETSc, by columns"

    def diagonal_model(self) -> Array | float:
        """Not collective. The square root of a diagonal that resembles M⁻¹, as a column."""
        if self.pc.scaling is not None:
            return np.sqrt(self.pc.scaling)[:, None]
        if self.pc.is_diagonal or self.diagonal is None:
            return 1.0
        return 1 / np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1))[:, None]

    def multiply(self, S: Block, T: Block) -> None:
        self.product(S.width).apply(S, T)

    def project(self, W: Block) -> None:
        """Remove the null space attached to A."""
        if self.has_null_space:
            self.columns.modify(self._null_space.remove, W.array)

    def precondition(self, W: Block, Z: Block) -> None:
        """Z = M⁻¹W. With a null space, both are projected: rounding would let that part of W grow."""
        with self.profile.pc:
            self.project(W)
            self.pc.apply(W, Z)
            self.project(Z)

    # Reductions

    def _allreduce(self, local: Array, operation: Any) -> Array:
        total = np.array(local, order="C")
        with self.profile.reductions:
            self.comm.Allreduce(MPI.IN_PLACE, total, operation)
        self.profile.reduction_count += 1
        self.profile.reduction_bytes += total.nbytes
        return total

    def sum(self, local: Array) -> Array:
        return self._allreduce(local, MPI.SUM)

    def maximum(self, local: Array) -> Array:
        return self._allreduce(local, MPI.MAX)

    def agree(self, value: V) -> V:
        """The same value on all ranks, for one that each has computed from reduced data.

        Ranks with different processors or libraries could round, and then branch, differently. Only
        then does this communicate.
        """
        return value if self._ranks_round_alike else self.comm.bcast(value)

    def local_gram(self, X: Block, Y: Block) -> Array:
        """Not collective. This rank's share of XᴴY, where the whole is Hermitian."""
        G = np.empty((X.width, X.width), self.dtype)
        with self.profile.dense:
            self.kernels.gram(X.array, Y.array, G)
            PETSc.Log.logFlops(self.rows * G.size)
        return G

    def gram(self, X: Block, Y: Block) -> Array:
        return self.sum(self.local_gram(X, Y))

    def local_inner(self, X: Block, Y: Block) -> Array:
        """Not collective. This rank's share of XᴴY."""
        G = np.zeros((X.width, Y.width), self.dtype)
        for rows in row_slices(X.array):
            G += adjoint(X.array[rows]) @ Y.array[rows]
        return G

    def inner(self, X: Block, Y: Block) -> Array:
        return self.sum(self.local_inner(X, Y))

    def local_dots(self, X: Block, Y: Block) -> Array:
        """Not collective. This rank's share of the diagonal of XᴴY."""
        dots = np.zeros(X.width)
        for rows in row_slices(X.array):
            dots += column_dots(X.array[rows], Y.array[rows])
        return dots

    def dots(self, X: Block, Y: Block) -> Array:
        return self.sum(self.local_dots(X, Y))

    def largest(self, X: Block) -> Array:
        """The largest magnitude in each column; Inf where it holds a NaN."""
        local = np.array([np.abs(column).max(initial=0) for column in X.array.T], float)
        return self.maximum(np.where(np.isnan(local), np.inf, local))

    # The fused passes; neither is collective unless M⁻¹ is

    def update_residual(self, Q: Block, T: Block, Pi: Array, Phi: Array) -> Array:
        """W = Q − TΠ in Q's place, and M⁻¹W in T's unless fused.

        Returns this rank's share of WᴴM⁻¹W, with that of the squared column norms of WΦ as one more row.
        """
        m, contiguous = Q.width, np.ascontiguousarray
        sums, norms = np.empty((m + 1, m), self.dtype), np.empty(m)
        with self.profile.dense:
            G = sums[:m] if self.fused else None
            self.kernels.update_gram(
                Q.array, T.array, contiguous(Pi), self.pc.scaling, contiguous(Phi), G, norms
            )
            PETSc.Log.logFlops((3 + self.fused) * self.rows * m * m)
        if not self.fused:
            self.precondition(Q, T)
            sums[:m] = self.local_gram(Q, T)
        sums[m] = norms
        return sums

    def update_directions(
        self, X: Iterate, C: Array, Q: Block, S: Block, Z: Block, Psi: Array, inverse: Array
    ) -> None:
        """X += SC;  Q ← Q·inverse;  S ← Z·inverse + SΨᴴ, where Z = M⁻¹Q is not read if fused."""
        with self.profile.dense:
            self.kernels.advance(
                X.block.array,
                X.in_units(C),
                Q.array,
                S.array,
                None if self.fused else Z.array,
                self.pc.scaling,
                np.ascontiguousarray(inverse),
                np.ascontiguousarray(Psi),
            )
            PETSc.Log.logFlops((5 - self.fused) * self.rows * Q.width**2)


def _arithmetic_fingerprint() -> int:
    """A hash of what the m×m algebra gives on this rank."""
    digest = hashlib.sha256(f"{platform.machine()} {np.__version__}".encode())
    for m in (5, 37):
        X = uniform((0, 2 * m * m), 0).reshape(-1, m)
        inverse = invert_definite(X.T @ X)
        digest.update(np.asarray(inverse).tobytes() + column_dots(X, X).tobytes())
    return int.from_bytes(digest.digest()[:6], "little")
