"""The multigrid for A, and what of it serves again when A has new values.

| the new values are                  | it                                                    |
| the old ones times a number         | rescales the cycle                                    |
| near those that the cycle is for    | keeps the cycle                                       |
| others on the same pattern          | refreshes: new coarse matrices from the kept transfers |
| on another pattern                  | builds all anew                                       |

The second and the third end when their `RebuildRule` says so, and need its counts from an earlier solve.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.collective import everywhere
from .._base.memory import release_freed
from .._base.runtime import Array
from .._base.stages import stage
from ..analysis.analyze import Analysis
from ..analysis.pmat import definite_rows
from ..blocks import entries
from ..blocks.digest import digest
from ..preconditioners.multigrid import costs
from ..preconditioners.multigrid.aggregation import Grid
from ..preconditioners.multigrid.block_rows import BlockRows, in_blocks, scalar_rows
from ..preconditioners.multigrid.coarsening import Coarsening, read_settings
from ..preconditioners.multigrid.cycle import Multigrid
from ..preconditioners.multigrid.galerkin import Coarsened, Transfer
from ..preconditioners.multigrid.levels import Hierarchy, build_hierarchy
from ..preconditioners.multigrid.scalar_models import interpolated_constant
from .changes import common_factor, is_dominant, row_changes
from .rebuild_rule import BackOff, RebuildRule

# The share of a row by which it may change under a kept cycle, until that has once been slow.
_NEAR = 0.02
_LARGE = 2e6  # entries on a rank


class MultigridCache:
    """Methods are collective unless they say not."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Not collective."""
        #: Stays the same object as long as the smallest eigenvalue of M⁻¹A provably does not fall.
        self.epoch = object()
        #: Of the last A, as long as its owner keeps it.
        self.analysis: Analysis | None = None
        #: Whether the last update has kept something on request.
        self.was_told_to_keep = False
        self.sizes: list[list[int]] = []
        self.cycles: dict[str, Multigrid] = {}
        self._transfers: list[Transfer] = []
        self._unused: Hierarchy | None = None
        self._of_transfers, self._of_cycles, self._near = RebuildRule(), RebuildRule(), _NEAR
        self._back_off = BackOff()
        self._pattern: Any = None
        #: Of the last A; and the values that the cycles are for.
        self._rows = scalar_rows((np.zeros(1), np.zeros(0), np.zeros(0)), 0)
        self._diagonal: Array | None = None
        self._values = self._rows.value
        self._maker, self._makers, self._columns = "", [""], 0

    @property
    def fits_a(self) -> bool:
        """Whether the cycles are for the last A."""
        return self._of_cycles.is_fresh

    @property
    def is_fresh(self) -> bool:
        """Whether the transfers are, too."""
        return self.fits_a and self._of_transfers.is_fresh

    @stage("setup")
    def update(self, analysis: Analysis, prefix: str, reuse: str, columns: int) -> bool:
        """For solves of so many columns. False if they are bound to fail, and there is no cycle."""
        matrix, projector = analysis.matrix, analysis.projector
        if (rows := _finest(analysis)) is None:
            return False
        A, self._comm, self._kernels = matrix.A, matrix.comm, matrix.kernels
        self._prefix, self._settings = prefix, read_settings(matrix, prefix)
        arrays = rows.start, rows.column, projector.dirichlet.eliminated, projector.found.anchors
        pattern = (
            digest(*arrays),
            matrix.comm,
            self._settings,
            matrix.kernels.name,
            matrix.node_size,
            matrix.has_modes,
            None if matrix.given_modes is None else digest(matrix.given_modes),
        )
        is_same = everywhere(self._comm, reuse != "none" and pattern == self._pattern)
        before = self._rows.value, self._diagonal
        self._pattern = None  # in case what follows fails
        self.analysis, self._rows, self._ranges = analysis, rows, np.asarray(A.getOwnershipRanges())
        self._diagonal = matrix.diagonal if matrix.entries_match else None
        self.was_told_to_keep = reuse in ("interpolation", "preconditioner")
        if not (is_same and self._rescales(before[0])):
            self._columns = 0
            if is_same and self._keeps_cycles(reuse, columns):
                self.epoch = self.epoch if self._has_risen(*before) else object()
                self._of_cycles.next_step()
            elif is_same:
                self._refresh_or_build(columns)
            else:
                self._build(columns)
        self._pattern = pattern
        return True

    def _rescales(self, before: Array) -> bool:
        factor, is_exact = common_factor(self._comm, self._values, self._rows.value)
        if factor is None:
            return False
        if not (is_exact and before is self._values):
            self.epoch = object()
        if not self.fits_a:
            self._of_cycles = RebuildRule()
        self._values, self._unused = self._rows.value, None
        for cycle in self.cycles.values():
            cycle.rescale(factor)
        return True

    def _keeps_cycles(self, reuse: str, columns: int) -> bool:
        rule, rows = self._of_cycles, self._rows
        if reuse != "auto" or not rule.has_counts or rule.is_due(costs.of_refresh(columns)):
            return reuse == "preconditioner"
        return row_changes(self._comm, rows.start, self._values, rows.value, self._near) is not None

    def _has_risen(self, values: Array, diagonal: Array | None) -> bool:
        """Whether A is provably no smaller than the one before. Eliminated rows do not count."""
        assert self.analysis is not None
        if (
            diagonal is None
            or self._diagonal is None
            or not everywhere(self._comm, (self._diagonal >= diagonal).all())
        ):
            return False
        sums = row_changes(self._comm, self._rows.start, values, self._rows.value, 1e30)
        if sums is not None:
            sums[self.analysis.projector.dirichlet.eliminated] = 0
        return sums is not None and is_dominant(self._comm, sums, self._diagonal - diagonal)

    def let_go(self, analysis: Analysis) -> None:
        """Not collective. Its owner is about to destroy it."""
        if self.analysis is analysis:
            self.analysis = None

    @stage("setup")
    def renew(self, columns: int, is_wholly: bool) -> None:
        """Make the cycles fit the last A. If they do, or `is_wholly`, build anew. Needs the `analysis`."""
        if self.fits_a or is_wholly:
            self._back_off.note(self._of_transfers.steps)
            self._build(columns)
        else:
            self._near /= 10
            self._refresh_or_build(columns)

    def _refresh_or_build(self, columns: int) -> None:
        rule = self._of_transfers
        if not self.was_told_to_keep:
            if is_due := rule.is_due(costs.of_build(self._maker, columns) - costs.of_refresh(columns)):
                self._back_off.note(rule.steps)
            if not self._back_off.allows() or is_due or not rule.has_counts:
                return self._build(columns)
        rule.next_step()
        self._drop_cycles()
        self._unused = self._refreshed()

    def _drop_cycles(self) -> None:
        self.epoch, self.cycles, self._unused = object(), {}, None
        self._of_cycles, self._values = RebuildRule(), self._rows.value

    def _build(self, columns: int) -> None:
        assert self.analysis is not None
        self._drop_cycles()
        self._maker, self._of_transfers, self._transfers = self._best_maker(columns), RebuildRule(), []
        begin = partial(
            Coarsening, self.analysis, self._rows, self._maker, self._settings.most_levels, self._prefix
        )
        self._block_size = (coarsening := begin()).block_size
        hierarchy = self._hierarchy(coarsening.next)
        if coarsening.is_scaled and hierarchy.transfers:
            (coarsening := begin()).guess = interpolated_constant(hierarchy.transfers)
            hierarchy = self._hierarchy(coarsening.next)
        self._unused, self._makers = hierarchy, coarsening.makers
        self._transfers, self.sizes = hierarchy.transfers, hierarchy.sizes

    def _best_maker(self, columns: int) -> str:
        assert self.analysis is not None
        per_digit = self._of_transfers.per_digit if self._columns and self._maker == "sa" else None
        return self._settings.maker or costs.fastest_maker(
            self.analysis, columns, self._columns, per_digit or 0
        )

    def _hierarchy(self, coarsen: Callable[[Grid, int], Coarsened | None]) -> Hierarchy:
        rows, size = self._rows._replace(value=self._values), self._block_size
        return build_hierarchy(self._comm, in_blocks(rows, size), self._ranges // size, coarsen)

    def _refreshed(self) -> Hierarchy:
        transfers = iter(self._transfers)

        def coarsen(grid: Grid, size: int) -> Coarsened | None:
            return transfer.applied(grid.A, grid.diagonal) if (transfer := next(transfers, None)) else None

        return self._hierarchy(coarsen)

    @stage("setup")
    def cycle(self, precision: str) -> Multigrid:
        if precision not in self.cycles:
            hierarchy, self._unused = self._unused or self._refreshed(), None
            self._release_freed()
            self.cycles[precision] = Multigrid(self._comm, hierarchy, self._makers, self._kernels, precision)
            del hierarchy
            self._release_freed()
        return self.cycles[precision]

    def _release_freed(self) -> None:
        """A small set-up or a refresh would only have to fetch the same pages again."""
        if self.is_fresh and (self._maker != "sa" or len(self._values) > _LARGE):
            release_freed()

    def note(self, iterations: int, digits: float, columns: int) -> None:
        """Not collective. A solve has converged."""
        self._of_cycles.note(iterations, digits)
        if self.fits_a:
            self._of_transfers.note(iterations, digits)
        if self.analysis is not None:
            self._columns += costs.weight(self.analysis.matrix.A, columns)

    def is_due(self, columns: int) -> bool:
        """Whether `renew` pays before a solve of so many columns. Needs the `analysis`."""
        if not self.fits_a:
            return self._of_cycles.is_due(costs.of_refresh(columns))
        if not self.is_fresh:
            return self._of_transfers.is_due(costs.of_build(self._maker, columns))
        return self._maker == "sa" != self._best_maker(columns)

    def patience(self, digits: float, columns: int) -> int:
        """Not collective. The iterations after which `renew` pays in the middle of a solve."""
        if not self.fits_a:
            return self._of_cycles.expected(digits) + round(costs.of_refresh(columns))
        return self._of_transfers.expected(digits) + round(costs.of_build(self._maker, columns))


def _finest(analysis: Analysis) -> BlockRows | None:
    """This rank's rows of a definite matrix near A, with global columns. None if a solve is bound to fail."""
    matrix, size = analysis.matrix, analysis.matrix.A.getSize()[1]
    csr: tuple[Array, Array, Array]
    if not matrix.entries_match and matrix.A.getType() in entries.AIJ and matrix.sign > 0:
        csr = entries.stored_csr(matrix.A)
    elif not matrix.is_readable:
        raise ValueError(
            f'pc="amg" needs the entries of A, which a Mat of type {matrix.A.getType()!r} does not show: '
            "pass a PC of type distbcg.AMG that is built from an assembled matrix"
        )
    elif analysis.failure is not None:
        return None
    else:
        csr = definite_rows(matrix, analysis.projector)
    return scalar_rows(csr, size)
