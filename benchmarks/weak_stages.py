"""Memory and messages in each stage of a weak study under multigrid: from files, and through the plug-in.

Usage: python benchmarks/weak_stages.py [--ranks 1 8 27 64]

It only counts, so the ranks may share cores. Figures are the largest of any rank; see docs/scaling.md.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

import distbcg
from distbcg._base import stages
from distbcg._base.runtime import MPI, PETSc
from distbcg.studies import traffic

MPIEXEC = Path(__file__).resolve().parent.parent / "scripts" / "mpiexec"
#: The edge of a rank's share of the cube.
EDGES = {"poisson3d": 20, "elasticity3d": 10}
# This process must not start MPI itself.
_WRITE = """
import distbcg.io.save
distbcg.io.save.save_system("A.petsc", distbcg.gallery.{0}({1}, {1}, {1}), None)
"""


def host(counters: str, name: str, edge: str, path: str) -> None:
    """A program that solves once, changes its coefficients and solves again."""
    recorder, found = traffic.Recorder(counters), {}
    distbcg.register()
    with stages.stage("reading"):
        A = getattr(distbcg.gallery, name)(*[int(edge)] * 3)
    ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
    ksp.setOperators(A)
    ksp.setType("distbcg")
    ksp.getPC().setType("distbcg")
    ksp.setTolerances(1e-8)
    b.setRandom()
    for step in ("first solve", "refresh"):
        with stages.stage("solve"):
            ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0
        found[step] = ksp.getIterationNumber(), recorder.largest(MPI.COMM_WORLD)
        x.setArray(1 + 0.2 * np.random.default_rng(0).random(x.getLocalSize()))
        A.setDiagonal(A.getDiagonal() * x)
    if MPI.COMM_WORLD.rank == 0:
        Path(path).write_text(json.dumps(found))


def launched(ranks: int, folder: str, *words: str) -> dict:
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *words, "found.json"]
    subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True, timeout=1200)
    return json.loads(Path(folder, "found.json").read_text())


def from_files(ranks: int, name: str, edge: int, folder: str, counters: str) -> tuple[int, dict]:
    subprocess.run([sys.executable, "-c", _WRITE.format(name, edge)], cwd=folder, check=True)
    points = np.argwhere(np.ones((edge,) * 3)).astype(float)
    np.save(Path(folder, "points.npy"), points)
    np.save(
        Path(folder, "B.npy"), np.random.default_rng(0).random((len(points) * (1 + 2 * (name[0] == "e")), 8))
    )
    flags = "--rhs B.npy --pc amg --out X.npy" + " --coordinates points.npy" * (name == "elasticity3d")
    report = launched(
        ranks, folder, "-m", "distbcg.cli.recorded", counters, "solve", "A.petsc", *flags.split(), "--report"
    )
    return report["iterations"], report["stages"]


def show(label: str, ranks: int, iterations: int, figures: dict) -> None:
    for stage in stages.STAGES:
        if peak := figures[f"{stage}_peak_memory_bytes"]:
            sizes = [f"{size / 2**20:.0f}" for size in (figures["start_peak_memory_bytes"], peak)]
            counts = [f"{figures[f'{stage}_{name}']:,}" for name in traffic.COUNTS]
            print(
                f"| {' | '.join([label, str(ranks), str(iterations), stage, *sizes, *counts])} |", flush=True
            )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 8, 27, 64])
    counts = parser.parse_args().ranks
    counters = traffic.library() or sys.exit("the counters cannot be compiled")
    print(f"| run | ranks | iterations | stage | MiB at the start | peak | {' | '.join(traffic.COUNTS)} |")
    for ranks, name in product(counts, EDGES):
        edge = round(EDGES[name] * ranks ** (1 / 3))
        with tempfile.TemporaryDirectory() as folder:
            show(f"{name}, files", ranks, *from_files(ranks, name, edge, folder, counters))
            words = str(Path(__file__).resolve()), "--host", counters, name, str(edge)
            for step, found in launched(ranks, folder, *words).items():
                show(f"{name}, plug-in, {step}", ranks, *found)


if sys.argv[1:2] == ["--host"]:
    host(*sys.argv[2:])
else:
    main()
