"""A on blocks: its products, and what can be read of it."""

from __future__ import annotations

from typing import Any

from .._base.random import Rows
from .._base.runtime import Array, Mat, PETSc, mpi_comm
from . import entries
from .block import Block
from .columns import Columns
from .kernels import Kernels
from .product import PetscProduct
from .profile import Profile
from .rows import LocalRows


class Matrix:
    """`sign` times A, with its values at the time of construction. Methods are collective."""

    def __init__(
        self, A: Mat, kernels: Kernels, product: str, profile: Profile, numbers: Array | None = None
    ) -> None:
        self.A, self.kernels, self.profile = A, kernels, profile
        self.comm = mpi_comm(A.getComm())
        self.range: tuple[int, int] = A.getOwnershipRange()
        #: The user's numbers of this rank's rows, on which random vectors depend.
        self.numbers: Rows = self.range if numbers is None else numbers
        self.columns = Columns(A)
        self.sign = 1.0
        self.diagonal = entries.diagonal(A)
        self.is_readable = entries.is_readable(A)
        self.null_space = A.getNullSpace()
        self._may_pack = product == "auto" and kernels.compiled and entries.is_sparse(A)
        self.general_product = PetscProduct(A, self.columns, kernels, profile, by_block=not self._may_pack)
        self._rows: LocalRows | None = None
        self._packed: Any = None

    def negate(self) -> None:
        self.sign = self.general_product.sign = -self.sign
        if self.diagonal is not None:
            self.diagonal *= -1
        if self._rows is not None:
            self._rows.value *= -1

    def local_rows(self) -> LocalRows:
        """The one copy of A's entries, made at first use."""
        if self._rows is None:
            self._rows = LocalRows(self.A)
            if self.sign < 0:
                self._rows.value *= -1
        return self._rows

    def spare_memory(self) -> None:
        """Drop the copy, unless the product will use it."""
        if self._rows is not None and not self._may_pack:
            self._rows.destroy()
            self._rows = None

    @property
    def has_copy(self) -> bool:
        return self._rows is not None

    def packs(self, width: int, is_lean: bool) -> bool:
        # For one column under a strong preconditioner, copying A would cost more than it saves.
        return self._may_pack and (width > 1 or is_lean)

    def product(self, width: int, is_lean: bool) -> Any:
        """The path for a block of this width."""
        if not self.packs(width, is_lean):
            return self.general_product
        if self._packed is None:
            from .packed import PackedProduct  # needs the C extension

            with self.profile.setup:
                self._packed = PackedProduct(self.local_rows(), self.kernels.name, self.profile)
        return self._packed

    def product_name(self, width: int, is_lean: bool) -> str:
        if self.packs(width, is_lean):
            return "packed rows"
        return "PETSc, by blocks" if self.general_product.uses_mats and width > 1 else "PETSc, by columns"

    def subtract_precisely(self, R: Block, X: Block) -> None:
        """R −= A X in double-double, rounded once. Needs `is_readable`."""
        rows = self.local_rows()
        with self.profile.product:
            halo = rows.fetch(X.array)
            self.kernels.subtract_product((rows.start, rows.column, rows.value), X.array, halo, R.array)
            PETSc.Log.logFlops(10 * len(rows.value) * X.width)

    def destroy(self) -> None:
        if self._rows is not None:
            self._rows.destroy()
        self.null_space.destroy()
        self.columns.destroy()
