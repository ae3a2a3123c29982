"""The bench command: solvers side by side in one run."""

from __future__ import annotations

import argparse
import statistics
from typing import Any

from . import job, problem

SOLVERS = {
    "distbcg": "distbcg, stopping on the residual",
    "distbcg-error": "distbcg with its default stop, on the error bound",
    "kspcg": "KSPCG, column by column",
    "hpddm": "KSPHPDDM's block CG, where PETSc has it",
    "gamg": "KSPCG with GAMG, column by column",
    "cholesky": "sparse Cholesky: CHOLMOD on one rank, else MUMPS",
}
_DEFAULT = "distbcg,kspcg,hpddm,gamg,cholesky"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    listing = "\n".join(f"  {name:14} {summary}" for name, summary in SOLVERS.items())
    parser.epilog = (
        f"solvers:\n{listing}\n\nexamples:\n  python -m distbcg bench elasticity3d:48x8x9 --rhs random:32\n"
        "  mpiexec -n 2 python -m distbcg bench A.mtx --pc icc --solvers distbcg,kspcg --report bench.json"
    )
    problem.add_arguments(parser, rhs="random:16")
    parser.add_argument(
        "--pc", default="jacobi", metavar="TYPE", help="of distbcg, kspcg and hpddm (default: jacobi)"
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


def run(args: argparse.Namespace) -> int:
    from .._collective import together
    from .._runtime import mpi_comm
    from ..io.atomic import check_writable
    from . import contenders, machine, petsc_options, report

    comm, names = mpi_comm(None), list(dict.fromkeys(args.solvers.split(",")))
    if unknown := [name for name in names if name not in SOLVERS]:
        raise ValueError(f"--solvers: {unknown[0]!r} is not one of {', '.join(SOLVERS)}")
    if (
        args.repeat < 1
        or args.max_it < 1
        or (args.sample is not None and args.sample < 1)
        or not 0 < args.rtol < 1
    ):
        raise ValueError("--repeat, --max-it and --sample must be at least 1, and --rtol between 0 and 1")
    with together(comm):
        if args.report and comm.rank == 0:
            check_writable(args.report)
    A = problem.load_matrix(args)
    B = problem.load_rhs(args, A)
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in names if contenders.is_available(name)}
    for _ in range(args.repeat):
        for name, measured in runs.items():
            measured.append(contenders.measure(name, A, B, args))
        petsc_options.refuse_unused(args.petsc_words)
    contents = {
        "format_version": 1,
        "matrix": args.matrix,
        "rows": A.getSize()[0],
        "columns": B.getSize()[1],
        "ranks": comm.size,
        "valid_timing": not machine.is_oversubscribed(),
        **{name: getattr(args, name) for name in ("pc", "rtol", "repeat")},
        "solvers": _medians(runs),
        "unavailable": [name for name in names if name not in runs],
        "command": args.words,
        "versions": machine.versions(),
    }
    B.destroy()
    A.destroy()
    job.say(_describe(contents))
    with together(comm):
        if args.report and comm.rank == 0:
            report.write_json(args.report, contents)
    ours = [entry for name, entry in contents["solvers"].items() if name.startswith("distbcg")]
    return job.CONVERGED if all(entry["passed"] for entry in ours) else job.NOT_CONVERGED


def _medians(runs: dict[str, list[dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    entries = {}
    for name, measured in runs.items():
        entry = {**measured[-1], "all_seconds": [each["seconds"] for each in measured]}
        entry |= {
            key: statistics.median(each[key] for each in measured) for key in ("seconds", "setup_seconds")
        }
        # Ratios within a round cancel a machine's slow drift.
        ratios = [
            theirs["seconds"] / ours["seconds"]
            for theirs, ours in zip(runs.get("kspcg", ()), measured, strict=False)
        ]
        entries[name] = {**entry, "speedup": statistics.median(ratios) if ratios else None}
    return entries


def _describe(contents: dict[str, Any]) -> str:
    from .summary import count, table

    rows = [["solver", "seconds", "set-up", "vs KSPCG", "iterations", "true residual", "extra MiB", ""]]
    for name, entry in contents["solvers"].items():
        notes = [entry["detail"], "" if entry["passed"] else "MISSED the tolerance"]
        if entry["timed_columns"] < contents["columns"]:
            notes.append(f"scaled up from {count(entry['timed_columns'], 'column')}")
        rows.append(
            [
                name,
                f"{entry['seconds']:.3f}",
                f"{entry['setup_seconds']:.3f}",
                "" if entry["speedup"] is None else f"{entry['speedup']:.2f}x",
                f"{entry['iterations']:.0f}",
                f"{entry['true_residual']:.1e}",
                "" if entry["peak_memory_bytes"] is None else f"{entry['peak_memory_bytes'] / 2**20:.0f}",
                "; ".join(filter(None, notes)),
            ]
        )
    lines = [
        f"{contents['matrix']}: {count(contents['rows'], 'row')}, {count(contents['columns'], 'column')}, "
        f"{count(contents['ranks'], 'rank')}, pc {contents['pc']}, rtol {contents['rtol']:g}; "
        f"median of {contents['repeat']}, set-up included",
        table(rows, left=1),
        *(f"{name}: not in this PETSc build" for name in contents["unavailable"]),
    ]
    return "\n".join(
        lines + ([] if contents["valid_timing"] else ["invalid timings: more ranks than processors"])
    )
