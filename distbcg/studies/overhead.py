"""What every rank repeats, however few its rows. `scaling` runs this on one rank; it writes JSON to a file.

Arguments: the preconditioner, the block size, the columns, any options of PETSc, and the file.
"""

from __future__ import annotations

import importlib
import json
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

from .._base.random import fill_uniform
from ..gallery import poisson2d
from ..solver import BlockCG

# Its blocks push the interpreter out of the nearest caches, as those of a real rank do.
_EDGE = 70
_STEPS = 100


def measure(pc: str, size: int, columns: int) -> dict[str, float]:
    """The time outside the rows' work and the reductions: of the median step, and what a first solve adds."""
    A, marks = poisson2d(_EDGE, _EDGE), []
    fill_uniform(B := np.empty((_EDGE**2, columns), order="F"), A.getOwnershipRange())
    with BlockCG(A, pc=pc, block_size=size, stop="residual", max_it=_STEPS) as solver:
        profile, solver._pc_prefix = solver._profile, ""
        phases = profile.setup, profile.product, profile.pc, profile.dense, profile.reductions

        def mark() -> bool:
            marks.append(perf_counter() - sum([phase.seconds for phase in phases]))
            return False

        solver._asked_to_stop = mark  # asked once a step, and once at the end of a batch
        steps = solver.solve(B).iterations + 1
        whole = profile.solve.seconds - sum(phase.seconds for phase in phases)
    A.destroy()
    step = min(float(np.median(np.diff(marks))) if len(marks) > 1 else np.inf, whole / steps)
    return {"serial_seconds": step, "start_seconds": max(0.0, whole - steps * step)}


if __name__ == "__main__":
    name, block_size, width, *petsc_words, path = sys.argv[1:]
    importlib.import_module("petsc4py").init(["distbcg", *petsc_words, "-options_left", "0"])
    Path(path).write_text(json.dumps(measure(name, int(block_size), int(width))))
