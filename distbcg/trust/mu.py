"""μ, the number under the spectrum of M⁻¹A on which every upper bound rests."""

from __future__ import annotations

from dataclasses import dataclass

from ..bounds.node import FallingNode, FixedNode
from ..result import MuSource


@dataclass(frozen=True)
class Mu:
    """A value and where it comes from. An estimate has no value until a Ritz value has been seen."""

    source: MuSource
    value: float | None = None

    @classmethod
    def from_option(cls, option: float | str | None) -> Mu:
        """For any `mu` of `solve` but "certify", which needs a proof."""
        if isinstance(option, float):
            return cls("given", option)
        return cls("none" if option is None else "estimate")

    @property
    def is_estimate(self) -> bool:
        return self.source == "estimate"

    @property
    def is_certain(self) -> bool:
        return self.source in ("given", "proved")

    def node(self) -> FixedNode | FallingNode | None:
        """The node of the Gauss-Radau rule, for one Krylov space."""
        if self.is_estimate:
            return FallingNode(self.value)
        return None if self.value is None else FixedNode(self.value)
