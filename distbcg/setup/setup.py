"""What a solver builds on the analysis of A, and keeps until A or the preconditioner changes."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, NamedTuple

from .._base.runtime import PETSc
from ..analysis import symmetry
from ..analysis.analyze import Analysis
from ..blocks.workspace import Workspace
from ..options import Options
from ..preconditioners.automatic import Choice, Chooser
from ..reason import Reason, UnsymmetricError
from .building import Builder, Tested
from .prebuilt import prebuilt_of

_ENTRIES_DIFFER = (
    "the entries that A stores are not those that its product uses, so the solve used only the product, "
    "column by column"
)


class Request(NamedTuple):
    #: A name, or the user's own object.
    pc: Any
    #: Of the options of one that is named.
    prefix: str
    check_symmetry: bool


def request_for(options: Options, prefix: str) -> Request:
    if not isinstance(options.pc, str | None):
        return Request(options.pc, prefix, options.check_symmetry)
    name = PETSc.Options(prefix).getString("pc_type", options.pc or "none")
    if name == "auto" and options.mu == "certify":
        name = "jacobi"  # the strongest for which there is a proof
    if name == "auto" and options.mu is not None and not options.estimates_mu:
        raise ValueError('mu depends on the preconditioner, so pc="auto" cannot take a number for it')
    return Request(name, prefix, options.check_symmetry)


class Setup:
    """`ops` is ready for a solve, unless `failure` says why it is bound to fail. Methods are collective."""

    def __init__(self, analysis: Analysis, request: Request, columns: int, owned: ExitStack) -> None:
        """For solves of about so many columns. `owned` frees what it makes."""
        pc, prefix, check_symmetry = request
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
            first = Choice("none") if analysis.failure else self._chooser.first()
            self.ops, failure = self._with_choice(first)
            kind = analysis.matrix.A.getType()
            if not analysis.matrix.is_readable and kind not in ("shell", "python") and not self.warnings:
                self.warnings.append(f'pc="auto" took {first.name}: it cannot read a Mat of type {kind!r}')
        elif prebuilt := prebuilt_of(pc):
            self.ops, failure = builder.untested(prebuilt.for_solver(analysis))
        else:
            self.ops, failure = builder.named(pc, prefix) if isinstance(pc, str) else builder.given(pc)
        if isinstance(failure, UnsymmetricError):
            raise failure
        self.failure = analysis.failure or failure

    def choose_again(self, has_failed: bool, why: str) -> bool:
        """For `pc="auto"`: replace a preconditioner that has failed or is too slow."""
        chooser = None if self.analysis.failure else self._chooser
        following = chooser and chooser.after(self.choice, has_failed)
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
            is_factor = choice.name == "cholesky"
            tested = builder.fastest_factor(prefix) if is_factor else builder.named(choice.name, prefix)
        except ValueError:
            tested = builder.named("none", prefix)[0], Reason.PC_FAILED
        if tested[1] is None or (following := self._chooser.after(choice, has_failed=True)) is None:
            return tested
        self.warnings.append(f'pc="auto" went from {choice.name} to {following.name}: its set-up failed')
        return self._with_choice(following)
