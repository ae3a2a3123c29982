"""The default stop on harsh matrices under every kind of preconditioner, against exact truth.

Usage: python benchmarks/trust_campaign.py [--matrices N] [--first K] [--pc NAME ...]
                                           [--bilinear | --large | --networks | --sequences]

Under mpiexec the ranks share out the matrices, or with --together solve each as one. It lists each solve
that went wrong or did not converge, then prints the table of docs/reliability.md.
The exit status is 1 if the stop has failed.
"""

from __future__ import annotations

import argparse
import sys
from itertools import chain
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import form_campaign
from campaign import PCS, LargeTrial, MisjudgedTrial, Outcome, SequenceTrial, Trial
from support import MPI, WORLD

COLUMNS = {
    "solves": lambda o: True,
    "converged": lambda o: o.reason == "CONVERGED",
    "false": lambda o: o.false,
    "outside the bounds, warned": lambda o: o.outside and o.warned,
    "not warned": lambda o: o.outside and not o.warned,
    "worse than the guess": lambda o: o.worse,
    "gave up where KSPCG passes": lambda o: o.gave_up,
}


def row(label: str, outcomes: list[Outcome]) -> str:
    counts = [sum(map(test, outcomes)) for test in COLUMNS.values()]
    median = int(np.median([outcome.iterations for outcome in outcomes]))
    return "| " + " | ".join(map(str, [label, *counts, median])) + " |"


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--matrices", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--pc", nargs="+")
    parser.add_argument("--bilinear", action="store_true")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--networks", action="store_true")
    parser.add_argument("--sequences", action="store_true")
    parser.add_argument("--together", action="store_true")
    args = parser.parse_args()
    kind, pcs = (form_campaign.FormTrial, form_campaign.PCS) if args.bilinear else (Trial, PCS)
    if args.large:
        kind, pcs = LargeTrial, ["amg"]
    if args.networks:
        kind = MisjudgedTrial
    if args.sequences:
        kind, pcs = SequenceTrial, SequenceTrial.VARIANTS
    numbers, outcomes = np.arange(args.first, args.first + args.matrices), []
    for number in numbers if args.together else np.array_split(numbers, WORLD.size)[WORLD.rank]:
        trial = kind(int(number), WORLD if args.together else MPI.COMM_SELF)
        runs = map(trial.run, args.pc or pcs)
        for outcome in chain.from_iterable(runs) if args.sequences else runs:
            outcomes.append(outcome)
            faults = [name for name in ("false", "outside", "gave_up", "worse") if getattr(outcome, name)]
            if (faults or outcome.reason != "CONVERGED") and not (args.together and WORLD.rank):
                print(*faults, *outcome[:5], sep="; ", flush=True)
    if not args.together:
        outcomes = WORLD.allreduce(outcomes)
    if WORLD.rank == 0:
        print("| | " + " | ".join(COLUMNS) + " | median iterations |\n" + "| --- " * (len(COLUMNS) + 2) + "|")
        for field in ("family", "pc"):
            for name in dict.fromkeys(getattr(outcome, field) for outcome in outcomes):
                print(row(name, [outcome for outcome in outcomes if getattr(outcome, field) == name]))
        print(row("all", outcomes))
        if ran := [o.statistics for o in outcomes if o.statistics]:
            pseudo_block = sum("side by side" in each.pc_application for each in ran)
            print(
                f"pseudo-block CG: {pseudo_block}, reordered: {sum(e.numbering != 'as given' for e in ran)}"
            )
    broken = any(o.false or o.worse or (o.outside and not o.warned) for o in outcomes)
    return int(broken or sum(o.gave_up for o in outcomes) >= len(outcomes) / 100)


if __name__ == "__main__":
    sys.exit(main())
