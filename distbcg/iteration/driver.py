"""One solve from top to bottom: analyze, set up, iterate, verify; and again if the retry policy says so."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.runtime import MPI, Mat, PETSc, mpi_comm
from .._base.snapshot import Snapshot
from .._base.threads import numerics
from ..analysis.analyze import Scope
from ..blocks.profile import Profile
from ..blocks.reference_product import EntriesMismatch
from ..intake.operands import Operands
from ..intake.operator import Operator
from ..intake.options import make_options
from ..options import Options
from ..preconditioners import by_name
from ..reason import Reason, bounds_hold
from ..result import Estimate, Result
from ..setup.fingerprint import Fingerprint
from ..setup.prebuilt import prebuilt_of
from ..setup.setup import Setup, analysis_for, requested_pc
from ..trust.mu import starting_mu
from .batches import Batches
from .monitoring import Monitoring
from .outcome import make_result
from .retry import Action, Event, RetryBudget, decide


class Checkpoints(Protocol):
    """See `checkpoint/checkpointer.py`."""

    def open(self, A: Mat, operands: Operands) -> None: ...
    def resume(self, setup: Setup, operands: Operands, budget: RetryBudget) -> None: ...
    def begin(self, setup: Setup, options: Options, monitoring: Monitoring) -> Snapshot | None: ...
    def watch(self, batches: Batches) -> None: ...
    def end(self) -> list[str]: ...


class Hooks(NamedTuple):
    """What a front end adds to the options."""

    #: Of the options of a preconditioner that is given by name, if not <options_prefix>bcg_.
    pc_prefix: str | None = None
    #: Asked on each rank once a step.
    asked_to_stop: Callable[[], bool] = lambda: False
    checkpoints: Checkpoints | None = None
    #: Whether the monitor reads X on all ranks or on none.
    monitor_is_collective: bool = False
    detect_null_space: bool = True
    symmetry_only: bool = False


class Driver:
    """It keeps the set-up between solves, while A and the options allow. Methods are collective."""

    def __init__(self, A: Any, given: dict[str, Any], hooks: Hooks | None = None) -> None:
        self.operator, self.hooks, self.profile = Operator(A), hooks or Hooks(), Profile()
        self.setup: Setup | None = None
        self._fingerprint: Fingerprint | None = None
        #: What the set-up was made for, and what frees it.
        self._request: tuple[Any, ...] = ()
        self._owned, self.options, self.prefix = ExitStack(), Options(), ""
        try:
            self.configure(given)
        except Exception:
            self.destroy()
            raise

    def configure(self, given: dict[str, Any]) -> None:
        """From the keywords of `distbcg.solve`."""
        self.prefix = (given := dict(given)).pop("options_prefix", "")
        self.options = make_options(self.A, given, self.prefix)

    @property
    def A(self) -> Mat:
        return self.operator.mat

    def solve(self, operands: Operands, options: Options | None = None, spent: float = 0.0) -> Result:
        """The seconds already `spent` on it count as set-up."""
        options = options or self.options
        self.operator.take_kind(operands.examples, options.pc)
        self.profile.reset()
        self.profile.solve.seconds = self.profile.setup.seconds = spent
        deadline = perf_counter() - spent + (np.inf if options.time_limit is None else options.time_limit)
        budget, checkpoints = (
            RetryBudget(options.iteration_limit(self.A.getSize()[0])),
            self.hooks.checkpoints,
        )
        if checkpoints:
            checkpoints.open(self.A, operands)
        with numerics():
            with self.profile.solve, operands:
                batches, signature = self._attempts(operands, options, budget, deadline)
                notes = checkpoints.end() if checkpoints else []
            result = make_result(batches, signature, notes + budget.warnings())
        if batches.disproved or (isinstance(result.mu, Estimate) and result.mu.risk < 1):
            batches.setup.guarded_mu = result.mu
        return result

    def _attempts(
        self, operands: Operands, options: Options, budget: RetryBudget, deadline: float
    ) -> tuple[Batches, Callable[[], int]]:
        setup = batches = None
        with self.profile.setup:
            self._forget_if_stale()
        while True:
            try:
                with self.profile.setup:
                    setup = setup or self._set_up(options, operands.m)  # 1 and 2
                if batches is None:
                    batches, signature = self._plan(setup, operands, options, budget, deadline)
                if (event := batches.run()) is Event.DONE:  # 3, with each group's verification
                    event = self._verify(batches, budget)  # 4
            except EntriesMismatch:
                event = Event.MATRIX_CHANGED if self._has_a_changed() else Event.ENTRIES_MISMATCH
            action = decide(event, budget)
            if action is Action.ESTIMATE_MU and batches:
                for group in batches.groups:
                    group.doubt_mu()
                continue
            if action in (Action.ANALYZE, Action.ANALYZE_PRODUCT_ALONE):
                if action is Action.ANALYZE:
                    budget.note_change(batches is not None and batches.monitoring.stop is Reason.STOPPED)
                self._forget(action)
                setup = None
            elif event is Event.MATRIX_CHANGED or batches is None:
                raise ValueError("A keeps changing during the solve: its product must be a fixed linear map")
            elif action is Action.FINISH or not self._next_pc(batches, event is Event.PC_FAILED, budget):
                return batches, signature
            batches = None
            operands.resume()

    def set_up(self, columns: int, examples: tuple[Any, ...] = ()) -> Setup:
        """Ahead of the solves, which will have about so many columns in all."""
        self.operator.take_kind(examples, self.options.pc)
        with numerics():
            self._forget_if_stale()
            try:
                return self._set_up(self.options, columns)
            except EntriesMismatch:
                self._forget(Action.ANALYZE_PRODUCT_ALONE)
                return self._set_up(self.options, columns)

    def _set_up(self, options: Options, columns: int) -> Setup:
        hooks = self.hooks
        pc = requested_pc(
            options, prefix := f"{self.prefix}bcg_" if hooks.pc_prefix is None else hooks.pc_prefix
        )
        if self._fingerprint is None:
            self.operator.renew(pc)
            self._fingerprint = Fingerprint(self.operator)  # first, as a NaN would derail a PC's set-up
        if isinstance(pc, PETSc.PC):
            by_name.set_up_given(pc, self.A)
        has_changed = not isinstance(pc, str) and self._fingerprint.notices(pc, prebuilt_of(pc))
        # A monitor may read X on one rank alone, so X must not need the others for that.
        is_watched = options.monitor is not None and not hooks.monitor_is_collective
        may_partition = not mpi_comm(self.A.getComm()).allreduce(is_watched, MPI.LOR)
        scope = Scope(
            options.kernel, options.product, True, True, hooks.detect_null_space, hooks.symmetry_only
        )
        request, setup = (scope, options.check_symmetry, pc), self.setup
        is_kept = setup and not (has_changed or setup.failure or request != self._request)
        if setup and is_kept and (may_partition or not setup.analysis.reordering.is_partition):
            return setup
        self._release()
        with ExitStack() as owned:
            scope, original = scope._replace(may_partition=may_partition), self._fingerprint.original
            analysis = analysis_for(self.A, pc, scope, self.profile, original, owned)  # 1
            self.setup = Setup(analysis, pc, prefix, options.check_symmetry, columns, owned)  # 2
            self.profile, self._request, self._owned = analysis.matrix.profile, request, owned.pop_all()
        return self.setup

    def _plan(
        self, setup: Setup, operands: Operands, options: Options, budget: RetryBudget, deadline: float
    ) -> tuple[Batches, Callable[[], int]]:
        """An attempt, and a function that gives one number for its A and M."""
        assert self._fingerprint is not None
        with self.profile.setup:
            if checkpoints := self.hooks.checkpoints:
                checkpoints.resume(setup, operands, budget)
            signature = cache(partial(self._fingerprint.signature, setup.ops))
            mu = starting_mu(options, setup, signature, budget.changes > 0)
        allowed = min(budget.max_it - budget.spent, setup.choice.patience or budget.max_it)
        watchers = (
            (None, lambda: True) if budget.only_verifies else (options.monitor, self.hooks.asked_to_stop)
        )
        monitoring = Monitoring(*watchers, operands.m, allowed, deadline)
        saved = checkpoints.begin(setup, options, monitoring) if checkpoints else None
        batches = Batches(setup, options, operands, monitoring, mu, saved)
        if checkpoints:
            checkpoints.watch(batches)
        return batches, signature

    def _verify(self, batches: Batches, budget: RetryBudget) -> Event:
        """A column that has converged, or has bounds, makes a statement about A as it is now."""
        budget.spent += batches.iterations
        if (
            any(bounds_hold(why) for group in batches.groups for why in group.reasons)
            and self._has_a_changed()
        ):
            return Event.MATRIX_CHANGED
        if batches.reason in (Reason.INDEFINITE_PC, Reason.PC_FAILED):
            return Event.PC_FAILED
        return Event.PC_SLOW if batches.reason is Reason.ITERATION_LIMIT else Event.DONE

    def _has_a_changed(self) -> bool:
        return self._fingerprint is None or self._fingerprint.is_refuted()

    def _next_pc(self, batches: Batches, has_failed: bool, budget: RetryBudget) -> bool:
        why = f"it {'failed' if has_failed else 'had not converged'} after {batches.iterations} iterations"
        with self.profile.setup:
            if has_chosen := batches.setup.choose_again(has_failed, why):
                budget.choices.append(Snapshot(has_failed=has_failed, why=why))
        return has_chosen

    def _forget_if_stale(self) -> None:
        if self._fingerprint is not None and self._fingerprint.is_stale():
            self._forget(Action.ANALYZE)

    def _forget(self, action: Action) -> None:
        self._release()
        if action is Action.ANALYZE_PRODUCT_ALONE and self._fingerprint is not None:
            self._fingerprint.entries_match = False
        else:
            self._fingerprint = None

    def _release(self) -> None:
        self._owned.close()
        self.setup, self._request = None, ()

    def take(self, operator: Operator) -> None:
        """In place of the present one, which may be the same. All that was built goes."""
        self._forget(Action.ANALYZE)
        if operator is not self.operator:
            self.operator.destroy()
        self.operator = operator

    def destroy(self) -> None:
        self._forget(Action.ANALYZE)
        self.operator.destroy()

    def __enter__(self) -> Driver:
        return self

    def __exit__(self, *error: Any) -> None:
        self.destroy()
