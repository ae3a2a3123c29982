"""The methods by name."""

from __future__ import annotations

from ..blocks.block import Iterate
from ..blocks.operators import BlockOperators
from ..options import Options
from .base import Method, Work
from .bcg import BCG, inverse_r
from .dubrulle import DubrulleBCG
from .lanczos import LanczosSolve
from .one_reduction import OneReductionBCG
from .pseudo_block import PseudoBlockCG


def start_method(
    options: Options, ops: BlockOperators, work: Work, X: Iterate, precise: bool, pseudo_block: bool
) -> Method:
    if pseudo_block:
        return PseudoBlockCG(ops, work, X)
    if options.method == "dr-bcg":
        return DubrulleBCG(ops, work, X, precise) if work.V is None else OneReductionBCG(ops, work, X)
    if options.method == "lanczos":
        return LanczosSolve(ops, work, X, options.memory_limit)
    return BCG(ops, work, X, (options.sigma or inverse_r) if options.method == "ol-bcg" else None)
