"""What a solver builds on the analysis of A, and keeps until A or the preconditioner changes."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from .._base.runtime import Mat, PETSc
from ..analysis import symmetry
from ..analysis.analyze import Analysis, Scope, analyze
from ..blocks.matrix import Original
from ..blocks.profile import Profile
from ..blocks.workspace import Workspace
from ..options import Options
from ..preconditioners.automatic import Choice, Chooser
from ..reason import Reason, UnsymmetricError
from .building import Builder, Tested
from .prebuilt import prebuilt_of

# Others depend on the order of the rows, and must stay what the user asked for.
_MAY_REORDER = ("none", "jacobi", "amg", "auto")
_ENTRIES_DIFFER = (
    "the entries that A stores are not those that its product uses, so the solve used only the product, "
    "column by column"
)


def requested_pc(options: Options, prefix: str) -> Any:
    """A name, or the user's own object. `prefix` is that of a named one's options."""
    if not isinstance(options.pc, str | None):
        return options.pc
    name = PETSc.Options(prefix).getString("pc_type", options.pc or "none")
    if name != "auto" or options.mu is None or options.estimates_mu:
        return name
    if options.mu != "certify":
        raise ValueError('mu depends on the preconditioner, so pc="auto" cannot take a number for it')
    return "jacobi"  # the strongest for which there is a proof


def analysis_for(
    A: Mat, pc: Any, scope: Scope, profile: Profile, original: Original, owned: ExitStack
) -> Analysis:
    """Collective. The one that distbcg.AMG has made, or a new one in an order that suits the `pc`."""
    prebuilt = prebuilt_of(pc)
    if prebuilt and original.entries_match and (lent := prebuilt.lend(A, scope, original.reference)):
        owned.callback(prebuilt.take_back, lent)
        lent.matrix.profile.continue_from(profile)
        return lent
    reorder = prebuilt.reordering if prebuilt else isinstance(pc, str) and pc in _MAY_REORDER
    owned.callback((analysis := analyze(A, scope._replace(reorder=reorder), profile, original)).destroy)
    return analysis


class Setup:
    """`ops` is ready for a solve, unless `failure` says why it is bound to fail. Methods are collective."""

    def __init__(
        self, analysis: Analysis, pc: Any, prefix: str, check_symmetry: bool, columns: int, owned: ExitStack
    ) -> None:
        """For a `requested_pc`, and solves of about so many columns. `owned` frees what it makes."""
        if check_symmetry and symmetry.MATRIX_ASYMMETRY < analysis.asymmetry < float("inf"):
            raise UnsymmetricError(symmetry.explain(analysis.matrix, analysis.asymmetry))
        self.analysis, self.workspace, self._prefix = analysis, Workspace(), prefix
        self.warnings = [] if analysis.matrix.entries_match else [_ENTRIES_DIFFER]
        self._builder = builder = Builder(analysis, check_symmetry, self.warnings)
        owned.callback(builder.clear)
        owned.callback(self.workspace.destroy)
        #: What solves have learned of this A and M: a proved μ, a guarded one, and whether block CG pays.
        self.proved_mu: float | None = None
        self.guarded_mu: float | None = None
        self.prefers_block = False
        self.choice = Choice(pc if isinstance(pc, str) else "")
        self._chooser = Chooser(analysis, columns) if self.choice.name == "auto" else None
        if self._chooser is not None:
            self.ops, failure = self._with_choice(
                Choice("none") if analysis.failure else self._chooser.first()
            )
        elif prebuilt := prebuilt_of(pc):
            self.ops, failure = builder.untested(prebuilt.preconditioner(analysis))
        else:
            self.ops, failure = builder.named(pc, prefix) if isinstance(pc, str) else builder.given(pc)
        if isinstance(failure, UnsymmetricError):
            raise failure
        self.failure = analysis.failure or failure

    def choose_again(self, has_failed: bool, why: str) -> bool:
        """For `pc="auto"`: replace a preconditioner that has failed or is too slow."""
        following = (
            self._chooser and not self.analysis.failure and self._chooser.after(self.choice, has_failed)
        )
        if not following:
            return False
        if following.name == self.choice.name:
            self.choice = following
            return True
        self.warnings.append(f'pc="auto" went from {self.choice.name} to {following.name}: {why}')
        self.workspace.destroy()  # its padding depends on the preconditioner
        self.proved_mu, self.guarded_mu, self.prefers_block = None, None, False
        self.ops, failure = self._with_choice(following)
        self.failure = Reason.PC_FAILED if isinstance(failure, UnsymmetricError) else failure
        return True

    def _with_choice(self, choice: Choice) -> Tested:
        """That choice, or the next that can be built and passes the tests."""
        assert self._chooser is not None
        self.choice, builder, prefix = choice, self._builder, self._prefix
        builder.clear()
        try:
            tested = (
                builder.fastest_factor(prefix)
                if choice.name == "cholesky"
                else builder.named(choice.name, prefix)
            )
        except ValueError:
            tested = builder.named("none", prefix)[0], Reason.PC_FAILED
        if tested[1] is None or (following := self._chooser.after(choice, has_failed=True)) is None:
            return tested
        self.warnings.append(f'pc="auto" went from {choice.name} to {following.name}: its set-up failed')
        return self._with_choice(following)
