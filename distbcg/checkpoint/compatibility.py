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

from typing import Any

from .._base.snapshot import Snapshot
from ..options import Options
from ..reason import Reason
from ..trust.mu import Mu

_MEANING = ("stop", "mu", "risk", "probe")
_TOLERANCES = ("rtol", "atol")
_RECORDED = (*_MEANING, *_TOLERANCES, "method", "block_size", "memory_limit")


def recorded(options: Options) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _RECORDED}


def is_finished(state: Snapshot) -> bool:
    batches = state["solve"]["batches"]
    return batches[-1]["edges"][-1] == state["columns"] and all(
        group["status"] == "finished" for batch in batches for group in batch["groups"]
    )


def adapt(state: Snapshot, options: Options, limit: int, is_same_m: bool) -> list[str]:
    """Strike out of the state what does not hold any more. Returns what the user should know of that."""
    then, now, solve = state["options"], recorded(options), state["solve"]
    changed = [name for name in _RECORDED if then[name] != now[name]]
    meaning = [name for name in changed if name in _MEANING]
    is_stricter = bool(meaning) or any(now[name] < then[name] for name in _TOLERANCES)

    def is_due_again(group: Snapshot) -> bool:
        reasons = {Reason[name.upper()] for name in group["reasons"]}
        if reasons == {Reason.CONVERGED}:
            return is_stricter
        if Reason.ITERATION_LIMIT in reasons:
            return bool(is_stricter or group["iterations"] < limit)
        return bool(changed) or not is_same_m

    groups = [group for batch in solve["batches"] for group in batch["groups"]]
    reopened = [group for group in groups if group["status"] == "finished" and is_due_again(group)]
    for group in reopened:
        group["status"] = "open"
    if is_finished(state):
        return [] if is_same_m else ["this result and its mu come from a job with another preconditioner"]
    notes = []
    if reopened:
        count = sum(len(group["reasons"]) for group in reopened)
        notes.append(f"{count} of the columns had ended under other options, and went on from X")
    if "block_size" in changed:
        notes.append("the new block_size applies only to columns that had not begun")
    if meaning:
        solve["disproved"] = None
    if meaning or not is_same_m:
        solve["wants_coupling"] = False
        for group in groups:
            group["mu"] = Mu(group["mu"]["source"]).snapshot()
            group["status"] = "finished" if group["status"] == "finished" else "open"
    if not is_same_m:
        why = "the preconditioner is not exactly the same, as with most on another number of ranks"
    elif meaning or "method" in changed:
        why = f"the option {(meaning or ['method'])[0]} has changed"
    elif options.method != "dr-bcg":
        why = 'only method="dr-bcg" saves it'
    elif _is_behind_an_open_batch(solve["batches"]):
        why = "earlier columns needed its memory"
    else:
        return notes
    if running := [group for group in groups if group["running"] is not None]:
        notes.append(from_x(why))
    for group in running:
        group["running"] = None
    return notes


def from_x(why: str) -> str:
    return f"the solve went on from the saved X without its Krylov space, which costs iterations: {why}"


def _is_behind_an_open_batch(batches: list[Snapshot]) -> bool:
    for batch in batches:
        if any(group["running"] is not None for group in batch["groups"]):
            return False
        if any(group["status"] != "finished" for group in batch["groups"]):
            return True
    return False
