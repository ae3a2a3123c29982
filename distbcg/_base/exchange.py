"""Messages to ranks that do not expect them, at a cost that does not grow with the number of ranks."""

from __future__ import annotations

from typing import TypeVar

from . import capi
from .runtime import MPI, Comm

T = TypeVar("T")


def sparse_exchange(comm: Comm, outgoing: dict[int, T]) -> dict[int, T]:
    """Collective. What the ranks have for this one, in their order.

    A rank joins a non-blocking barrier once its messages have been received: the NBX of Hoefler and others.
    """
    incoming = {rank: part for rank, part in outgoing.items() if rank == comm.rank}
    if comm.size == 1:
        return incoming
    tag, status, barrier = capi.new_tag(comm), MPI.Status(), None
    sends = [comm.issend(part, rank, tag) for rank, part in outgoing.items() if rank != comm.rank]
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            incoming[status.source] = comm.recv(source=status.source, tag=tag)
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    return dict(sorted(incoming.items()))
