"""What the blocks ask of M⁻¹. The kinds are in `preconditioners/`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple, Protocol

from .._base.runtime import PC, Array
from .block import Block


class Traits(NamedTuple):
    """The same on all ranks. The execution plan rests on these, and on `fused`."""

    #: Of an application. The dense passes apply a diagonal themselves.
    cost: Literal["diagonal", "product", "unknown"] = "unknown"
    #: The relative error that a step can bear, as `apply` rounds that much anyway.
    noise: float = 0.0
    #: Whether `apply` hands the blocks to PETSc as matrices, which then must have no padding.
    uses_mats: bool = False
    #: On the eigenvalues of M⁻¹A, for the symmetric A that it was built from.
    eigenvalue_bound: float = math.inf

    @property
    def is_diagonal(self) -> bool:
        return self.cost == "diagonal"


class Description(NamedTuple):
    """For the report and for -ksp_view."""

    type: str
    application: str
    #: Those that this rank sends in one application, where they are ours to count.
    messages: int = 0
    #: Lines of text on the levels of multigrid.
    hierarchy: tuple[str, ...] = ()
    #: If it is one of PETSc's, which can view itself.
    pc: PC | None = None


class ScaledPanel(NamedTuple):
    """The block diag(scale)·panel, still in the preconditioner's own memory and precision."""

    panel: Array
    scale: Array
    #: The kernels whose vectors fit the panel's rows.
    instruction_set: str


class FusedCycle(Protocol):
    """M⁻¹ with the iteration's own passes done on the way. Methods are collective; sums are this rank's."""

    #: Over all ranks, of the panels that it returns.
    largest_scale: float

    def apply_with_gram(self, W: Block, Z: Block, is_basis: bool, norms: Array | None = None) -> Array | None:
        """Z = M⁻¹W, and WᴴZ if the width allows.

        The columns of a basis have M⁻¹-norms near 1. For others, 2-`norms` spare a pass and a reduction.
        """

    def block_step(
        self, Q: Block, T: Block, Pi: Array, Phi: Array, gram: Array, norms: Array
    ) -> ScaledPanel | None:
        """All of `BlockOperators.update_residual`, or None and nothing.

        Each rank may decide for itself, so it communicates as `apply_with_gram` does for a basis.
        """

    def squares(self, W: Block, norms: Array | None = None) -> Array:
        """The diagonal of WᴴM⁻¹W."""

    def takes_pseudo_block(self, width: int) -> bool:
        """Not collective. Whether `pseudo_block_step` can serve a row-major block of this width."""

    def pseudo_block_step(
        self, W: Block, T: Block | None, unit: Array, step: Array | None
    ) -> tuple[Array, ScaledPanel]:
        """V = W·diag(unit) − T·diag(step) and Z = M⁻¹V. With T, V replaces W.

        Returns the diagonals of VᴴZ and WᴴW, and Z.
        """


class Preconditioner(ABC):
    traits = Traits()
    fused: FusedCycle | None = None
    #: Of a diagonal M⁻¹: its entries, or None for the identity; and their value, if all ranks have just one.
    scaling: Array | None = None
    uniform: float | None = None
    #: Tells it from any other for the same A, on this rank. Without one, an application has to.
    digest: int | None = None

    @abstractmethod
    def apply(self, W: Block, Z: Block) -> None:
        """Collective. Z = M⁻¹W."""

    @abstractmethod
    def describe(self) -> Description: ...
