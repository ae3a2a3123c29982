"""The scaling command: a study, its table and its files."""

from __future__ import annotations

import argparse
from itertools import product
from pathlib import Path
from typing import Any

from ..._base.stages import STAGES
from ...blocks.profile import PHASES
from ...io.atomic import check_writable
from ...studies.model import Point
from ...studies.scaling import PROJECTED_RANKS, Study
from ...studies.traffic import COUNTS
from .. import job
from ..output import plots, room, writers
from ..output.summary import table


def run(args: argparse.Namespace) -> int:
    plan = Study(args)
    if args.out is not None:
        if Path(args.out).suffix not in (".json", ".csv"):
            raise ValueError(f"{args.out}: the name must end in .json or .csv")
        check_writable(args.out)
        room.check({args.out: room.report_bytes()})
    if args.plot is not None:
        plots.check(args.plot)
    study, failure = plan.run()
    outputs = job.Attempts()
    with outputs.attempt():
        if args.out is not None:
            _write(args.out, study)
    for text in study["warnings"]:
        job.warn(f"warning: {text}")
    job.show(_describe(study))
    with outputs.attempt():
        if args.plot is not None:
            plots.scaling(args.plot, study)
    if failure is not None:
        outputs.failures.append(failure)
    outputs.finish()
    return job.CONVERGED


def _write(path: str, study: dict[str, Any]) -> None:
    if path.endswith(".json"):
        writers.write_json(path, study)
    else:
        kinds = ("measured", study["points"]), ("projection", study["projection"])
        rows = [{"kind": kind, **point} for kind, points in kinds for point in points]
        blank = dict.fromkeys(key for row in rows for key in row)
        writers.write_csv(path, [blank | row for row in rows])


def _stages(points: list[Point]) -> str:
    heads = ["messages", "bytes sent", "collectives", "their bytes", "the largest", "MiB over the start"]
    rows = [["block", "ranks", "stage", *heads]]
    for point, stage in product(points, STAGES):
        counts = [f"{point[key]:,}" if (key := f"{stage}_{name}") in point else "" for name in COUNTS]
        grown = point[f"{stage}_peak_memory_bytes"] - point["start_peak_memory_bytes"]
        rows.append([point["block_size"], point["ranks"], stage, *counts, f"{grown / 2**20:.0f}"])
    return table(rows)


def _describe(study: dict[str, Any]) -> str:
    def cell(point: Point, key: str, factor: float = 1e3, form: str = ".2f") -> str:
        return "" if point.get(key) is None else format(point[key] * factor, form)

    # Only those that tell something: a cycle's under multigrid, and a solve's if the jobs have ended.
    more = {"levels": ("levels", ".0f"), "cycle_messages": ("messages", ".0f")}
    more = more if any(point["levels"] for point in study["points"]) else {}
    if any(point["converged"] for point in study["points"]):
        more |= {"iterations": ("iterations", ".0f"), "solve_efficiency": ("solve efficiency", ".0%")}
        more |= {"total_seconds": ("total s", ".3f"), "total_efficiency": ("total efficiency", ".0%")}
    more = {"setup_seconds": ("set-up s", ".3f")} | more
    heads = ["speed-up", "efficiency", *(head for head, _ in more.values()), "MiB/rank", ""]
    rows = [["block", "ranks", "iteration", "model", *PHASES, *heads]]
    projected = [
        point
        for point in study["projection"]
        if point["ranks"] in (64, 512) or 2 * point["ranks"] > PROJECTED_RANKS
    ]
    for point in [*study["points"], *projected]:
        note = {True: "", False: "invalid timing: oversubscribed", None: "projection"}[
            point.get("valid_timing")
        ]
        times = [cell(point, f"{name}_seconds") for name in ("iteration", "model", *PHASES)]
        rates = cell(point, "speedup", 1), cell(point, "efficiency", 1, ".0%")
        rows.append(
            [
                point["block_size"],
                point["ranks"],
                *times,
                *rates,
                *(cell(point, key, 1, form) for key, (_, form) in more.items()),
                cell(point, "peak_memory_bytes", 2**-20, ".0f"),
                note,
            ]
        )
    lines = [f"{study['matrix']}: {study['mode']} scaling, milliseconds per iteration", table(rows)]
    lines += ["stages, the largest of any rank", _stages(study["points"])]
    if not study["models"]:
        return "\n".join(
            [*lines, "a projection needs a valid point on 2 ranks, or --latency and --bandwidth"]
        )
    model = study["models"][0]
    latency, bandwidth = model["latency_seconds"] * 1e6, model["bytes_per_second"] / 1e9
    network = f"latency {latency:.2f} us, bandwidth {bandwidth:.2f} GB/s"
    return "\n".join([*lines, f"projections are a model, not measurements: {network}"])
