"""The default stop against a refined direct solve, on every real matrix of the test data.

Usage: DISTBCG_DATA=... python benchmarks/false_convergence.py [MATRIX ...]

Prints the table of docs/accuracy.md. The exit status is 1 after a false "converged".
"""

from __future__ import annotations

import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from truth import SMALL, Truth, matrix

import distbcg

PCS = (None, "jacobi", "icc")
TOLERANCES = (1e-2, 1e-5, 1e-8, 1e-17)
MAX_IT = 20_000


class Outcome(NamedTuple):
    name: str
    rtol: float
    reason: distbcg.Reason
    false: bool  # a column is called converged and is not
    outside: bool  # a column's error is outside its bounds, and no warning said so
    excess: float  # iterations over the first at which the true error passes, relative


def one_solve(name: str, truth: Truth, pc: str | None, rtol: float) -> Outcome:
    wanted, passed = rtol * truth.norm, []

    def monitor(progress: distbcg.Progress) -> None:
        if not passed and (progress.lower <= wanted).all():  # else the error cannot pass, so save the work
            E = (truth.X - progress.X.getDenseArray()).astype(float)
            if ((E * (matrix(name) @ E)).sum(axis=0) <= wanted**2).all():
                passed.append(progress.iteration)

    result = distbcg.solve(
        matrix(name), truth.B.astype(float), pc=pc, rtol=rtol, max_it=MAX_IT, monitor=monitor
    )
    error = truth.error(result.X.getDenseArray())
    result.X.destroy()
    claimed = np.array([reason is distbcg.Reason.CONVERGED for reason in result.column_reasons])
    inside = (result.lower <= error * (1 + 1e-6)) & (error <= result.upper * (1 + 1e-6))
    spent = result.iterations + result.statistics.check_iterations
    excess = spent / max(passed[0], 1) - 1 if result.converged and passed else np.nan
    false, outside = (claimed & (error > wanted)).any(), not inside.all() and not result.warnings
    return Outcome(name, rtol, result.reason, bool(false), outside, excess)


def row(label: str, outcomes: list[Outcome]) -> str:
    reasons = [outcome.reason.name for outcome in outcomes]
    counts = [reasons.count(name) for name in ("CONVERGED", "ATTAINABLE_ACCURACY", "ITERATION_LIMIT")]
    faults = [sum(o.false for o in outcomes), sum(o.outside for o in outcomes)]
    excess = [
        [o.excess for o in outcomes if o.rtol == rtol and not np.isnan(o.excess)] for rtol in TOLERANCES[:3]
    ]
    medians = [f"{np.median(values):.0%}" if values else "" for values in excess]
    return "| " + " | ".join(map(str, [label, len(outcomes), *counts, *faults, *medians])) + " |"


def main() -> int:
    print(
        "| matrix | solves | converged | attainable accuracy | iteration limit | false | outside the bounds ",
        end="",
    )
    print("| extra at 1e-2 | at 1e-5 | at 1e-8 |\n" + "| --- " * 10 + "|")
    outcomes: list[Outcome] = []
    for name in sys.argv[1:] or [*SMALL, "s3rmt3m3", "bcsstk18"]:
        A = matrix(name)
        for seed, (m, times_a) in enumerate(itertools.product((1, 8), (False, True))):
            B = np.random.default_rng(seed).standard_normal((A.shape[0], m))
            truth = Truth(A, A @ B if times_a else B)
            outcomes += [one_solve(name, truth, pc, rtol) for pc in PCS for rtol in TOLERANCES]
        print(row(name, [outcome for outcome in outcomes if outcome.name == name]), flush=True)
    print(row("all", outcomes))
    return int(any(outcome.false for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
