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
from ..intake.operands import Operands
from ..iteration.driver import Driver, Hooks

# Its blocks push the interpreter out of the nearest caches, as those of a real rank do.
_EDGE = 70
_STEPS = 100


def measure(pc: str, size: int, columns: int) -> dict[str, float]:
    """The time outside the rows' work and the reductions: of the median step, and what a first solve adds.

    The whole set-up of so small a problem counts too.
    """
    A, marks = poisson2d(_EDGE, _EDGE), []
    fill_uniform(B := np.empty((_EDGE**2, columns), order="F"), A.getOwnershipRange())

    def outside_phases(seconds: float) -> float:
        profile = driver.cache.profile
        phases = profile.setup, profile.product, profile.pc, profile.dense, profile.reductions
        return seconds - sum([phase.seconds for phase in phases])

    def mark() -> bool:
        marks.append(outside_phases(perf_counter()))
        return False

    given = {"pc": pc, "block_size": size, "stop": "residual", "max_it": _STEPS}
    with Driver(A, given, Hooks("", asked_to_stop=mark)) as driver:
        steps = driver.solve(Operands(A, B, None, None)).iterations + 1
        whole = outside_phases(driver.cache.profile.solve.seconds)
        setup = driver.cache.profile.setup.seconds
    A.destroy()
    step = min(float(np.median(np.diff(marks))) if len(marks) > 1 else np.inf, whole / steps)
    return {"serial_seconds": step, "start_seconds": max(0.0, whole - steps * step), "setup_seconds": setup}


if __name__ == "__main__":
    name, block_size, width, *petsc_words, path = sys.argv[1:]
    importlib.import_module("petsc4py").init(["distbcg", *petsc_words, "-options_left", "0"])
    Path(path).write_text(json.dumps(measure(name, int(block_size), int(width))))
