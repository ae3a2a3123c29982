"""Time and memory of `load_matrix` on Matrix Market, beside SciPy's `mmread` plus PETSc's assembly.

    python benchmarks/load_speed.py [--entries 10000000] [--repeats 3] [--symmetric]

Each load runs in a new process, on one rank, and the best of the repeats counts. The file is loaded at a
quarter, half and all of the size: time and memory are linear if the figures per entry stay level or fall.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

BANDS = (0, 1, 2, 100, 1000)


def write(path: str, entries: int, symmetric: bool) -> None:
    """A banded symmetric matrix with full-length digits, and about `entries` lines."""
    n = entries // (len(BANDS) if symmetric else 2 * len(BANDS) - 1) + BANDS[-1]
    random = np.random.default_rng(0)
    lower = sp.diags([random.normal(size=n - band) for band in BANDS], [-band for band in BANDS])
    scipy.io.mmwrite(path, (lower + lower.T).tocsc(), symmetry="symmetric" if symmetric else "general")


def measure(loader: str, path: str) -> dict[str, float]:
    from petsc4py import PETSc

    from distbcg.io import load_matrix

    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    wall, cpu = time.perf_counter(), time.process_time()
    if loader == "distbcg":
        A = load_matrix(path)
    else:
        csr = scipy.io.mmread(path).tocsr()
        A = PETSc.Mat().createAIJ(csr.shape, csr=(csr.indptr, csr.indices, csr.data))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    norm = A.norm()
    A.destroy()
    return {"wall": wall, "cpu": cpu, "bytes": peak * (1 if sys.platform == "darwin" else 1024), "norm": norm}


def child(*words: object) -> str:
    # The file is written by a child too, since a process inherits its parent's peak memory.
    command = [sys.executable, __file__, *map(str, words)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def compare(path: Path, repeats: int) -> None:
    lines = scipy.io.mminfo(path)[2]
    runs: dict[str, list[dict[str, float]]] = {"scipy": [], "distbcg": []}
    for _ in range(repeats):
        for loader, results in runs.items():
            results.append(json.loads(child("--measure", loader, path)))
    best = {
        name: {key: min(run[key] for run in results) for key in results[0]} for name, results in runs.items()
    }
    if not np.isclose(best["scipy"]["norm"], best["distbcg"]["norm"], rtol=1e-12):
        sys.exit("the two loaders disagree about the matrix")
    for loader, run in best.items():
        print(
            f"{lines:>10} {loader:>8} {run['wall']:8.2f} {run['cpu']:8.2f} {1e9 * run['wall'] / lines:9.0f} "
            f"{run['bytes'] / lines:12.0f} {run['wall'] / best['scipy']['wall']:11.2f} "
            f"{run['cpu'] / best['scipy']['cpu']:10.2f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--entries", type=lambda text: int(float(text)), default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--symmetric", action="store_true", help="store one triangle under a symmetric banner"
    )
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--write", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(*args.measure)))
    elif args.write:
        write(args.write, args.entries, args.symmetric)
    else:
        print("   entries   loader   wall s    CPU s  ns/entry  bytes/entry  wall ratio  CPU ratio")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "matrix.mtx")
            for entries in (args.entries // 4, args.entries // 2, args.entries):
                child("--write", path, "--entries", entries, *["--symmetric"] * args.symmetric)
                compare(path, args.repeats)


if __name__ == "__main__":
    main()
