"""What must come out the same on every rank: errors, and the range of some values."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .runtime import MPI, Array, Comm

_warned: set[str] = set()


def raise_together(comm: Comm, error: BaseException | None) -> None:
    """Collective. If any rank passes an error, every rank raises that of the lowest such rank."""
    first = comm.size if error is None else comm.rank
    first = comm.allreduce(first, MPI.MIN) if comm.size > 1 else first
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


def warn_once(comm: Comm, text: str) -> None:
    """On rank 0's standard error, for a caller who may never see a result's warnings."""
    if comm.rank == 0 and text not in _warned:
        _warned.add(text)
        print(f"distbcg: warning: {text}", file=sys.stderr, flush=True)


def everywhere(comm: Comm, truth: object) -> bool:
    """Collective."""
    return bool(comm.allreduce(bool(truth), MPI.LAND) if comm.size > 1 else truth)


def anywhere(comm: Comm, truth: object) -> bool:
    """Collective."""
    return not everywhere(comm, not truth)


def extremes(comm: Comm, values: Array) -> tuple[float, float]:
    """Over all ranks; ∞ and −∞ if there are no values."""
    both = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)], float)
    comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
    return -both[0], both[1]


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def of_all_ranks(comm: Comm, *counts: int) -> Array:
    """Collective. A row of these for each rank."""
    rows = np.empty((comm.size, len(counts)), np.int64)
    comm.Allgather(np.array(counts, np.int64), rows)
    return rows


def first_rows(comm: Comm, count: int) -> Array:
    """Collective. Where each rank's share begins, with the total last."""
    return np.r_[0, np.cumsum(of_all_ranks(comm, count))]


def largest_of_each(comm: Comm, figures: dict[str, Any]) -> dict[str, Any]:
    """Collective."""
    return dict(comm.allreduce(figures, lambda a, b: {name: max(a[name], b[name]) for name in a}))
