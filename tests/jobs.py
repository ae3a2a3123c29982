"""A solve cut into jobs that share a state file, all in this process."""

import itertools

from support import WORLD, distribute, gather, rows_of

import distbcg
from distbcg.checkpoint.checkpointer import Checkpointer, Listener
from distbcg.intake.operands import Operands
from distbcg.iteration.driver import Driver, Hooks


class Killed(Exception):
    pass


def _raise(error, is_checkpoint):
    raise error


def job(path, A, B, steps=None, *, layout="even", comm=WORLD, x0=None, every=None, until=None, **options):
    """The result and X. It stops after so many steps, or when `until` holds for any group."""
    checkpointer = Checkpointer(str(path), comm, every, Listener(lambda *_: None, _raise))
    operator, shown = distribute(A, layout, comm), itertools.count(1)
    options.setdefault("monitor", lambda _: next(shown) == steps)
    try:
        hooks = Hooks(checkpoints=checkpointer, monitor_is_collective=True)
        if until is not None:
            hooks = hooks._replace(asked_to_stop=lambda: any(map(until, checkpointer._batches.groups)))
        with Driver(operator, options, hooks) as driver:
            guess = None if x0 is None else rows_of(operator, x0)
            result = driver.solve(Operands(operator, rows_of(operator, B), guess, None))
    finally:
        checkpointer.destroy()
        operator.destroy()
    X = gather(result.X)
    result.X.destroy()
    return result, X


def jobs(path, A, B, steps, layouts=("even",), **options):
    """The results and X of one job after another, up to the first that is not stopped."""
    done = []
    for layout in itertools.islice(itertools.cycle(layouts), 200):
        done.append(job(path, A, B, steps, layout=layout, **options))
        if done[-1][0].reason is not distbcg.Reason.STOPPED:
            return done
    raise AssertionError("the jobs come to no end")


def went_on_from_x(result, why=""):
    return any("from the saved X" in warning and why in warning for warning in result.warnings)
