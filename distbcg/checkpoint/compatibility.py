"""What is left of a saved solve under the options and the preconditioner of this job.

| changed                               | finished groups                | running Krylov spaces | guarded μ |
| nothing, or the ranks but not M       | stay                           | go on                 | stays     |
| a tolerance                           | stay if converged to a tighter | go on                 | stays     |
| max_it                                | go on from X if it ended them  | go on                 | stays     |
| the method                            | stay if converged              | start anew from X     | stays     |
| M                                     | stay if converged              | start anew from X     | is void   |
| what "converged" means                | go on from X                   | start anew from X     | is void   |
"""

from __future__ import annotations

from collections.abc import Callable

from .._base.snapshot import Snapshot
from ..options import Options
from ..reason import Reason
from ..trust.mu import Mu

_MEANING = ("stop", "mu", "risk", "probe")


def is_finished(solve: Snapshot, columns: int) -> bool:
    return solve.batches[-1].edges[-1] == columns and all(g.status == "finished" for g in _groups(solve))


def _groups(solve: Snapshot) -> list[Snapshot]:
    return [group for batch in solve.batches for group in batch.groups]


def _changed(solve: Snapshot, change: Callable[[Snapshot], Snapshot]) -> Snapshot:
    return solve.replace(batches=[b.replace(groups=list(map(change, b.groups))) for b in solve.batches])


def adapt(state: Snapshot, options: Options, limit: int, is_same_m: bool) -> tuple[Snapshot, list[str]]:
    """The saved solve without what does not hold any more, and what the user should know of that."""
    changed = [name for name, then in vars(state.options).items() if then != getattr(options, name)]
    meaning = [name for name in changed if name in _MEANING]
    is_stricter = bool(meaning) or options.rtol < state.options.rtol or options.atol < state.options.atol

    def is_due_again(group: Snapshot) -> bool:
        reasons = {Reason[name.upper()] for name in group.reasons}
        if group.status != "finished" or reasons == {Reason.CONVERGED}:
            return group.status == "finished" and is_stricter
        if Reason.ITERATION_LIMIT in reasons:
            return bool(is_stricter or group.iterations < limit)
        return bool(changed) or not is_same_m

    def without_mu(group: Snapshot) -> Snapshot:
        return group.replace(mu=Mu(group.mu.source), status=group.status.replace("part", "open"))

    solve = _changed(
        state.solve, lambda group: group.replace(status="open") if is_due_again(group) else group
    )
    notes = []
    if is_finished(solve, state.columns):
        return solve, ["this result and its mu come from a job with another preconditioner"] * (not is_same_m)
    if count := sum(len(group.reasons) for group in _groups(state.solve) if is_due_again(group)):
        notes.append(f"{count} of the columns had ended under other options, and went on from X")
    if "block_size" in changed:
        notes.append("the new block_size applies only to columns that had not begun")
    if meaning or not is_same_m:
        disproved = None if meaning else solve.disproved
        solve = _changed(solve, without_mu).replace(prefers_block=False, disproved=disproved)
    if not is_same_m:
        why = "the preconditioner is not exactly the same, as with most on another number of ranks"
    elif meaning or "method" in changed:
        why = f"the option {(meaning or ['method'])[0]} has changed"
    elif options.method != "dr-bcg":
        why = 'only method="dr-bcg" saves it'
    elif _is_behind_an_open_batch(solve.batches):
        why = "earlier columns needed its memory"
    else:
        return solve, notes
    if any(group.running is not None for group in _groups(solve)):
        notes.append(from_x(why))
    return _changed(solve, lambda group: group.replace(running=None)), notes


def from_x(why: str) -> str:
    return f"the solve went on from the saved X without its Krylov space, which costs iterations: {why}"


def _is_behind_an_open_batch(batches: list[Snapshot]) -> bool:
    for batch in batches:
        if any(group.running is not None for group in batch.groups):
            return False
        if any(group.status != "finished" for group in batch.groups):
            return True
    return False
