"""How a solve runs: its groups and batches, their layout, block or pseudo-block CG, and the reductions."""

from __future__ import annotations

from ..blocks import entries
from ..blocks.block import LEAST_ROW_MAJOR
from ..methods.base import Work
from ..options import Options
from ..setup.setup import Setup
from . import reduction_count

#: Groups advance together up to this many columns, which bounds the work space of a wide B.
BATCH_COLUMNS = 64
# Rows a rank, on average. With fewer, an iteration's fixed cost outweighs what block CG adds to it.
PSEUDO_BLOCK_ROWS = 5000


class ExecutionPlan:
    """It rests on global facts only, so all ranks agree."""

    def __init__(self, setup: Setup, options: Options, stages: list[range], begun: list[list[range]]) -> None:
        """Collective. The batches that an earlier job has `begun` stay, even if this one would differ."""
        self._setup, self._ops, self._options = setup, setup.ops, options
        self._rows = setup.ops.matrix.rows_by_rank
        self._has_fast_pc = setup.ops.pc.traits.cost == "product"
        #: The columns of each group of each batch.
        self.batches = [batch for stage in stages for batch in self._batches(stage)]
        if self.batches[: len(begun)] != begun:
            rest = range(begun[-1][-1].stop, stages[-1].stop)
            self.batches = begun + (self._batches(rest) if rest else [])
        self.width = max(batch[-1].stop - batch[0].start for batch in self.batches)
        self.block_size = max(len(batch[0]) for batch in self.batches)
        self.one_reduction = self._takes_one_reduction()
        self.allows_pseudo_block = options.block_size == "auto" and not options.keep_coefficients

    def is_row_major(self, batch: list[range]) -> bool:
        is_able = self._ops.allows_row_major and self._options.method == "dr-bcg"
        return is_able and len(batch) == 1 and len(batch[0]) >= LEAST_ROW_MAJOR

    def suits_pseudo_block(self, work: Work) -> bool:
        return work.row_major and not self.one_reduction and self._suits_pseudo_block(work.R.width)

    def prefer_block(self) -> None:
        """Pseudo-block CG has been slow, so later groups and solves start as block CG."""
        self._setup.prefers_block = True

    def _suits_pseudo_block(self, width: int) -> bool:
        fused = self._ops.pc.fused
        is_large = self._rows.mean() >= PSEUDO_BLOCK_ROWS and self._rows.min() > 1  # one row has no layout
        is_willing = fused is not None and fused.takes_pseudo_block(width) and not self._setup.prefers_block
        return bool(is_large and self._ops.allows_row_major and is_willing)

    def _takes_one_reduction(self) -> bool:
        if self._options.reductions != "auto":
            return self._options.reductions == 1
        # Multigrid would lose its fused passes, and NumPy's passes cost more than the overhead allows for.
        if self._options.method != "dr-bcg" or self._has_fast_pc or not self._ops.kernels.compiled:
            return False
        return reduction_count.pays(len(self._rows), int(self._rows.max()), self.block_size, self.width)

    def _batches(self, columns: range) -> list[list[range]]:
        size = self._group_size(len(columns))
        groups = [columns[first : first + size] for first in range(0, len(columns), size)]
        # A cycle serves one group, so little is gained by sharing, and less memory stays in the cache.
        count = 1 if self._has_fast_pc and len(groups[0]) >= 8 else max(1, BATCH_COLUMNS // len(groups[0]))
        return [groups[first : first + count] for first in range(0, len(groups), count)]

    def _group_size(self, m: int) -> int:
        room, asked = max(1, self._ops.dimension), self._options.block_size
        most = room if isinstance(asked, str) else min(room, asked)
        if self._options.keep_coefficients and m > most:
            raise ValueError(
                "keep_coefficients needs all columns in one Krylov space: at most n, or block_size"
            )
        if self._options.keep_coefficients or isinstance(asked, int):
            return most
        count = -(-m // min(self._best_size(m), room))
        size = -(-m // count)
        return min(-(-size // 4) * 4, room) if count > 1 else size  # whole tiles of the kernels

    def _best_size(self, m: int) -> int:
        """A block of p columns costs about 9p flops per entry and saves a power of p in iterations, so the
        best p grows with what else an entry costs: the product and the preconditioner.
        """
        ops, nonzeros = self._ops, entries.nonzeros(self._ops.A)
        if self._has_fast_pc and ops.kernels.compiled:
            # In pseudo-block CG a wider group costs nothing but memory. One more column is the probe's.
            if m > 32 and self._suits_pseudo_block(33):
                return 32
            # A block saves few cycles, so the width only has to repay the reading of the matrices.
            return 16 if nonzeros is not None and nonzeros <= 40 * ops.size else 32
        costly = nonzeros is None or nonzeros > 20 * ops.size or not ops.pc.traits.is_diagonal
        if not ops.kernels.compiled:
            return 32 if costly else 8
        return 48 if costly else 20
