"""BᴴA⁻¹B for hundreds of electrodes, to eight digits, beside KSPCG with BoomerAMG and a direct solver.

Usage: python benchmarks/transfer_matrix.py [PROBLEM ...] [--electrodes M] [--rounds R] [--alone]

The rivals are those of `distbcg bench`, and are not charged for the product with Bᴴ. With --alone only
`bilinear` runs, for its memory. Prints a table of docs/performance.md.
"""

from __future__ import annotations

import argparse
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import distbcg
from distbcg._base.runtime import MPI, Mat
from distbcg.gallery.names import gallery_shape
from distbcg.studies import bench, contenders, machine

WORLD = MPI.COMM_WORLD
RULES = contenders.Rules("auto", 1e-8, 10_000, "auto", sample=4)


def ours(A: Mat, m: int) -> tuple[float, float, distbcg.BilinearResult]:
    """Seconds, and MiB over all ranks beyond A."""
    B = distbcg.gallery.electrodes(A, m, sparse=True)
    resident, began = machine.reset_peak_memory() or 0, time.perf_counter()
    F = distbcg.bilinear(A, B)
    seconds = time.perf_counter() - began
    B.destroy()
    if not F.converged:
        raise SystemExit(F.reason)
    return seconds, WORLD.allreduce(machine.peak_memory() - resident) / 2**20, F


def rival(name: str, A: Mat, m: int) -> dict:
    B = distbcg.gallery.electrodes(A, m)
    entry = bench.compare([name], A, B, RULES, 1, lambda: None)[name]
    B.destroy()
    return entry


def row(word: str, m: int, rounds: int, alone: bool) -> str:
    name, shape = gallery_shape(word) or sys.exit(f"{word} is not in the gallery")
    A, measured = getattr(distbcg.gallery, name)(*shape), []
    for _ in range(rounds):
        seconds, memory, F = ours(A, m)
        multigrid = np.nan if alone else rival("boomeramg", A, m)["seconds"]
        measured.append([seconds, memory, multigrid, multigrid / seconds])
    cells = [word, A.getSize()[0], "kept" if F.kept else "not kept", F.iterations]
    cells += "{:.1f} {:.0f} {:.0f} {:.1f}".format(*np.median(measured, axis=0)).split()[: 2 if alone else 4]
    if not alone:
        direct = rival("cholesky", A, m)
        cells += [
            f"{direct['seconds']:.1f} ({direct['setup_seconds']:.1f})",
            direct["peak_memory_bytes"] >> 20,
        ]
    A.destroy()
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=["head:56", "ground:60"])
    parser.add_argument("--electrodes", type=int, default=512)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--alone", action="store_true")
    args = parser.parse_args()
    titles = ["problem", "rows", "residuals", "iterations", "seconds", "MiB"]
    titles += [] if args.alone else ["KSPCG", "speed-up", "direct (its factor)", "MiB"]
    say = print if WORLD.rank == 0 else lambda *_, **__: None
    say("| " + " | ".join(titles) + " |\n" + "| --- " * len(titles) + "|")
    with threadpool_limits(1):
        for word in args.problems:
            say(row(word, args.electrodes, args.rounds, args.alone), flush=True)


if __name__ == "__main__":
    main()
