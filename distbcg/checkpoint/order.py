"""The blocks of a snapshot have the solver's order of rows. In the file they have the user's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.runtime import Array
from .._base.snapshot import Snapshot
from ..analysis.reordering import Reordering
from ..blocks.block import Block
from ..io.state_file import Spread


def for_file(snapshot: Snapshot, numbering: Reordering, height: int) -> Any:
    """`height` counts this rank's rows in the user's order. Each block is moved only when its turn comes."""

    def rows(block: Block) -> Array:
        if not numbering:
            return block.array
        numbering.back(block.array, moved := np.empty((height, block.width), block.array.dtype))
        return moved

    return _mapped(snapshot, lambda v: Spread(v.width, partial(rows, v)) if isinstance(v, Block) else v)


def for_solver(saved: Snapshot, numbering: Reordering, height: int) -> Any:
    def fill(read: Callable[[Array], None], out: Array) -> None:
        read(rows := np.empty((height, out.shape[1]), out.dtype))
        numbering.forward(rows, out)

    return _mapped(saved, lambda v: partial(fill, v) if callable(v) else v) if numbering else saved


def _mapped(tree: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {key: _mapped(value, change) for key, value in tree.items()}
    return [_mapped(value, change) for value in tree] if isinstance(tree, list) else change(tree)
