"""Errors that end the same way on every rank."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from .runtime import MPI, Comm


def raise_together(comm: Comm, error: BaseException | None) -> None:
    """Collective. If any rank passes an error, every rank raises that of the lowest such rank."""
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if error is not None and comm.rank == first else None, root=first)
    raise error if error is not None and comm.rank == first else shared


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Collective. Run a block that does not communicate; if it raises on one rank, it raises on all."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    raise_together(comm, error)


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
