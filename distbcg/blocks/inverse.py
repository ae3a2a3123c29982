"""What the blocks ask of M⁻¹. The kinds are in `preconditioners/`."""

from __future__ import annotations

from abc import ABC, abstractmethod

from .._base.runtime import Array
from ..reason import Reason
from .block import Block


class Preconditioner(ABC):
    type: str
    #: Then M⁻¹ is `scaling`, or the identity if that is None, and the dense passes apply it themselves.
    is_diagonal = False
    scaling: Array | None = None
    #: Whether `apply` hands the blocks to PETSc as matrices, which then must have no padding.
    uses_mats = False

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
