"""The state of one solve in one file: taken up at the start, and written at a checkpoint and at the end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from .._base.runtime import MPI, Array, Comm, Mat, PETSc
from .._base.snapshot import Snapshot
from ..analysis.reordering import Reordering
from ..blocks.block import Block
from ..intake.operands import Operands
from ..io import scatter, state_file
from ..io.errors import Refusal
from ..io.state_file import Spread
from ..iteration.barrier import CheckpointBarrier
from ..iteration.batches import Batches
from ..iteration.monitoring import Monitoring
from ..iteration.retry import RetryBudget
from ..options import Options
from ..reason import INTERRUPTIONS, Reason
from ..setup.setup import Setup
from . import compatibility, identity, schema

# Of X, in memory at a time.
_COLUMNS = 64
_STUCK = (
    "this job got no further, since verification cannot be split and took longer than the job had: "
    "give the next one more time"
)
_PROBING = (
    "this job ended while it tested A and the preconditioner after a breakdown, which cannot be split: "
    "the next one goes on from X, and may need more time"
)


@dataclass(frozen=True)
class Listener:
    """Called on all ranks alike."""

    #: With the columns that are finished, and the iteration of the next; None if there is none.
    resumed: Callable[[int, int | None], None]
    #: With the error of a write, and whether that was only a checkpoint.
    failed: Callable[[Exception, bool], None]


class Checkpointer:
    """Methods are collective unless they say not."""

    def __init__(self, path: str, comm: Comm, every: float | None, listener: Listener) -> None:
        """Refuses a file that is not a whole state. `every` is the time between checkpoints."""
        self._path, self._comm, self._listener = path, comm, listener
        self._file = state_file.StateFile(path, comm)
        self._every = np.inf if every is None else every
        self._due = np.inf
        self._starts: Array = np.zeros(0)
        self._height = 0
        #: What does not change during an attempt: the problem, M, the options and the budget.
        self._facts = Snapshot()
        self._earlier: Snapshot | None = None
        self._batches: Batches | None = None
        #: Up to this column earlier jobs and attempts have changed X.
        self._reach = 0
        self._inherited: list[tuple[str, int]] | None = None
        self._has_the_end = False
        self._undone: list[str] = []
        self._notes: list[str] = []

    def open(self, A: Mat, operands: Operands) -> None:
        """Refuse the state of another problem, before a set-up is paid for."""
        self._starts, self._height = scatter.row_starts(A), A.getLocalSize()[0]
        self._facts = Snapshot(
            scalars=np.dtype(PETSc.ScalarType).name,
            rows=A.getSize()[0],
            columns=operands.m,
            A=identity.of_matrix(A),
            B=identity.of_columns(operands.B, A),
        )
        if (tree := self._file.tree(self._starts)) is None:
            return
        with scatter.step(self._path, self._comm):
            self._earlier = schema.decode(tree, schema.STATE, self._file.version)
            for name, value in vars(self._facts).items():
                if (then := getattr(self._earlier, name)) != value:
                    what = f"another {name}" if name in "AB" else f"{then} {name}, not {value}"
                    sequel = "remove it to start anew, or name another file"
                    raise Refusal(f"the state belongs to a solve with {what}: {sequel}")

    def resume(self, setup: Setup, operands: Operands, budget: RetryBudget) -> None:
        """Before each attempt. The first gets the saved X, and `pc="auto"` chooses as it did."""
        if (earlier := self._earlier) is not None:
            self._take_up(earlier, setup, operands, budget)
        self._facts = self._facts.replace(budget=Snapshot(spent=budget.spent, choices=list(budget.choices)))

    def _take_up(self, earlier: Snapshot, setup: Setup, operands: Operands, budget: RetryBudget) -> None:
        budget.spent = earlier.budget.spent
        budget.choices = [
            each for each in earlier.budget.choices if setup.choose_again(each.has_failed, each.why)
        ]
        operands.open()
        for part in earlier.X:
            columns = range(*part.columns)
            part.values(X := np.empty((self._height, len(columns)), PETSc.ScalarType))
            operands.save(columns, X)
            self._reach = columns.stop
        if self._reach > earlier.solve.batches[-1].edges[-1]:  # under an earlier choice
            operands.resume()

    def begin(self, setup: Setup, options: Options, monitoring: Monitoring) -> Snapshot | None:
        """An attempt. The first is the one that was saved."""
        if self._batches is not None:
            self._reach = max(self._reach, self._batches.skipped.start)
        M = None if setup.failure is not None else identity.of_preconditioner(setup.ops)
        self._facts = self._facts.replace(M=M, options=options)
        earlier, self._earlier, saved = self._earlier, None, None
        if earlier is not None:
            saved, self._notes = compatibility.adapt(earlier, options, monitoring.max_it, earlier.M == M)
            if setup.analysis.reordering:
                tree = schema.encode(
                    saved, schema.SOLVE, lambda read: partial(self._fill, setup.analysis.reordering, read)
                )
                saved = schema.decode(tree, schema.SOLVE, state_file.FORMAT_VERSION)
        monitoring.barrier = CheckpointBarrier(self)
        self._inherited = None if saved is None else []
        return saved

    def watch(self, batches: Batches) -> None:
        self._batches, self._has_the_end = batches, self._inherited is not None and batches.is_finished
        if self._inherited is not None:
            self._inherited = _progress(batches)
            finished = sum(len(group.columns) for group in batches.groups if group.status == "finished")
            due = (group.iterations for group in batches.groups if group.status != "finished")
            self._listener.resumed(finished, None if batches.is_finished else next(due, 0))
        self._due = perf_counter() + self._every

    def is_due(self) -> bool:
        """Not collective."""
        return perf_counter() >= self._due

    def save_at_step_boundary(self, is_last: bool) -> bool:
        batches = self._batches
        assert batches is not None
        if not all(group.is_at_step_boundary for group in batches.groups):
            return False
        # A monitor's error ends the job, and may well be about a mistyped option.
        if not self._comm.allreduce(batches.monitoring.error is not None, MPI.LOR):
            self._write(batches, is_checkpoint=not (is_last or batches.is_finished))
        self._due = perf_counter() + self._every
        return True

    def end(self) -> list[str]:
        """After the last attempt. Returns what the user should know."""
        batches = self._batches
        assert batches is not None and batches.monitoring.barrier is not None
        reasons = {reason for group in batches.groups for reason in group.reasons}
        was_cut = bool(batches.skipped or reasons & {*INTERRUPTIONS, Reason.ITERATION_LIMIT})
        if not (self._has_the_end or (was_cut and batches.monitoring.barrier.are_over)):
            self._write(batches, is_checkpoint=False)
        if any(group.lost_its_run for group in batches.groups):
            self._notes.append(compatibility.from_x("its columns went side by side, which they cannot here"))
        return self._notes + self._undone * was_cut

    def _left_undone(self, batches: Batches) -> list[str]:
        """What a job cannot hand on, so that a row of short ones might never get past it."""
        if any(group.is_probing for group in batches.groups):
            return [_PROBING]
        is_verifying = any(group.is_verifying for group in batches.groups)
        return [_STUCK] if is_verifying and _progress(batches) == self._inherited else []

    def _write(self, batches: Batches, is_checkpoint: bool) -> None:
        if self._facts.M is None:  # nothing has been done, and another M may still use the file
            return
        self._file.close()  # or it would keep its room on the disk
        self._has_the_end, solve = batches.is_finished, batches.snapshot()
        self._undone = self._left_undone(batches)
        stored = range(max(self._reach, batches.skipped.start))
        X = [
            Snapshot(columns=[c.start, c.stop], values=Spread(len(c), partial(batches.operands.load, c)))
            for c in (stored[first : first + _COLUMNS] for first in stored[::_COLUMNS])
        ]
        spread = partial(self._spread, batches.setup.analysis.reordering)
        state = schema.encode(self._facts.replace(solve=solve, X=X), schema.STATE, spread)
        try:
            state_file.write(self._path, state, self._starts, self._comm)
        except (ValueError, OSError) as error:
            self._listener.failed(error, is_checkpoint)

    def _spread(self, reordering: Reordering, block: Block | Spread) -> Spread:
        """The file has the user's order of rows. Each block is moved only when its turn comes."""
        if isinstance(block, Spread):
            return block
        return Spread(block.width, partial(reordering.restored, block.array))

    def _fill(self, reordering: Reordering, read: Callable[[Array], None], out: Array) -> None:
        read(rows := np.empty((self._height, out.shape[1]), out.dtype))
        reordering.forward(rows, out)

    def destroy(self) -> None:
        """Not collective."""
        self._batches = None  # they refer to this
        self._file.close()


def _progress(batches: Batches) -> list[tuple[str, int]]:
    return [(group.status, group.reached) for group in batches.groups]
