"""One solve from top to bottom: analyze, set up, iterate, verify; and again if the retry policy says so."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.blas import numerics
from .._base.collective import anywhere
from .._base.runtime import Mat, mpi_comm
from .._base.snapshot import Snapshot
from ..analysis.analyze import Scope
from ..blocks.reference_product import EntriesMismatch
from ..intake.operands import Operands
from ..intake.operator import Operator
from ..intake.options import make_options
from ..options import Options
from ..reason import PC_FAULTS, Reason, bounds_hold
from ..result import Estimate, Result
from ..setup.cache import SetupCache
from ..setup.guess import EarlierSolutions
from ..setup.setup import Demand, Setup, request_for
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
    #: Whether it runs nothing of the user's.
    monitor_is_inert: bool = False
    scope: Scope = Scope()


def _allowed(budget: RetryBudget, patience: int | None) -> int:
    """The iterations that the present preconditioner may take."""
    return min(budget.max_it - budget.spent, patience or budget.max_it)


def _blames_matrix(batches: Batches) -> bool:
    """Collective. No preconditioner can be built from an indefinite A, so that is the true cause."""
    if is_indefinite := batches.setup.analysis.shows_indefinite:
        for group in batches.groups:
            group.reasons = [Reason.INDEFINITE_MATRIX if r in PC_FAULTS else r for r in group.reasons]
    return is_indefinite


class Driver:
    """Methods are collective."""

    def __init__(self, A: Any, given: dict[str, Any], hooks: Hooks | None = None) -> None:
        self.cache, self.hooks = SetupCache(Operator(A)), hooks or Hooks()
        self.options, self.prefix = Options(), ""
        try:
            self.configure(given)
        except Exception:
            self.destroy()
            raise

    @property
    def A(self) -> Mat:
        return self.cache.operator.mat

    def configure(self, given: dict[str, Any]) -> None:
        """From the keywords of `distbcg.solve`."""
        self.prefix = (given := dict(given)).pop("options_prefix", "")
        self.options = make_options(self.A, given, self.prefix)

    def solve(self, operands: Operands, options: Options | None = None, spent: float = 0.0) -> Result:
        """The seconds already `spent` on it count as set-up."""
        options, profile, checkpoints = options or self.options, self.cache.profile, self.hooks.checkpoints
        self.cache.operator.take_kind(operands.examples, options.pc)
        profile.reset(spent)
        seconds = np.inf if options.time_limit is None else options.time_limit - spent
        budget = RetryBudget(options.iteration_limit(self.A.getSize()[0]), perf_counter() + seconds)
        if checkpoints:
            checkpoints.open(self.A, operands)
        with numerics():
            with profile.solve, operands:
                with profile.setup:
                    self.cache.clear_if_stale()
                batches = self._attempts(operands, options, budget)
                if earlier := self._earlier(batches.setup, operands, options):
                    earlier.learn(operands.open(), batches.has_converged)
                notes = checkpoints.end() if checkpoints else []
            result = make_result(batches, notes + budget.warnings())
        if batches.disproved or (isinstance(result.mu, Estimate) and result.mu.risk < 1):
            batches.setup.guarded_mu = result.mu
        if result.converged and (upkeep := batches.setup.upkeep):
            upkeep.note(options, result.iterations - batches.before_rebuild, batches.probe, operands.m)
        if result.converged and (chooser := batches.setup.chooser):
            chooser.note(batches.setup.choice, operands.m, result.iterations)
        return result

    def _attempts(self, operands: Operands, options: Options, budget: RetryBudget) -> Batches:
        setup = batches = None
        demand = Demand(operands.m, operands.m, options.reuse)
        while True:
            try:
                setup = setup or self._set_up(options, demand)  # 1. analyze, 2. set up
                batches = batches or self._plan(setup, operands, options, budget)  # 3. plan
                if (event := batches.run()) is Event.DONE:  # 4. iterate; each group verifies its X
                    event = self._verify(batches, budget)  # 5. verify that A is still A
            except EntriesMismatch:
                event = Event.MATRIX_CHANGED if self.cache.has_a_changed() else Event.ENTRIES_MISMATCH
            action = decide(event, budget)  # 6. retry
            if action is Action.ESTIMATE_MU and batches:
                batches.doubt_mu()
                continue
            if action is Action.REBUILD and batches:
                self._rebuild(batches, budget)
                continue
            if action is Action.ANALYZE:
                budget.note_change(batches is not None and batches.monitoring.stop is Reason.STOPPED)
                self.cache.clear()
            elif action is Action.ANALYZE_PRODUCT_ALONE:
                self.cache.distrust_entries()
            elif action is Action.ANALYZE_AS_GROUNDED:
                self.cache.distrust_null_space()
                operands.put_guess_back()  # X has lost its mean
            elif event is Event.MATRIX_CHANGED or batches is None:
                raise ValueError("A keeps changing during the solve: its product must be a fixed linear map")
            elif action is Action.FINISH or not self._next_pc(batches, event is Event.PC_FAILED, budget):
                return batches
            setup, batches = self.cache.setup, None
            operands.resume()

    def set_up(
        self,
        columns: int,
        examples: tuple[Any, ...] = (),
        in_all: int | None = None,
        reuse: str | None = None,
    ) -> Setup:
        """Ahead of solves with so many columns. `in_all` is a guess at more, for `pc="auto"`."""
        self.cache.operator.take_kind(examples, self.options.pc)
        demand = Demand(columns, in_all or columns, reuse or self.options.reuse)
        with numerics():
            self.cache.clear_if_stale()
            try:
                return self._set_up(self.options, demand)
            except EntriesMismatch:
                self.cache.distrust_entries()
                return self._set_up(self.options, demand)

    def update(self, A: Any, reuse: str | None) -> None:
        """A has new values, or another takes its place. The next solve or `set_up` makes what is needed."""
        cache = self.cache
        operator = cache.operator.updated(A, self.options.pc)
        if operator is not cache.operator or (reuse or self.options.reuse) == "none":
            cache.clear(operator)
        else:
            with numerics():
                cache.clear_if_stale(is_suspect=True)

    def _set_up(self, options: Options, demand: Demand) -> Setup:
        hooks = self.hooks
        request = request_for(options, f"{self.prefix}bcg_" if hooks.pc_prefix is None else hooks.pc_prefix)
        # A monitor may read X on one rank alone, so X must not need the others for that.
        is_watched = options.monitor is not None and not hooks.monitor_is_collective
        may_partition = not anywhere(mpi_comm(self.A.getComm()), is_watched)
        scope = hooks.scope._replace(
            kernel=options.kernel, product=options.product, must_repeat=bool(hooks.checkpoints)
        )
        with self.cache.profile.setup:
            return self.cache.get(request, scope._replace(may_partition=may_partition), demand)

    def _plan(self, setup: Setup, operands: Operands, options: Options, budget: RetryBudget) -> Batches:
        with self.cache.profile.setup:
            if checkpoints := self.hooks.checkpoints:
                checkpoints.resume(setup, operands, budget)
            if setup.chooser and setup.chooser.is_due(setup.choice):
                setup.choose_again(has_failed=False, why="")
            patience = self._look_after(setup, options, operands.m, budget)
            signature = partial(self.cache.signature, setup)
            mu = starting_mu(options, setup, signature, budget.changes > 0)
            earlier = self._earlier(setup, operands, options)
            if earlier and earlier.improve(setup.ops, operands.B, operands.open(), operands.has_guess):
                operands.resume()
        allowed = _allowed(budget, patience)
        monitor, asked_to_stop = options.monitor, self.hooks.asked_to_stop
        if budget.only_verifies:
            monitor, asked_to_stop = None, lambda: True
        monitoring = Monitoring(monitor, asked_to_stop, operands.m, allowed, budget.deadline)
        monitoring.gives_up = partial(setup.chooser.gives_up, setup.choice) if setup.chooser else None
        saved = checkpoints.begin(setup, options, monitoring) if checkpoints else None
        batches = Batches(setup, options, operands, monitoring, (mu, signature), saved)
        if checkpoints:
            checkpoints.watch(batches)
        return batches

    def _earlier(self, setup: Setup, operands: Operands, options: Options) -> EarlierSolutions | None:
        is_wanted = options.keep_solutions and operands.store is None and not setup.failure
        return self.cache.solutions(setup, options.keep_solutions) if is_wanted else None

    def _look_after(self, setup: Setup, options: Options, columns: int, budget: RetryBudget) -> int | None:
        """Renews multigrid if that is due. Else gives the iterations after which it will be, if ever."""
        if (upkeep := setup.upkeep) is None:
            return None
        if cycle := upkeep.before_solve(options, columns, budget.max_it - budget.spent):
            setup.take_cycle(cycle)
        return upkeep.patience(options, columns)

    def _rebuild(self, batches: Batches, budget: RetryBudget) -> None:
        """In the middle of a solve, whose count of iterations goes on."""
        setup, columns, done = batches.setup, batches.operands.m, batches.iterations
        upkeep, budget.spent = setup.upkeep, budget.spent - done
        assert upkeep is not None
        with self.cache.profile.setup:
            setup.take_cycle(upkeep.renewed(columns))
        more = _allowed(budget, upkeep.patience(batches.options, columns))
        batches.monitoring.has_given_up = False
        batches.restart(min(budget.max_it - budget.spent, done + more))

    def _verify(self, batches: Batches, budget: RetryBudget) -> Event:
        """A column that has converged, or has bounds, makes a statement about A as it is now."""
        budget.spent += batches.iterations
        has_bounds = any(bounds_hold(reason) for group in batches.groups for reason in group.reasons)
        if has_bounds and self._may_have_changed(batches) and self.cache.has_a_changed():
            return Event.MATRIX_CHANGED
        if any(group.findings.is_refuted for group in batches.groups):
            return Event.NULL_SPACE_REFUTED
        has_ended = batches.reason is Reason.CONVERGED or batches.monitoring.stop
        upkeep = None if has_ended else batches.setup.upkeep
        if upkeep and upkeep.patience(batches.options, batches.operands.m):
            return Event.MULTIGRID_STALE
        if batches.reason in PC_FAULTS:
            return Event.DONE if _blames_matrix(batches) else Event.PC_FAILED
        return Event.PC_SLOW if batches.monitoring.has_given_up and not has_ended else Event.DONE

    def _may_have_changed(self, batches: Batches) -> bool:
        """Whether code of the user's can have run since A was checked. Only one column feels the product."""
        ops, options, hooks = batches.ops, batches.options, self.hooks
        if batches.operands.m > 1:
            return True
        is_ours = batches.setup.owns_pc and ops.allows_row_major and not hooks.checkpoints
        is_watched = (options.monitor is not None and not hooks.monitor_is_inert) or options.sigma
        return anywhere(ops.comm, is_watched or not is_ours or threading.active_count() > 1)

    def _next_pc(self, batches: Batches, has_failed: bool, budget: RetryBudget) -> bool:
        why = f"it {'failed' if has_failed else 'was too slow'} after {batches.iterations} iterations"
        with self.cache.profile.setup:
            if has_chosen := batches.setup.choose_again(has_failed, why):
                budget.choices.append(Snapshot(has_failed=has_failed, why=why))
        return has_chosen

    def destroy(self) -> None:
        self.cache.destroy()

    def __enter__(self) -> Driver:
        return self

    def __exit__(self, *error: Any) -> None:
        self.destroy()
