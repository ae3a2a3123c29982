"""A on blocks: its products, and what can be read of it."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._base.random import Rows
from .._base.runtime import MPI, Array, Mat, PETSc, mpi_comm
from . import entries, null_vectors
from .block import Block
from .columns import Operation
from .function import Function
from .kernels import Kernels
from .product import PetscProduct
from .profile import Profile
from .reference_product import EntriesMismatch, ReferenceProduct
from .rows import LocalRows
from .vectors import Vectors


class Original(NamedTuple):
    """What a solver knows of the user's own operator."""

    mult: Operation
    #: None where the Mat has another layout.
    vectors: Vectors | None
    reference: ReferenceProduct
    #: That of the Mat, if it is at hand.
    diagonal: Array | None
    #: Whether the Mat is itself a copy.
    is_copy: bool
    #: If not, only `mult` is used.
    entries_match: bool
    #: The product of a LinearOperator, which needs no Vecs.
    function: Function | None


class Matrix:
    """`sign` times A, with its values at the time of construction. Methods are collective.

    Given the `original`, whatever reads the entries raises `EntriesMismatch` unless they are the original's.
    """

    def __init__(
        self,
        A: Mat,
        kernels: Kernels,
        product: str,
        profile: Profile,
        numbers: Array | None = None,
        original: Original | None = None,
    ) -> None:
        self.A, self.kernels, self.profile, self._original = A, kernels, profile, original
        self.comm = mpi_comm(A.getComm())
        self.range: tuple[int, int] = A.getOwnershipRange()
        #: The user's numbers of this rank's rows, on which random vectors depend.
        self.numbers: Rows = self.range if numbers is None else numbers
        self.vectors = (original and original.vectors) or Vectors(A)
        self.columns = self.vectors.for_matrix(A)
        self.sign = 1.0
        self.entries_match = holds = original is None or original.entries_match
        known = None if original is None else original.diagonal
        self.diagonal = None if not holds else entries.diagonal(A) if known is None else known
        self.is_readable = holds and entries.is_readable(A)
        self.null_space = A.getNullSpace()
        #: The consecutive rows that form a node.
        self.node_size: int = max(1, A.getBlockSize())
        self.has_modes = entries.has_near_null_space(A)
        self.given_modes: Array | None = None
        self._may_pack = holds and product == "auto" and kernels.compiled and entries.is_sparse(A)
        mult = A.mult if original is None or holds else original.mult
        self.function = None if original is None else original.function
        multiply = partial(self.columns.apply, mult) if self.function is None else self.function.apply
        self.general_product = PetscProduct(
            A, multiply, kernels, profile, by_block=holds and not self._may_pack
        )
        self._rows: LocalRows | None = None
        self._packed: Any = None
        self._copy = PETSc.Mat()

    @property
    def is_system(self) -> bool:
        """Whether the user has said that it is no scalar problem."""
        return self.has_modes or self.node_size > 1

    def take_modes(self, modes: Array, node_size: int) -> None:
        """Not collective. A near null space in place of any that is attached."""
        self.given_modes, self.node_size, self.has_modes = np.ascontiguousarray(modes), node_size, True

    def take_null_space(self, columns: Array) -> None:
        """In place of any that is attached."""
        self.null_space.destroy()
        self.null_space = null_vectors.null_space_of(self.A, columns)

    def near_null_space(self) -> Array | None:
        """Not collective. By default a constant for each unknown of a node. None for a scalar."""
        modes = null_vectors.attached_modes(self.A) if self.given_modes is None else self.given_modes
        rows, size = self.range[1] - self.range[0], self.node_size
        return np.tile(np.eye(size), (rows // size, 1)) if modes is None and size > 1 else modes

    def aij_like(self, start: Array, column: Array, value: Array) -> Mat:
        """These rows, with the layout, the nodes and the near null space of A. The caller destroys it."""
        copy = entries.aij_like(self.A, start, column, value, self.node_size)
        if self.given_modes is not None:
            copy.setNearNullSpace(near := null_vectors.null_space_of(copy, self.given_modes))
            near.destroy()
        return copy

    def check_product(self) -> None:
        """Hold PETSc's product against the original's, where they are not the same. In doubt, read A."""
        original, product = self._original, self.general_product
        if original is not None and self.is_readable and (original.is_copy or product.uses_mats):
            suspects = original.reference.suspects(product.sample(original.reference.x))
            if self.comm.allreduce(len(suspects) > 0, MPI.LOR):
                self.check_entries()

    def check_entries(self) -> None:
        if self.is_readable and not self.has_copy:
            self.local_rows()
            self.spare_memory()

    @cached_property
    def largest_diagonal(self) -> float:
        """Not collective. In magnitude, on this rank."""
        return np.inf if self.diagonal is None else float(np.abs(self.diagonal).max(initial=0))

    @cached_property
    def rows_by_rank(self) -> Array:
        return np.diff(self.A.getOwnershipRanges())

    @cached_property
    def is_solid(self) -> bool:
        """Whether its graph is three-dimensional, or may be."""
        return self.A.getType() not in entries.AIJ or entries.is_solid(self.A)

    @cached_property
    def is_like_laplacian(self) -> bool:
        """Whether few entries off the diagonal are positive. Needs `is_readable`."""
        rows = self.local_rows()
        sample = rows.sample()
        values = rows.value[rows.entries_of(sample)].real
        row = np.repeat(np.arange(len(sample)), np.diff(rows.start)[sample])
        assert self.diagonal is not None
        diagonal = np.abs(self.diagonal[sample])
        positive = np.bincount(row, np.maximum(values, 0), len(sample)) - diagonal
        counts = self.comm.allreduce(np.array([np.count_nonzero(positive > 0.3 * diagonal), len(sample)]))
        return bool(counts[0] < 0.25 * counts[1])

    def negate(self) -> None:
        self.sign = self.general_product.sign = -self.sign
        if self.diagonal is not None:
            self.diagonal = -self.diagonal
        if self._rows is not None:
            self._rows.value *= -1

    def add_to_diagonal(self, change: Array) -> None:
        """From now on `A` is a copy. The entries that change must be stored."""
        assert self.diagonal is not None
        rows, changed, original = self.local_rows(), np.flatnonzero(change), self._original
        rows.value[rows.couplings.diagonal_places[changed]] += change[changed]
        start, column, value = rows.as_csr()
        self.A = self._copy = entries.aij_like(self.A, start, column, self.sign * value)
        self.diagonal, multiply = self.diagonal + change, partial(self.vectors.plain.apply, self.A.mult)
        self.general_product = PetscProduct(
            self.A, multiply, self.kernels, self.profile, by_block=not self._may_pack
        )
        self.general_product.sign = self.sign
        if original is not None:
            x, y, root = original.reference
            self._original = original._replace(
                reference=ReferenceProduct(x, y + self.sign * change * x, root)
            )

    def local_rows(self) -> LocalRows:
        """The one copy of A's entries, made at first use."""
        if self._rows is None:
            rows = LocalRows(self.A)
            if self._original and not self._original.reference.confirms(rows):
                raise EntriesMismatch
            self._rows = rows
            if self.sign < 0:
                self._rows.value *= -1
        return self._rows

    def has_copy_of(self, reference: ReferenceProduct) -> bool:
        """Whether the copy has been made, and is that of the operator which gave this product."""
        return self._rows is not None and reference._replace(y=self.sign * reference.y).confirms(self._rows)

    def spare_memory(self) -> None:
        """Drop the copy, unless the product will use it."""
        if not self._may_pack:
            self._rows = None

    @property
    def has_copy(self) -> bool:
        return self._rows is not None

    def packs(self, width: int, cheap_pc: bool) -> bool:
        # For one column under a strong preconditioner, copying A would cost more than it saves.
        return self._may_pack and (width > 1 or cheap_pc)

    def product(self, width: int, cheap_pc: bool) -> Any:
        """The path for a block of this width."""
        if not self.packs(width, cheap_pc):
            return self.general_product
        if self._packed is None:
            from .packed import PackedProduct  # needs the C extension

            with self.profile.setup:
                self._packed = PackedProduct(self.local_rows(), self.kernels.name, self.profile)
        return self._packed

    @cached_property
    def pseudo_block_kernels(self) -> Any:
        """Needs `packs`."""
        from .pseudo_block_kernels import PseudoBlockKernels  # needs the C extension

        with self.profile.setup:
            return PseudoBlockKernels(self.local_rows(), self.profile)

    def product_name(self, width: int, cheap_pc: bool) -> str:
        if self.packs(width, cheap_pc):
            return "packed rows"
        if self.function is not None:
            return f"LinearOperator, {self.function.application}"
        return "PETSc, by blocks" if self.general_product.uses_mats and width > 1 else "PETSc, by columns"

    def subtract_precisely(
        self, R: Block, X: Block, unit: Array | None = None, B: Array | None = None
    ) -> Array:
        """R −= A X in double-double, rounded once. Needs `is_readable`.

        With `unit`, R is scaled by it, and this rank's shares of ‖r‖², Re xᴴ(b + r) and ‖x‖² are returned.
        With the user's B, aligned and of R's type, R starts from `sign` times that.
        """
        rows, sums = self.local_rows(), np.zeros((3, X.width))
        with self.profile.product:
            csr = rows.start, rows.column, rows.value
            more: list[Any] = [(B, np.full(X.width, self.sign))]
            if X.width == 1 and self._packed is not None and self._packed.diagonals is not None:
                more.append(self._packed.diagonals)
            self.kernels.subtract_product(
                csr, rows.run, X.array, rows.halo.fetch(X.array), R.array, unit, sums, *more
            )
            PETSc.Log.logFlops(10 * len(rows.value) * X.width)
        return sums

    def destroy(self) -> None:
        self.null_space.destroy()
        self._copy.destroy()
        if not (self._original and self._original.vectors):
            self.vectors.destroy()
