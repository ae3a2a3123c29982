"""What stands for b on the finest level of the compiled cycle, which reads the blocks itself."""

from __future__ import annotations

from typing import NamedTuple

from ..._base.runtime import Array


class BlockRhs(NamedTuple):
    """b = s·W·unit. Then Z = s·x/unit, and if wanted gram = WᴴZ.

    With `step`, which is Π, Φ and the norms of `update_gram`, W −= ZΠ comes first, and Z stays in x.
    """

    W: Array
    Z: Array
    unit: Array
    gram: Array | None = None
    step: tuple[Array | None, ...] = (None,) * 3


class PseudoBlockRhs(NamedTuple):
    """For pseudo-block CG: b = s·W·unit, or with T, s·W after W ← W·unit − T·step.

    x stays in its panel. `sums` receives the diagonals of bᴴx and WᴴW.
    """

    W: Array
    T: Array | None
    unit: Array
    step: Array | None
    sums: Array
