"""μ, the number under the spectrum of M⁻¹A on which every upper bound rests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._base.dispatch import Algebra
from ..bounds.node import FallingNode, FixedNode
from ..options import Options
from ..result import Estimate, MuSource
from ..setup.setup import Setup
from .proofs import certify


@dataclass(frozen=True)
class Mu:
    """A value, where it comes from, and the chance that it is too large.

    An estimate has no value until a Ritz value has been seen, and falls with them unless `inherited`.
    """

    source: MuSource
    value: float | None = None
    risk: float = 1.0
    #: An estimate that was guarded for an earlier batch or solve.
    inherited: bool = False

    @property
    def is_open(self) -> bool:
        """Whether this solve has to find the value."""
        return self.source == "estimate" and not self.inherited

    @property
    def is_certain(self) -> bool:
        return self.source in ("given", "proved")

    def node(self, algebra: Algebra) -> FixedNode | FallingNode | None:
        """The node of the Gauss-Radau rule, for one Krylov space."""
        if self.is_open:
            return FallingNode(self.value, algebra)
        return None if self.value is None else FixedNode(self.value, algebra)


def starting_mu(options: Options, setup: Setup, signature: Callable[[], int], has_a_changed: bool) -> Mu:
    """Collective. `signature` stands for A and M. A given μ is void if A has changed during this solve."""
    if options.mu is None or (options.mu == "certify" and setup.failure is not None):
        return Mu("none")
    if options.mu == "certify":
        setup.proved_mu = setup.proved_mu or certify(setup.ops)
        return Mu("proved", setup.proved_mu, 0.0)
    if isinstance(options.mu, float) and not options.estimates_mu:
        return Mu("estimate") if has_a_changed else Mu("given", options.mu, 0.0)
    given, kept = options.mu, setup.guarded_mu
    if isinstance(given, Estimate) and given.holds_for(signature):
        return Mu("estimate", float(given), given.risk, inherited=True)
    if (
        isinstance(kept, Estimate)
        and kept.risk <= options.risk
        and (setup.owns_pc or kept.holds_for(signature))
    ):
        return Mu("estimate", float(kept), kept.risk, inherited=True)
    return Mu("estimate")
