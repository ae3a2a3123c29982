"""What the blocks ask of M⁻¹. The kinds are in `preconditioners/`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._base.runtime import Array
from ..reason import Reason
from .block import Block


class ScaledPanel(NamedTuple):
    """The block diag(scale)·panel, still in the preconditioner's own memory and precision."""

    panel: Array
    scale: Array
    #: The kernels whose vectors fit the panel's rows.
    instruction_set: str


class Preconditioner(ABC):
    type: str
    #: Then M⁻¹ is `scaling`, or the identity if that is None, and the dense passes apply it themselves.
    is_diagonal = False
    scaling: Array | None = None
    #: If M⁻¹ is one number times the identity, on all ranks.
    uniform: float | None = None
    #: Whether `apply` hands the blocks to PETSc as matrices, which then must have no padding.
    uses_mats = False
    #: Whether it costs about as little as a product, so that every other pass over the block counts.
    is_fast = False
    #: The relative error that a step can bear, as `apply` rounds that much anyway.
    noise = 0.0
    #: Those that this rank sends in one application, where they are ours to count.
    messages = 0

    @property
    def failure(self) -> Reason:
        """What a NaN in M⁻¹W means. A diagonal has been tested beforehand."""
        return Reason.NON_FINITE if self.is_diagonal else Reason.PC_FAILED

    @property
    @abstractmethod
    def application(self) -> str:
        """How it is applied, for the report."""

    @abstractmethod
    def apply(self, W: Block, Z: Block) -> None:
        """Collective. Z = M⁻¹W."""

    def apply_with_gram(self, W: Block, Z: Block, is_basis: bool) -> Array | None:
        """The same. May return this rank's share of WᴴZ. The columns of a basis have M⁻¹-norms near 1."""
        self.apply(W, Z)
        return None

    def step(
        self, Q: Block, T: Block, Pi: Array, Phi: Array, gram: Array, norms: Array
    ) -> ScaledPanel | None:
        """All of `BlockOperators.update_residual` in the passes that M⁻¹ makes anyway, or None and nothing.

        Each rank may decide for itself, so it must communicate as `apply_with_gram` does for a basis.
        """
        return None

    def squares(self, W: Block) -> Array | None:
        """Collective. This rank's share of the diagonal of WᴴM⁻¹W, or on all ranks None and nothing."""
        return None


class LanePreconditioner(Preconditioner):
    """One under which columns can go side by side."""

    #: Over all ranks, of what `pseudo_block_step` returns.
    largest_scale: float
    #: Set once columns that went side by side have been slow under it.
    prefers_block = False

    @abstractmethod
    def takes_pseudo_block(self, width: int) -> bool:
        """Whether `pseudo_block_step` can serve a block by rows of this width."""

    @abstractmethod
    def pseudo_block_step(
        self, W: Block, T: Block | None, unit: Array, step: Array | None
    ) -> tuple[Array, ScaledPanel]:
        """Collective. V = W·diag(unit) − T·diag(step) and Z = M⁻¹V. With T, V replaces W.

        Returns this rank's shares of the diagonals of VᴴZ and WᴴW, and Z.
        """
