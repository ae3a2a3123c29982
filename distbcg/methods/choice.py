"""The methods by name."""

from __future__ import annotations

from ..blocks.block import Iterate
from ..blocks.space import Space
from ..options import Options
from .base import Method, Work
from .bcg import BCG, inverse_r
from .dubrulle import DubrulleBCG
from .lanczos import LanczosSolve
from .one_reduction import OneReductionBCG
from .side_by_side import SideBySideCG


def start_method(
    options: Options, space: Space, work: Work, X: Iterate, precise: bool, apart: bool
) -> Method:
    if apart:
        return SideBySideCG(space, work, X)
    if options.method == "dr-bcg":
        return DubrulleBCG(space, work, X, precise) if work.V is None else OneReductionBCG(space, work, X)
    if options.method == "lanczos":
        return LanczosSolve(space, work, X, options.memory_limit)
    return BCG(space, work, X, (options.sigma or inverse_r) if options.method == "ol-bcg" else None)
