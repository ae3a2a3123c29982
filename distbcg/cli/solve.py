"""The solve command: its flags. `solving.py` runs it."""

from __future__ import annotations

import argparse

from . import problem

_EXAMPLES = """\
examples:
  mpiexec -n 2 python -m distbcg solve poisson3d:40x40x40 --rhs random:16 --pc jacobi
  mpiexec -n 64 python -m distbcg solve A.petsc --rhs B.npy --out X.npy --report run.json -pc_type gamg
  python -m distbcg solve A.mtx --rhs B.csv --mu certify --rtol 1e-10 --plot run.png
  python -m distbcg solve A.mtx --rhs B.csv --x0 X.npy --out X.npy --time-limit 3000

Options with one dash go to PETSc: -pc_type gamg, -log_view, -bcg_kernel numpy.
SIGTERM, SIGUSR1 and --time-limit stop the solve and write the outputs; --x0 continues from there."""

#: Flags that are options of `distbcg.solve`: metavar and help.
SOLVER_FLAGS = {
    "method": ("NAME", "dr-bcg (default), bcg, ol-bcg or lanczos"),
    "rtol": ("T", "relative tolerance (default: 1e-8)"),
    "atol": ("T", "absolute tolerance (default: 0)"),
    "stop": ("error|residual", "test the A-norm error's upper bound (default) or the residual"),
    "mu": (
        "VALUE|auto|certify|none",
        "lower bound on the eigenvalues of M^-1 A (default: auto, an estimate)",
    ),
    "delay": ("D", "steps that sharpen each plotted bound (default: adaptive)"),
    "block_size": ("P", "columns coupled in one Krylov space (default: auto)"),
    "max_it": ("N", "iteration limit"),
    "time_limit": ("SECONDS", "stop this long after the command began, and write the outputs"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    problem.add_arguments(parser, rhs=None)
    parser.add_argument("--x0", metavar="FILE", help="initial guess")
    solver = parser.add_argument_group("solver")
    solver.add_argument("--pc", metavar="TYPE", help="preconditioner: none (default), jacobi, icc, gamg, ...")
    for name, (metavar, summary) in SOLVER_FLAGS.items():
        solver.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=summary)
    solver.add_argument(
        "--no-probe", action="store_true", help="do not guard an estimated mu with a random column"
    )
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="FILE", help="the solution: .mtx, .npy or .petsc")
    output.add_argument("--report", metavar="FILE", help="the JSON report")
    output.add_argument("--plot", metavar="FILE", help="a plot of bounds and residuals: .png, .pdf or .svg")
    output.add_argument(
        "--checkpoint-every",
        type=float,
        metavar="SECONDS",
        help="also write --out and --report at this interval",
    )
    output.add_argument(
        "--progress",
        choices=("auto", "bar", "lines", "none"),
        default="auto",
        help="default: a bar on a terminal",
    )


def run(args: argparse.Namespace) -> int:
    from .solving import SolveCommand

    return SolveCommand(args).run()
