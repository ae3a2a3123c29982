"""What the end of a group's solve shows about a singular A, and about the guess that A is one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.random import numbers
from .._base.runtime import MPI, Array
from ..blocks.block import Block
from .residual import LinearProblem
from .stopping import Stopping


class Findings(NamedTuple):
    #: Whether a body that was taken to float is grounded.
    is_refuted: bool = False
    #: In words, each column that has no solution.
    inconsistencies: tuple[str, ...] = ()


def findings(system: LinearProblem, stopping: Stopping, passed: Array) -> Findings:
    """Collective."""
    ops, floating = system.ops, system.ops.projector.floating
    if floating is None and not np.count_nonzero(stopping.is_inconsistent):
        return Findings()
    norms = np.where(passed, np.sqrt(np.abs(stopping.energy)) * system.scale, 0)
    is_refuted = floating is not None and floating.is_refuted_by_solution(system.X, norms)
    texts = []
    for j in np.flatnonzero(stopping.is_inconsistent):
        b = Block((system.B[:, j : j + 1] / system.scale[j]).astype(ops.dtype))
        allowed = (stopping.inconsistency * stopping.b_norm[j]) ** 2
        if floating is not None and ops.agree(bool(floating.squares(b)[0] > allowed / 2)):
            is_refuted |= floating.is_refuted_by_load(b, allowed)
            where = f"does not sum to zero on {floating.most_loaded(b)}"
        else:
            where = f"is not zero in row {_most_loaded_empty_row(system, b)}, which is empty in A"
        texts.append(f"column {system.columns[j]} of B has no solution: it {where} (counting from 0)")
    return Findings(floating is not None and ops.agree(is_refuted), tuple(texts))


def _most_loaded_empty_row(system: LinearProblem, b: Block) -> int:
    ops, empty = system.ops, system.ops.projector.dirichlet.empty
    loads = zip(np.abs(b.array[empty, 0]), -numbers(ops.matrix.numbers)[empty], strict=True)
    return -int(ops.comm.allreduce(max(loads, default=(0, 0)), MPI.MAX)[1])
