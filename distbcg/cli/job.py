"""A command as an MPI job: start-up, one voice, signals, and an end on all ranks whatever happens."""

from __future__ import annotations

import importlib
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NoReturn

from .._base.advice import PYTHON, Caller

CONVERGED, NOT_CONVERGED, BAD_INPUT, UNEXPECTED = range(4)
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
# How long a rank with an exception waits to learn that all the others have it too.
_PATIENCE_SECONDS = 10.0
_PETSC_OUT_OF_MEMORY = 55
_INTERRUPTED = 128 + signal.SIGINT
_unprinted: list[OSError] = []
#: Imports a command, and gives the function that runs it.
Loader = Callable[[], Callable[[], int]]


def launcher_rank() -> int | None:
    """This process's rank as its launcher tells it, which is known without starting MPI."""
    return next(
        (int(os.environ[name]) for name in RANK_VARIABLES if os.environ.get(name, "").isdigit()), None
    )


def say(text: str) -> None:
    """Print from rank 0."""
    from .._base.runtime import PETSc

    if PETSc.COMM_WORLD.rank == 0:
        show(text)


def show(text: str) -> None:
    """Print. A closed pipe or a full disk must not cost the results."""
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            _unprinted.append(OSError(f"standard output: {str(error.strerror).lower()}"))


def warn(text: str) -> None:
    with suppress(OSError):  # the log may be on the disk that is full
        print(f"distbcg: {' '.join(text.split())}", file=sys.stderr, flush=True)


class Attempts:
    """Outputs that are all tried, whichever fail. Under MPI each must fail on all ranks or on none."""

    def __init__(self) -> None:
        self.failures: list[Exception] = []

    @contextmanager
    def attempt(self, *kinds: type[Exception]) -> Iterator[None]:
        """Name the `kinds` that are raised on all ranks, unless all are."""
        try:
            yield
        except Exception as error:
            if kinds and not isinstance(error, kinds):
                raise
            self.failures.append(error)

    def finish(self) -> None:
        if self.failures:
            raise _Failures(*self.failures)


class _Failures(Exception):
    """Its arguments are errors."""


def _complain(error: BaseException, caller: Caller = PYTHON) -> int:
    if isinstance(error, _Failures):
        return max([_complain(each, caller) for each in error.args])
    if isinstance(error, KeyboardInterrupt):
        warn("interrupted")
        return _INTERRUPTED
    if getattr(error, "ierr", None) == _PETSC_OUT_OF_MEMORY:
        error = MemoryError("PETSc could not allocate")
    if not isinstance(error, ValueError | OSError | MemoryError):
        traceback.print_exception(error)
        return UNEXPECTED
    warn(f"error: {'out of memory: ' * isinstance(error, MemoryError)}{caller.spell(str(error))}")
    return BAD_INPUT


@contextmanager
def _starting() -> Iterator[None]:
    """Nothing is written yet, so Ctrl-C may just end the process. An import could garble an exception."""
    is_pythons = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_pythons:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        if is_pythons:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _after(load: Loader) -> int:
    with _starting():
        command = load()
    status = command()
    return _complain(_unprinted.pop()) if _unprinted else status


def run_alone(load: Loader, caller: Caller = PYTHON) -> int:
    try:
        return _after(load)
    except (Exception, KeyboardInterrupt) as error:
        return _complain(error, caller)


def refuse(error: ValueError) -> int:
    """A usage error. Under a launcher the ranks wait for rank 0, or it might be ended before it speaks."""

    def fail() -> NoReturn:
        raise error

    return run_alone(fail) if launcher_rank() is None else run(fail, [])


def _cannot_start(error: ImportError) -> int:
    """Without MPI the other ranks can only give rank 0 time. They speak if nothing has ended them."""
    if launcher_rank():
        time.sleep(_PATIENCE_SECONDS)
    warn(f"error: {error}")
    return BAD_INPUT


def run(load: Loader, petsc_words: list[str], caller: Caller = PYTHON) -> int:
    with _starting():
        from .._base.blas import single_threaded_blas
        from .._base.runtime import MPI, InstallationError, PETSc, explaining_imports, mpi_comm

    try:
        with _starting(), explaining_imports():
            importlib.import_module("petsc4py").init(["distbcg", *petsc_words])
            rescue = mpi_comm(PETSc.COMM_WORLD).Dup()
    except InstallationError as error:
        return _cannot_start(error)
    except RuntimeError:  # PETSc has printed the cause
        return _complain(ValueError(f"PETSc cannot start with the options {' '.join(petsc_words)}"))
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as Python had it; PETSc would abort on `| head`
    try:
        with ExitStack() as stack:
            with _starting():
                stack.enter_context(single_threaded_blas())
            return _after(load)
    except (Exception, KeyboardInterrupt) as error:
        PETSc.Options()["options_left"] = 0  # or newer PETSc adds its own warning at exit
        if _all_arrive(rescue):
            status = rescue.bcast(_complain(error, caller) if rescue.rank == 0 else None)
            return int(status)
        print(f"distbcg: rank {rescue.rank} failed alone; ending the job", file=sys.stderr)
        if not isinstance(error, KeyboardInterrupt):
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
