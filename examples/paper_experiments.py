"""The four experiments of Meurant and Tichý, with BCG beside DR-BCG. Runs on one rank.

python examples/paper_experiments.py [FOLDER] [--out DIRECTORY]

FOLDER holds bcsstk01, 662_bus and nos7 as .mtx or as the collection's .tar.gz. Poisson needs no file.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from petsc4py import PETSc
from scipy.sparse.linalg import splu

import distbcg

# m, μ, and iterations enough for DR-BCG to reach its attainable accuracy
EXPERIMENTS = {
    "poisson": (10, 0.0205, 70),
    "bcsstk01": (5, 3.417267e3, 30),
    "662_bus": (5, 5e-3, 420),
    "nos7": (10, 4.154e-3, 900),
}


class Run(NamedTuple):
    """Relative to ‖x‖_A, with a row per iterate and a column per system."""

    error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def load(name: str, folder: Path) -> scipy.sparse.csr_matrix | None:
    files = [path for suffix in ("mtx", "mtx.gz", "tar.gz") if (path := folder / f"{name}.{suffix}").exists()]
    if name == "poisson":
        A = distbcg.gallery.poisson2d(30, 30, comm=PETSc.COMM_SELF)
    elif files:
        A = distbcg.load_matrix(files[0], comm=PETSc.COMM_SELF)
    else:
        print(f"{name}: missing; download https://sparse.tamu.edu/MM/HB/{name}.tar.gz into {folder}")
        return None
    matrix = scipy.sparse.csr_matrix(A.getValuesCSR()[::-1]).real
    A.destroy()
    return matrix


def run(A: scipy.sparse.csr_matrix, B: np.ndarray, **options: object) -> Run:
    """Solve, with the true error from a direct solve that is refined in extended precision."""
    factors, wide, X = splu(A.tocsc()), A.astype(np.longdouble), np.zeros(B.shape, np.longdouble)
    for _ in range(4):
        X += factors.solve((B - wide @ X).astype(float))

    def norms(E: np.ndarray) -> np.ndarray:
        return np.sqrt((E * (wide @ E)).sum(axis=0)).astype(float)

    errors = []
    result = distbcg.solve(
        A, B, rtol=0, delay=1, monitor=lambda p: errors.append(norms(X - p.X.getDenseArray().real)), **options
    )
    result.X.destroy()
    return Run(*(rows / norms(X) for rows in (np.array(errors), result.history.lower, result.history.upper)))


def first_under(rows: np.ndarray, level: float = 1e-8) -> str:
    passed = np.flatnonzero(rows.max(axis=1) < level)
    return str(passed[0]) if len(passed) else "never"


def plot(path: Path, title: str, runs: dict[str, Run]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for panel, (method, curves) in zip(panels, runs.items(), strict=True):
        # The last row is the check at exit, which is not one of the paper's bounds.
        error, lower, upper = (np.ma.masked_equal(rows[:-1, 0], 0) for rows in curves)
        panel.semilogy(upper, "C3-.", lw=1, label="Gauss-Radau upper bound")
        panel.semilogy(error, "C0", lw=2, label="true error")
        panel.semilogy(lower, "C2--", lw=1, label="Gauss lower bound")
        panel.set(title=f"{title}: {method.upper()}", xlabel="iteration")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("relative A-norm error, first column")
    panels[0].legend(loc="lower left", fontsize="small")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path("."))
    parser.add_argument("--out", type=Path, default=Path("."), help="where the plots go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name, (m, mu, steps) in EXPERIMENTS.items():
        if (A := load(name, args.folder)) is None:
            continue
        B = np.random.default_rng(1).random((A.shape[0], m))
        runs = {method: run(A, B, method=method, mu=mu, max_it=steps) for method in ("bcg", "dr-bcg")}
        for method, (error, _, upper) in runs.items():
            print(
                f"{name:9}{method:7} error under 1e-8 at {first_under(error):>5}, upper bound at "
                f"{first_under(upper):>5}, smallest error {error.max(axis=1).min():.0e}"
            )
        plot(args.out / f"{name}.png", f"{name}, m = {m}", runs)
        if name == "bcsstk01":
            block, single = first_under(runs["dr-bcg"].error), first_under(run(A, B[:, :1], mu=mu).error)
            print(f"{name:9}{block} block iterations against {single} of CG on the first column")


if __name__ == "__main__":
    main()
