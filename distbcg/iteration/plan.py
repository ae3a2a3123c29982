"""Which columns share a Krylov space, and which groups advance together."""

from __future__ import annotations

import numpy as np

from ..blocks import entries, pseudo_block_directions
from ..blocks.operators import BlockOperators
from ..options import Options

#: Groups advance together up to this many columns, which bounds the work space of a wide B.
BATCH_COLUMNS = 64


def automatic_size(ops: BlockOperators, m: int) -> int:
    """The most columns worth coupling. It depends on global facts only, so all ranks agree.

    Coupling p columns costs about 9p flops per entry and saves a power of p in iterations, so the best p
    grows with what else an entry costs: the product and the preconditioner.
    """
    nonzeros = entries.nonzeros(ops.A)
    if ops.pc.is_fast and ops.kernels.compiled:
        # Side by side, a wider group costs nothing but memory. One more lane is the probe's.
        if m > 32 and pseudo_block_directions.fit(ops, 33):
            return 32
        # Coupling saves few cycles, so the width only has to repay the reading of the matrices.
        return 16 if nonzeros is not None and nonzeros <= 40 * ops.size else 32
    costly = nonzeros is None or nonzeros > 20 * ops.size or not ops.pc.is_diagonal
    if not ops.kernels.compiled:
        return 32 if costly else 8
    return 48 if costly else 20


def make_groups(ops: BlockOperators, options: Options, columns: range) -> list[range]:
    m, room = len(columns), max(1, ops.dimension)
    if options.keep_coefficients:
        if m > (room if isinstance(options.block_size, str) else min(room, options.block_size)):
            raise ValueError(
                "keep_coefficients needs all columns in one Krylov space: at most n, or block_size"
            )
        return [columns]
    if isinstance(options.block_size, int):
        size = min(options.block_size, room)
    else:
        count = -(-m // min(automatic_size(ops, m), room))
        size = -(-m // count)
        if count > 1:  # whole tiles of the kernels
            size = min(int(np.ceil(size / 4)) * 4, room)
    return [columns[first : first + size] for first in range(0, m, size)]


def make_batches(ops: BlockOperators, groups: list[range]) -> list[list[range]]:
    # A cycle serves one group, so little is gained by sharing, and less memory stays in the cache.
    is_alone = ops.pc.is_fast and len(groups[0]) >= 8
    count = 1 if is_alone else max(1, BATCH_COLUMNS // len(groups[0]))
    return [groups[first : first + count] for first in range(0, len(groups), count)]


def make_plan(
    ops: BlockOperators, options: Options, stages: list[range], begun: list[list[range]]
) -> list[list[range]]:
    """The batches. Those that an earlier job has `begun` stay, even if this one would split otherwise."""
    plan = [batch for stage in stages for batch in make_batches(ops, make_groups(ops, options, stage))]
    if plan[: len(begun)] == begun:
        return plan
    rest = range(begun[-1][-1].stop, stages[-1].stop)
    return begun + make_plan(ops, options, [rest] if rest else [], [])
