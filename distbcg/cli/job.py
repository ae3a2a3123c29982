"""A command as an MPI job: start-up, one voice, signals, and an end on all ranks whatever happens."""

from __future__ import annotations

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

CONVERGED, NOT_CONVERGED, BAD_INPUT, UNEXPECTED = range(4)
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
# How long a rank with an exception waits to learn that all the others have it too.
_PATIENCE_SECONDS = 10.0


def launcher_rank() -> int | None:
    """This process's rank as its launcher tells it, which is known without starting MPI."""
    return next(
        (int(os.environ[name]) for name in RANK_VARIABLES if os.environ.get(name, "").isdigit()), None
    )


def say(text: str) -> None:
    """Print from rank 0. A closed pipe must not cost the results."""
    from .._base.runtime import PETSc

    if PETSc.COMM_WORLD.rank == 0:
        try:
            print(text, flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _complain(error: BaseException) -> int:
    if isinstance(error, ValueError | OSError | MemoryError):
        text = f"out of memory: {error}" if isinstance(error, MemoryError) else str(error)
        print("distbcg: error:", " ".join(text.split()), file=sys.stderr, flush=True)
    else:
        traceback.print_exception(error)
    return _status(error)


def _status(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, ValueError | OSError | MemoryError) else UNEXPECTED


def run_alone(command: Callable[[], int]) -> int:
    try:
        return command()
    except Exception as error:
        return _complain(error)


def refuse(error: ValueError) -> int:
    """A usage error. Under a launcher the ranks wait for rank 0, or it might be ended before it speaks."""

    def fail() -> int:
        raise error

    return run_alone(fail) if launcher_rank() is None else run(fail, [])


def run(command: Callable[[], int], petsc_words: list[str]) -> int:
    import petsc4py

    from .._base.runtime import MPI, PETSc, mpi_comm
    from .._base.threads import single_threaded_blas

    try:
        petsc4py.init(["distbcg", *petsc_words])
    except RuntimeError:  # PETSc has printed the cause
        return _complain(ValueError(f"PETSc cannot start with the options {' '.join(petsc_words)}"))
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as Python had it; PETSc would abort on `| head`
    rescue = mpi_comm(PETSc.COMM_WORLD).Dup()
    try:
        with single_threaded_blas():
            return command()
    except (Exception, KeyboardInterrupt) as error:
        PETSc.Options()["options_left"] = 0  # or newer PETSc adds its own warning at exit
        if _all_arrive(rescue):
            status = rescue.bcast(_complain(error) if rescue.rank == 0 else None)
            return int(status)
        print(f"distbcg: rank {rescue.rank} failed alone; ending the job", file=sys.stderr)
        traceback.print_exc()
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(UNEXPECTED)
        raise


def _all_arrive(comm: Any) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def catch_stop_signals() -> Callable[[], bool]:
    """Make SIGTERM, SIGUSR1 and a first Ctrl-C only leave a note, which the returned function reads."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, note)
    return lambda: bool(received)
