"""The set-up that a solver keeps between solves, and when it has to be made again."""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

from .._base.runtime import PETSc
from .._base.stages import stage
from ..analysis.analyze import Analysis, Scope, analyze
from ..analysis.reordering import Reordering
from ..blocks.digest import Digests
from ..blocks.profile import Profile
from ..intake.operator import Operator
from ..preconditioners.automatic import Experience
from ..preconditioners.by_name import set_up_given
from .fingerprint import Fingerprint, has_same_pattern
from .guess import EarlierSolutions
from .multigrid_cache import MultigridCache
from .prebuilt import holder_of, prebuilt_of
from .setup import Demand, Request, Setup

# Others depend on the order of the rows, and must stay what the user asked for.
_MAY_REORDER = ("none", "jacobi", "amg", "auto")
_GROUNDED = (
    "the rows of A sum to zero but for a leak as small as rounding, which matters to this B: A is taken as "
    "definite. If it stands for a pure Neumann problem, give the constants as null_space"
)


class _Past(NamedTuple):
    """Of the set-up for the last values of A."""

    made_for: tuple[Request, Scope] | None
    digests: Digests | None
    reordering: Reordering
    epoch: object
    guarded_mu: float | None
    experience: Experience | None


class SetupCache:
    """Methods are collective."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.profile, self._owned = operator, Profile(), ExitStack()
        self.setup: Setup | None = None
        self.fingerprint: Fingerprint | None = None
        self._made_for: tuple[Request, Scope] | None = None
        self._multigrid = MultigridCache()
        self._past: _Past | None = None
        self._solutions: EarlierSolutions | None = None

    def get(self, request: Request, scope: Scope, demand: Demand) -> Setup:
        """The one that is kept, if it serves. Raises `EntriesMismatch` as `analyze` does."""
        pc, setup = request.pc, self.setup
        if self.fingerprint is None:
            self.operator.renew(pc)
            self.fingerprint = Fingerprint(self.operator)  # first, as a NaN would derail a PC's set-up
        scope = scope._replace(may_leak=self.fingerprint.may_leak)
        if holder := holder_of(pc):
            holder.reuse = demand.reuse
        if isinstance(pc, PETSc.PC):
            set_up_given(pc, self.operator.mat)
        has_pc_changed = not isinstance(pc, str) and self.fingerprint.notices(pc, prebuilt_of(pc))
        wanted = request, scope._replace(may_partition=True)
        is_kept = setup and not (has_pc_changed or setup.failure) and wanted == self._made_for
        if setup and is_kept and (scope.may_partition or not setup.analysis.reordering.is_partition):
            return setup
        self._release()
        past, self._past = self._past, None
        past = past if past and past.made_for == wanted and demand.reuse != "none" else None
        experience = past.experience if past else None
        with ExitStack() as owned:
            analysis = self._analysis(request, scope, self.fingerprint, past, owned)  # 1
            with stage("setup"):
                self.setup = setup = Setup(analysis, request, demand, self._multigrid, experience, owned)  # 2
            self.profile, self._made_for, self._owned = analysis.matrix.profile, wanted, owned.pop_all()
        setup.warnings += [] if scope.may_leak else [_GROUNDED]
        if past and setup.epoch is not None and setup.epoch == past.epoch:
            setup.guarded_mu = past.guarded_mu
        if not (setup.upkeep or setup.failure):
            self._multigrid.clear()
        return setup

    def _analysis(
        self, request: Request, scope: Scope, now: Fingerprint, past: _Past | None, owned: ExitStack
    ) -> Analysis:
        """The one that distbcg.AMG has made, or a new one in an order that suits the preconditioner."""
        A, pc, original = self.operator.mat, request.pc, now.original
        may_borrow = original.entries_match and not request.given
        if (
            (prebuilt := prebuilt_of(pc))
            and may_borrow
            and (lent := prebuilt.lend(A, scope, original.reference))
        ):
            owned.callback(prebuilt.take_back, lent)
            lent.matrix.profile.continue_from(self.profile)
            return lent
        reorder = prebuilt.reordering if prebuilt else isinstance(pc, str) and pc in _MAY_REORDER
        is_free = reorder is True and past and (scope.may_partition or not past.reordering.is_partition)
        if past and is_free and has_same_pattern(A, now.digests, past.digests):
            reorder = past.reordering
        analysis = analyze(A, scope._replace(reorder=reorder), self.profile, original, request.given.read(A))
        owned.callback(analysis.destroy)
        owned.callback(self._multigrid.let_go, analysis)
        return analysis

    def solutions(self, setup: Setup, window: int) -> EarlierSolutions:
        """Those that are kept, unless their rows are in another order."""
        kept, reordering = self._solutions, setup.analysis.reordering
        if kept is None or not kept.reordering.is_like(reordering):
            self._solutions = kept = EarlierSolutions(setup.ops, reordering, window)
        kept.reordering, kept.window = reordering, window
        return kept

    def signature(self, setup: Setup) -> int:
        """One number for the values of A and M."""
        assert self.fingerprint is not None
        if setup.signature is None:
            setup.signature = self.fingerprint.signature(setup.ops)
        return setup.signature

    def clear_if_stale(self, is_suspect: bool = False) -> None:
        """Before a solve."""
        if self.fingerprint is not None and self.fingerprint.is_stale(is_suspect):
            self.clear()
        elif self.setup is not None and not self.setup.owns_pc:
            self.setup.signature = None

    def has_a_changed(self) -> bool:
        """After one."""
        return self.fingerprint is None or self.fingerprint.is_refuted()

    def distrust_entries(self) -> None:
        """From now on, until A changes, only its product is used."""
        self._release()
        assert self.fingerprint is not None
        self.fingerprint.entries_match = False

    def distrust_null_space(self) -> None:
        """From now on, until A changes, a body that may have a leak counts as grounded."""
        self._release()
        assert self.fingerprint is not None
        self.fingerprint.may_leak = False

    def clear(self, operator: Operator | None = None) -> None:
        """All but what may serve for new values of A. An `operator` takes the place of the present one."""
        if (setup := self.setup) and self.fingerprint:
            facts = self._made_for, self.fingerprint.digests, setup.analysis.reordering
            experience = setup.chooser.experience if setup.chooser else None
            self._past = _Past(*facts, setup.epoch, setup.guarded_mu, experience)
        self._release()
        self.fingerprint = None
        if operator not in (None, self.operator):
            self.operator.destroy()
        self.operator = operator or self.operator

    def destroy(self) -> None:
        self.clear()
        self._past = self._solutions = None
        self._multigrid.clear()
        self.operator.destroy()

    def _release(self) -> None:
        self._owned.close()
        if self._solutions is not None:
            self._solutions.release()
        self.setup = self._made_for = None
