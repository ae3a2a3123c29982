"""Rows of a block that live on any rank, fetched as a row-major panel through a PetscSF."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.runtime import MPI, Array, Mat, PETSc


class Halo:
    def __init__(self, A: Mat, wanted: Array) -> None:
        """Collective. `wanted` holds the global rows that this rank will fetch."""
        ranges = np.asarray(A.getOwnershipRanges())
        owner = np.searchsorted(ranges, wanted, side="right") - 1
        # The panel that is sent holds only rows that someone wants, so learn those first.
        by_row = _star_forest(A, A.getLocalSize()[0], owner, wanted - ranges[owner])
        is_wanted = by_row.computeDegree() > 0
        position, remote = np.cumsum(is_wanted, dtype=np.int64) - 1, np.empty(len(wanted), np.int64)
        by_row.bcastBegin(MPI.INT64_T, position, remote, MPI.REPLACE)
        by_row.bcastEnd(MPI.INT64_T, position, remote, MPI.REPLACE)
        by_row.destroy()
        self.sent_rows = np.flatnonzero(is_wanted)
        self.foreign_rows = int(np.count_nonzero(owner != A.getComm().rank))
        self._sf = _star_forest(A, len(self.sent_rows), owner, remote)
        self._units: dict[int, Any] = {}

    def exchange(
        self, sent: Array, received: Array, job: Callable[..., None] | None = None, *its: Any
    ) -> None:
        """Collective. Fill `received` from every rank's `sent` (its `sent_rows`) while the `job` runs."""
        doubles = sent.shape[1] * sent.itemsize // 8
        if doubles not in self._units:
            self._units[doubles] = MPI.DOUBLE.Create_contiguous(doubles).Commit()
        self._sf.bcastBegin(self._units[doubles], sent, received, MPI.REPLACE)
        try:
            if job is not None:
                job(*its)
        finally:
            self._sf.bcastEnd(self._units[doubles], sent, received, MPI.REPLACE)

    def destroy(self) -> None:
        self._sf.destroy()
        while self._units:
            self._units.popitem()[1].Free()


def _star_forest(A: Mat, roots: int, owner: Array, index: Array) -> Any:
    sf = PETSc.SF().create(A.getComm())
    sf.setType("basic")
    sf.setGraph(roots, None, np.column_stack([owner, index]).astype(PETSc.IntType).ravel())
    sf.setUp()
    return sf
