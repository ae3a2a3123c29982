"""The flags of every command. Imports nothing heavy."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any

_MATRIX_HELP = "a file, or poisson2d:NXxNY, poisson3d:NXxNYxNZ, elasticity3d:NXxNYxNZ, head:K, ground:K"


def _problem(parser: argparse.ArgumentParser, rhs: str | None) -> None:
    parser.add_argument("matrix", metavar="MATRIX", help=_MATRIX_HELP)
    default = rhs or "those in the matrix file, else random:1"
    parser.add_argument(
        "--rhs",
        default=rhs,
        metavar="FILE|random:M|electrodes:M",
        help=f"right-hand sides (default: {default})",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="seed of --rhs and the probe (default: 0)"
    )
    parser.add_argument("--mirror", action="store_true", help="complete a matrix stored as one triangle")


_SOLVE_EXAMPLES = """\
examples:
  mpiexec -n 2 python -m distbcg solve poisson3d:40x40x40 --rhs random:16 --pc auto
  mpiexec -n 64 python -m distbcg solve A.petsc --rhs B.npy --out X.npy --report run.json -pc_type gamg
  python -m distbcg solve A.mtx --rhs B.csv --mu certify --rtol 1e-10 --plot run.png
  python -m distbcg solve A.mtx --rhs B.csv --state run.state --out X.npy --time-limit 3000

Options with one dash go to PETSc: -pc_type gamg, -log_view, -bcg_kernel numpy.
SIGTERM, SIGUSR1 and --time-limit stop the solve and write the outputs.
With --state the same command continues from there."""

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
    "risk": ("P", "accepted chance that an estimated mu is too large (default: 1e-4)"),
    "delay": ("D", "steps that sharpen each plotted bound (default: adaptive)"),
    "block_size": ("P", "columns coupled in one Krylov space (default: auto)"),
    "reductions": ("1|2|auto", "allreduces in an iteration; 1 pays on a slow network (default: auto)"),
    "reuse": ("WHAT", "what multigrid keeps when A has new values (default: auto)"),
    "keep_solutions": ("K", "earlier solutions on which a guess is projected (default: 0)"),
    "near_null_space": ("FILE", "vectors that multigrid is to interpolate, such as rigid-body modes"),
    "coordinates": ("FILE", "the point of each node, from which the rigid-body modes follow"),
    "null_space": ("FILE", "vectors that A annihilates; B loses its part along them"),
    "max_it": ("N", "iteration limit"),
    "time_limit": ("SECONDS", "stop this long after the command began, and write the outputs"),
}


def _solver(parser: argparse.ArgumentParser, pc: str | None, without: tuple[str, ...] = ()) -> Any:
    solver = parser.add_argument_group("solver")
    names = [f"{name}{' (default)' * (name == (pc or 'none'))}" for name in ("none", "auto", "amg", "jacobi")]
    solver.add_argument(
        "--pc", default=pc, metavar="TYPE", help=f"preconditioner: {', '.join(names)}, icc, gamg, ..."
    )
    for name, (metavar, summary) in SOLVER_FLAGS.items():
        if name not in without:
            solver.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=summary)
    solver.add_argument(
        "--no-probe", action="store_true", help="do not guard an estimated mu with a random column"
    )
    return solver


def _progress(output: Any) -> None:
    output.add_argument(
        "--progress",
        choices=("auto", "bar", "lines", "none"),
        default="auto",
        help="default: a bar on a terminal",
    )


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _SOLVE_EXAMPLES
    _problem(parser, rhs=None)
    parser.add_argument("--x0", metavar="FILE", help="initial guess")
    _solver(parser, None)
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="FILE", help="the solution: .mtx, .npy, .petsc, .csv, .mat or .h5")
    output.add_argument("--report", metavar="FILE", help="the JSON report")
    output.add_argument("--plot", metavar="FILE", help="a plot of bounds and residuals: .png, .pdf or .svg")
    output.add_argument(
        "--state",
        metavar="FILE",
        help="save the solve here when it stops, and continue from it if it is there",
    )
    output.add_argument(
        "--checkpoint-every",
        type=float,
        metavar="SECONDS",
        help="also write --state, --out and --report at this interval",
    )
    _progress(output)


_BILINEAR_EXAMPLES = """\
examples:
  python -m distbcg bilinear ground:40 --rhs electrodes:100 --out F.npy
  mpiexec -n 64 python -m distbcg bilinear A.petsc --rhs B.mtx --left C.mtx --out F.csv --report run.json

Entry (i, j) has converged when its bound is under max(atol, rtol |A^-1 c_i|_A |A^-1 b_j|_A).
Options with one dash go to PETSc. SIGTERM, SIGUSR1 and --time-limit stop it and write the outputs."""
# What other people call these flags. The help leaves them out.
_ALIASES = {"rhs": ("--right", "--B"), "left": ("--lhs", "--C"), "error": ("--errors", "--bounds")}


def _bytes(text: str) -> float:
    if not (found := re.fullmatch(r"(?i)((?:\d+\.?|\.\d)\d*(?:e[-+]?\d+)?) *(?:([kmgt])i?)?b?", text)):
        raise argparse.ArgumentTypeError(f"expected a number of bytes, such as 5e8, 500M or 4G, not {text!r}")
    return float(found[1]) * 1024.0 ** " kmgt".index((found[2] or " ").lower())


def _bilinear(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _BILINEAR_EXAMPLES
    _problem(parser, rhs=None)
    parser.add_argument("--left", metavar="FILE|random:M|electrodes:M", help="the columns of C (default: B)")
    _solver(parser, "auto", without=("stop", "delay")).add_argument(
        "--memory-limit",
        type=_bytes,
        metavar="BYTES",
        help="what a rank may keep of the solutions, which saves iterations; 0 for nothing (default: 1G)",
    )
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="FILE", help="the value: .mtx, .npy, .petsc, .csv, .mat or .h5")
    output.add_argument(
        "--error", metavar="FILE", help="a bound on each entry's error (default: F.error.npy for --out F.npy)"
    )
    output.add_argument("--report", metavar="FILE", help="the JSON report, with the value and its bounds")
    _progress(output)
    for name, aliases in _ALIASES.items():
        parser.add_argument(*aliases, dest=name, help=argparse.SUPPRESS)


def _convert(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  python -m distbcg convert A.mtx.gz A.petsc --rhs B.csv"
    parser.add_argument("input", metavar="INPUT", help="a matrix file in any supported format, or FILE:NAME")
    parser.add_argument("output", metavar="OUTPUT", help="the PETSc binary file to write")
    parser.add_argument(
        "--rhs",
        metavar="FILE",
        help="right-hand sides to store after the matrix (default: those in INPUT, if any)",
    )
    parser.add_argument("--mirror", action="store_true", help="complete a matrix that stores one triangle")


SOLVERS = {
    "distbcg": "distbcg, stopping on the residual",
    "distbcg-error": "distbcg with its default stop, on the error bound",
    "kspcg": "KSPCG, column by column",
    "hpddm": "KSPHPDDM's block CG, where PETSc has it",
    "gamg": "KSPCG with GAMG, column by column",
    "boomeramg": "KSPCG with a well-tuned BoomerAMG, column by column",
    "mumps": "sparse Cholesky by MUMPS",
    "cholesky": "sparse Cholesky: CHOLMOD on one rank, else MUMPS",
}
_DEFAULT = "distbcg,kspcg,hpddm,gamg,cholesky"


def _bench(parser: argparse.ArgumentParser) -> None:
    listing = "\n".join(f"  {name:14} {summary}" for name, summary in SOLVERS.items())
    parser.epilog = (
        f"solvers:\n{listing}\n\nexamples:\n  python -m distbcg bench elasticity3d:48x8x9 --rhs random:32\n"
        "  mpiexec -n 2 python -m distbcg bench A.mtx --pc icc --solvers distbcg,kspcg --report bench.json"
    )
    _problem(parser, rhs="random:16")
    parser.add_argument(
        "--pc",
        default="jacobi",
        metavar="TYPE",
        help="of distbcg, kspcg and hpddm; the last two take jacobi for amg or auto (default: jacobi)",
    )
    parser.add_argument(
        "--rtol", type=float, default=1e-8, metavar="T", help="relative residual (default: 1e-8)"
    )
    parser.add_argument("--max-it", type=int, default=100_000, metavar="N", help="iteration limit")
    parser.add_argument("--block-size", default="auto", metavar="P", help="of distbcg (default: auto)")
    parser.add_argument("--solvers", default=_DEFAULT, metavar="LIST", help=f"default: {_DEFAULT}")
    parser.add_argument("--repeat", type=int, default=3, metavar="N", help="interleaved rounds (default: 3)")
    parser.add_argument(
        "--sample", type=int, metavar="K", help="time column-by-column solvers on K columns, and scale up"
    )
    parser.add_argument("--report", metavar="FILE", help="write the figures as JSON")


_SCALING_EXAMPLES = """\
examples:
  python -m distbcg scaling elasticity3d:96x16x18 --ranks 1,2 --block-sizes 8,16 --out strong.json
  python -m distbcg scaling poisson3d:16x100x100 --mode weak --ranks 1,8,64,512 \\
      --launcher "srun -N {nodes} -n {ranks}" --out weak.csv --plot weak.png

Run it without mpiexec: it starts the jobs itself. Options with one dash go to each job's PETSc."""


def _counts(text: str) -> list[int]:
    if not all(word.isdecimal() and int(word) > 0 for word in text.split(",")):
        raise argparse.ArgumentTypeError(f"expected positive integers with commas between, not {text!r}")
    return sorted({int(word) for word in text.split(",")})


def _scaling(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _SCALING_EXAMPLES
    add = parser.add_argument
    add("matrix", metavar="MATRIX", help=f"{_MATRIX_HELP}; in a weak study NX is per rank")
    add("--mirror", action="store_true", help="complete a matrix stored as one triangle")
    add("--mode", choices=("strong", "weak"), default="strong", help="default: strong")
    add("--ranks", type=_counts, default=[1, 2], metavar="LIST", help="default: 1,2")
    add("--block-sizes", type=_counts, default=[16], metavar="LIST", help="default: 16")
    add("--columns", type=int, metavar="M", help="random right-hand sides (default: the block size)")
    add("--pc", default="jacobi", metavar="TYPE", help="default: jacobi")
    add("--max-it", type=int, default=100, metavar="N", help="iterations per job, at most (default: 100)")
    add(
        "--repeat",
        type=int,
        default=3,
        metavar="N",
        help="interleaved rounds; the median counts (default: 3)",
    )
    add(
        "--launcher",
        default="mpiexec -n {ranks}",
        metavar="COMMAND",
        help="default: 'mpiexec -n {ranks}'; under Slurm, {nodes} is the fewest nodes that hold the ranks",
    )
    add("--timeout", type=float, default=3600, metavar="SECONDS", help="per job (default: 3600)")
    add("--latency", type=float, metavar="SECONDS", help="for the model, instead of the measured one")
    add("--bandwidth", type=float, metavar="BYTES_PER_S", help="for the model, instead of the measured one")
    add("--out", metavar="FILE", help="the study as .json or .csv")
    add("--plot", metavar="FILE", help="speed-up and efficiency: .png, .pdf or .svg")


def _info(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  mpiexec -n 4 python -m distbcg info"


def _petsc_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "example:\n  mpiexec -n 64 ./program $(distbcg petsc-options) -ksp_type distbcg -pc_type distbcg"
    )
    parser.add_argument(
        "--cflags", action="store_true", help="print the compiler's flag for distbcg.h instead"
    )


#: Each command's flags and summary.
COMMANDS: dict[str, tuple[Callable[[argparse.ArgumentParser], None], str]] = {
    "solve": (_solve, "solve AX = B and bound each column's error"),
    "bilinear": (_bilinear, "compute C^H A^-1 B and bound each entry's error, without storing X"),
    "convert": (_convert, "turn a matrix file into PETSc binary, which is read in parallel"),
    "bench": (_bench, "time distbcg beside KSPCG, multigrid and sparse Cholesky"),
    "scaling": (_scaling, "run a strong or weak scaling study"),
    "petsc-options": (_petsc_options, "print the options that give a PETSc program the types distbcg"),
    "info": (_info, "show the PETSc build, MPI, BLAS threads and kernel in use"),
}
