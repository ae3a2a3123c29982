"""The bench command: solvers side by side in one run."""

from __future__ import annotations

import argparse
from typing import Any

from ..._base.collective import together
from ..._base.runtime import mpi_comm
from ..._base.spelling import suggestion
from ...gallery.names import refuse_typo
from ...intake.database import parse, read_options
from ...io.atomic import check_writable
from ...options import Options
from ...studies import bench, contenders, machine
from .. import job, petsc_options, problem
from ..flags import SOLVERS
from ..output import room, writers
from ..output.summary import count, table


def run(args: argparse.Namespace) -> int:
    comm, names = mpi_comm(None), list(dict.fromkeys(args.solvers.split(",")))
    if unknown := [name for name in names if name not in SOLVERS]:
        raise ValueError(
            f"--solvers: {unknown[0]!r} is not one of {', '.join(SOLVERS)}{suggestion(unknown[0], SOLVERS)}"
        )
    if (
        args.repeat < 1
        or args.max_it < 1
        or (args.sample is not None and args.sample < 1)
        or not 0 < args.rtol < 1
    ):
        raise ValueError("--repeat, --max-it and --sample must be at least 1, and --rtol between 0 and 1")
    refuse_typo(args.rhs)
    petsc_options.refuse_typos()
    try:
        read_options("", comm)
        Options(block_size=parse("block_size", args.block_size))
    except TypeError as error:
        raise ValueError(str(error)) from None
    with together(comm):
        if args.report and comm.rank == 0:
            check_writable(args.report)
            room.check({args.report: room.report_bytes()})
    A = problem.load_matrix(args)
    B = problem.load_rhs(args, A, sparse=False)
    rules = contenders.Rules(
        args.pc, args.rtol, args.max_it, parse("block_size", args.block_size), args.sample
    )
    solvers = bench.compare(names, A, B, rules, args.repeat, lambda: petsc_options.refuse_unused(args))
    contents = {
        "format_version": 1,
        "matrix": args.matrix,
        "rows": A.getSize()[0],
        "columns": B.getSize()[1],
        "ranks": comm.size,
        "valid_timing": not machine.is_oversubscribed(),
        **{name: getattr(args, name) for name in ("pc", "rtol", "repeat")},
        "solvers": solvers,
        "unavailable": [name for name in names if name not in solvers],
        "warnings": problem.DOUBTS,
        "command": args.words,
        "versions": machine.versions(),
    }
    B.destroy()
    A.destroy()
    job.say(_describe(contents))
    with together(comm):
        if args.report and comm.rank == 0:
            writers.write_json(args.report, contents)
    ours = [entry for name, entry in contents["solvers"].items() if name.startswith("distbcg")]
    return job.CONVERGED if all(entry["passed"] for entry in ours) else job.NOT_CONVERGED


def _describe(contents: dict[str, Any]) -> str:
    rows = [
        [
            "solver",
            "pc",
            "seconds",
            "set-up",
            "vs KSPCG",
            "vs AMG",
            "iterations",
            "true residual",
            "extra MiB",
            "",
        ]
    ]
    for name, entry in contents["solvers"].items():
        notes = [entry["detail"], "" if entry["passed"] else "MISSED the tolerance"]
        if entry["timed_columns"] < contents["columns"]:
            notes.append(f"scaled up from {count(entry['timed_columns'], 'column')}")
        rows.append(
            [
                name,
                entry["pc"],
                f"{entry['seconds']:.3f}",
                f"{entry['setup_seconds']:.3f}",
                *(
                    "" if entry[key] is None else f"{entry[key]:.2f}x"
                    for key in ("speedup", "speedup_over_amg")
                ),
                f"{entry['iterations']:.0f}",
                f"{entry['true_residual']:.1e}",
                "" if entry["peak_memory_bytes"] is None else f"{entry['peak_memory_bytes'] / 2**20:.0f}",
                "; ".join(filter(None, notes)),
            ]
        )
    lines = [
        f"{contents['matrix']}: {count(contents['rows'], 'row')}, {count(contents['columns'], 'column')}, "
        f"{count(contents['ranks'], 'rank')}, rtol {contents['rtol']:g}; "
        f"median of {contents['repeat']}, set-up included",
        table(rows, left=2),
        *(f"{name}: not in this PETSc build" for name in contents["unavailable"]),
    ]
    return "\n".join(
        lines + ([] if contents["valid_timing"] else ["invalid timings: more ranks than processors"])
    )
