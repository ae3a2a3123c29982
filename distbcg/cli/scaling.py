"""The scaling command: its flags. `scaling_study.py` runs it."""

from __future__ import annotations

import argparse

from .problem import MATRIX_HELP

_EXAMPLES = """\
examples:
  python -m distbcg scaling elasticity3d:96x16x18 --ranks 1,2 --block-sizes 8,16 --out strong.json
  python -m distbcg scaling poisson3d:16x100x100 --mode weak --ranks 1,8,64,512 \\
      --launcher "srun -n {ranks}" --out weak.csv --plot weak.png

Run it without mpiexec: it starts the jobs itself. Options with one dash go to each job's PETSc."""


def _counts(text: str) -> list[int]:
    if not all(word.isdecimal() and int(word) > 0 for word in text.split(",")):
        raise argparse.ArgumentTypeError(f"expected positive integers with commas between, not {text!r}")
    return sorted({int(word) for word in text.split(",")})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("matrix", metavar="MATRIX", help=f"{MATRIX_HELP}; in a weak study NX is per rank")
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
    add("--launcher", default="mpiexec -n {ranks}", metavar="COMMAND", help="default: 'mpiexec -n {ranks}'")
    add("--timeout", type=float, default=3600, metavar="SECONDS", help="per job (default: 3600)")
    add("--latency", type=float, metavar="SECONDS", help="for the model, instead of the measured one")
    add("--bandwidth", type=float, metavar="BYTES_PER_S", help="for the model, instead of the measured one")
    add("--out", metavar="FILE", help="the study as .json or .csv")
    add("--plot", metavar="FILE", help="speed-up and efficiency: .png, .pdf or .svg")


def run(args: argparse.Namespace) -> int:
    from .scaling_study import Study

    return Study(args).run()
