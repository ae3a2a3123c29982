"""The set-up that a solver keeps between solves, and when it has to be made again."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from .._base.runtime import PETSc
from ..analysis.analyze import Analysis, Scope, analyze
from ..blocks.matrix import Original
from ..blocks.profile import Profile
from ..intake.operator import Operator
from ..preconditioners.by_name import set_up_given
from .fingerprint import Fingerprint
from .prebuilt import prebuilt_of
from .setup import Request, Setup

# Others depend on the order of the rows, and must stay what the user asked for.
_MAY_REORDER = ("none", "jacobi", "amg", "auto")


class SetupCache:
    """Methods are collective."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.profile, self._owned = operator, Profile(), ExitStack()
        self.setup: Setup | None = None
        self.fingerprint: Fingerprint | None = None
        self._made_for: tuple[Request, Scope] | None = None

    def get(self, request: Request, scope: Scope, columns: int) -> Setup:
        """The one that is kept, if it serves. Raises `EntriesMismatch` as `analyze` does."""
        pc, setup = request.pc, self.setup
        if self.fingerprint is None:
            self.operator.renew(pc)
            self.fingerprint = Fingerprint(self.operator)  # first, as a NaN would derail a PC's set-up
        if isinstance(pc, PETSc.PC):
            set_up_given(pc, self.operator.mat)
        has_pc_changed = not isinstance(pc, str) and self.fingerprint.notices(pc, prebuilt_of(pc))
        wanted = request, scope._replace(may_partition=True)
        is_kept = setup and not (has_pc_changed or setup.failure) and wanted == self._made_for
        if setup and is_kept and (scope.may_partition or not setup.analysis.reordering.is_partition):
            return setup
        self._release()
        with ExitStack() as owned:
            analysis = self._analysis(pc, scope, self.fingerprint.original, owned)  # 1
            self.setup = Setup(analysis, request, columns, owned)  # 2
            self.profile, self._made_for, self._owned = analysis.matrix.profile, wanted, owned.pop_all()
        return self.setup

    def _analysis(self, pc: Any, scope: Scope, original: Original, owned: ExitStack) -> Analysis:
        """The one that distbcg.AMG has made, or a new one in an order that suits the `pc`."""
        A, prebuilt = self.operator.mat, prebuilt_of(pc)
        if prebuilt and original.entries_match and (lent := prebuilt.lend(A, scope, original.reference)):
            owned.callback(prebuilt.take_back, lent)
            lent.matrix.profile.continue_from(self.profile)
            return lent
        reorder = prebuilt.reordering if prebuilt else isinstance(pc, str) and pc in _MAY_REORDER
        analysis = analyze(A, scope._replace(reorder=reorder), self.profile, original)
        owned.callback(analysis.destroy)
        return analysis

    def clear_if_stale(self) -> None:
        """Before a solve."""
        if self.fingerprint is not None and self.fingerprint.is_stale():
            self.clear()

    def has_a_changed(self) -> bool:
        """After one."""
        return self.fingerprint is None or self.fingerprint.is_refuted()

    def distrust_entries(self) -> None:
        """From now on, until A changes, only its product is used."""
        self._release()
        assert self.fingerprint is not None
        self.fingerprint.entries_match = False

    def clear(self, operator: Operator | None = None) -> None:
        """An `operator` takes the place of the present one."""
        self._release()
        self.fingerprint = None
        if operator not in (None, self.operator):
            self.operator.destroy()
        self.operator = operator or self.operator

    def _release(self) -> None:
        self._owned.close()
        self.setup = self._made_for = None
