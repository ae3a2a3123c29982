"""An interpolation P, and the coarse matrix PᴴAP for whatever values A has.

Let L, D and O be A's strict lower triangle on this rank, its diagonal, and its entries on other ranks. With
H = (L + D/2)P, which the cycle needs anyway, this rank's share of PᴴAP is PᴴH + HᴴP + PᴴOP. So only half of A
is multiplied, and only the rows of P along a rank's border travel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.collective import together
from ..._base.runtime import Array, Comm
from ...blocks.halo import Halo
from .block_rows import BlockRows, added, adjoint, localised, product, selection, stacked


class Coarsened(NamedTuple):
    transfer: Transfer
    #: Its rows begin with the pattern of those of P.
    H: BlockRows
    #: This rank's of PᴴAP, with global columns.
    rows: BlockRows


class Transfer:
    """For matrices of one pattern. Methods are collective."""

    def __init__(self, comm: Comm, P: BlockRows, ranges: Array, around: Halo) -> None:
        """P has global columns, which the ranks own by these ranges. `around` is the halo of A."""
        self._comm, self.ranges = comm, ranges
        self.P, self.below = localised(comm, P, ranges)
        foreign = stacked(around.fetch_parts(P.take), P)
        own = np.arange(*ranges[comm.rank : comm.rank + 2])
        #: The global numbers of the columns of P, and then of those that only other ranks' rows have.
        self._numbers = np.r_[
            own, self.below.wanted, np.setdiff1d(foreign.column, np.r_[own, self.below.wanted])
        ]
        order = np.argsort(self._numbers, kind="stable")
        places = order[self._numbers.searchsorted(foreign.column, sorter=order)].astype(np.int32)
        self._foreign = foreign._replace(column=places, columns=len(self._numbers))
        #: These pay only where A changes, so they are kept from the second matrix on.
        self._restriction: BlockRows | None = None
        self._patterns: dict[str, BlockRows] = {}
        self._is_used = False

    def _product(
        self, name: str, A: BlockRows, B: BlockRows, most: float, diagonal: Array | None = None
    ) -> BlockRows:
        pattern, is_lower = self._patterns.get(name), diagonal is not None
        C = product(A, B, diagonal=diagonal, is_lower=is_lower, pattern=pattern, most=most)
        if self._is_used:
            self._patterns[name] = C._replace(value=np.zeros(0))
        return C

    def applied(self, A: BlockRows, diagonal: Array, most: float = np.inf) -> Coarsened:
        """Raises `TooDense` on all ranks if one's products have far more than the `most` values."""
        with together(self._comm):
            H = self._product("H", A, self.P, most, diagonal / 2)
            R, across = self._restriction or adjoint(self.P), None
            half = self._product("RH", R, H, most)
            if self._comm.size > 1:
                across = self._product(
                    "ROP", R, self._product("OP", A, self._foreign.padded(A.rows), most), most
                )
        self._restriction, self._is_used = R if self._is_used else None, True
        del R
        share = added(half, adjoint(half))
        return Coarsened(self, H, share if across is None else self._assembled(added(share, across)))

    def _assembled(self, share: BlockRows) -> BlockRows:
        """Each rank's rows of the sum of the shares."""
        below, numbers, total = self.below, self._numbers, int(self.ranges[-1])

        def theirs(span: slice) -> BlockRows:
            return share.between(below.own + span.start, below.own + span.stop).renumbered(numbers, total)

        received = stacked(below.collect_parts(theirs), share)
        numbers, places = np.unique(np.r_[numbers, received.column], return_inverse=True)
        mine, others = np.split(places.astype(np.int32), [len(self._numbers)])
        received = received._replace(column=others, columns=len(numbers))
        gathering = selection(below.sent_rows, below.own, share.height, share.value.dtype.type)
        own = share.between(0, below.own).renumbered(mine, len(numbers))
        return added(own, product(gathering, received)).renumbered(numbers, total)
