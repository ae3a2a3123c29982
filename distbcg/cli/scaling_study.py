"""A scaling study: one solve job for each point, then the model, the table and the files."""

from __future__ import annotations

import argparse
import csv
import json
import os
import shlex
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..io.atomic import check_writable, replacing
from . import job, plots, report, scaling_model
from .problem import gallery_shape
from .scaling_model import Point
from .summary import table

PROJECTED_RANKS = 4096
TINY = "poisson2d:36x36"


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.shape = gallery_shape(args.matrix)
        # A Slurm batch script has a task number too, so only MPI's own variables tell.
        if any(name in os.environ for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK")):
            raise ValueError("scaling starts its own MPI jobs: run it without mpiexec")
        if args.mode == "weak" and self.shape is None:
            raise ValueError("a weak study needs a gallery problem, which can grow with the ranks")
        for name in ("repeat", "max_it", "timeout", "columns", "latency", "bandwidth"):
            if getattr(args, name) is not None and not getattr(args, name) > 0:
                raise ValueError(f"--{name.replace('_', '-')} must be positive")
        if args.out is not None:
            if Path(args.out).suffix not in (".json", ".csv"):
                raise ValueError(f"{args.out}: the name must end in .json or .csv")
            check_writable(args.out)
        if args.plot is not None:
            plots.check(args.plot)

    def run(self) -> int:
        args = self.args
        runs: dict[tuple[int, int], list[Point]] = {
            (size, ranks): [] for size in args.block_sizes for ranks in args.ranks
        }
        network, failure = None, None
        try:
            for _ in range(args.repeat):
                for (size, ranks), measured in runs.items():
                    if not measured or measured[0]["valid_timing"]:
                        measured.append(self._measure(self._matrix(ranks), size, ranks))
            found = self._network([measured[0] for measured in runs.values()])
            if found is not None:
                self.tiny = {size: self._measure(TINY, size, 1) for size in args.block_sizes}
            network = found
        except ValueError as error:
            if not any(runs.values()):
                raise
            failure = error  # the points so far may have cost hours, so write them first
        by_time = [
            sorted(measured, key=lambda p: p["iteration_seconds"]) for measured in runs.values() if measured
        ]
        study = self._analyse([measured[len(measured) // 2] for measured in by_time], network)
        self._write(study)
        print(_describe(study))
        if failure is not None:
            raise failure
        return job.CONVERGED

    def _launch(self, ranks: int, words: list[str]) -> Any:
        """Run a Python program whose last argument is a JSON file to write, and return what it wrote."""
        template = (
            self.args.launcher if "{ranks}" in self.args.launcher else self.args.launcher + " -n {ranks}"
        )
        launcher = shlex.split(template.replace("{ranks}", str(ranks)))
        # Beside the output or here: unlike /tmp, the nodes of a cluster share these.
        with tempfile.TemporaryDirectory(prefix=".scaling", dir=Path(self.args.out or "x").parent) as folder:
            path = Path(folder, "job.json").absolute()
            command = [*launcher, sys.executable, *words, str(path)]
            with subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
            ) as process:
                try:
                    complaint = process.communicate(timeout=self.args.timeout)[1]
                except subprocess.TimeoutExpired:
                    process.terminate()  # not kill: the launcher must get to end its ranks
                    raise ValueError(f"the job on {ranks} ranks passed --timeout") from None
            if not path.exists():
                lines = [line for line in complaint.splitlines() if line.strip("- ")]
                ours = [
                    line.removeprefix("distbcg: error: ") for line in lines if line.startswith("distbcg:")
                ]
                raise ValueError(f"the job on {ranks} ranks failed: {' '.join(ours or lines[:4])}")
            return json.loads(path.read_text())

    def _matrix(self, ranks: int) -> str:
        if self.args.mode == "strong" or self.shape is None:
            return str(self.args.matrix)
        name, (first, *rest) = self.shape
        return f"{name}:{'x'.join(map(str, [first * ranks, *rest]))}"

    def _measure(self, matrix: str, size: int, ranks: int) -> Point:
        args = self.args
        flags = (
            f"--rhs random:{args.columns or size} --block-size {size} --max-it {args.max_it} --stop residual"
        )
        words = [
            "-m",
            "distbcg",
            "solve",
            matrix,
            "--pc",
            args.pc,
            *flags.split(),
            *args.petsc_words,
            "--report",
        ]
        run = self._launch(ranks, words)
        if run["ranks"] != ranks:
            raise ValueError(f"the launcher started a job of {run['ranks']} ranks instead of {ranks}")
        if run["reason"] not in ("converged", "iteration_limit", "attainable_accuracy"):
            raise ValueError(f"the job on {ranks} ranks ended early: {run['message']}")
        self.versions = run["versions"]
        statistics, steps = run["statistics"], run["iterations"] + 1
        phases = statistics["phase_seconds"]
        return {
            "ranks": ranks,
            "block_size": size,
            "matrix": matrix,
            "rows": run["matrix"]["rows"],
            "columns": run["rhs"]["columns"],
            "valid_timing": not run["oversubscribed"],
            "iterations": run["iterations"],
            "setup_seconds": phases["setup"],
            "iteration_seconds": (run["solve_seconds"] - phases["setup"]) / steps,
            **{f"{phase}_seconds": phases[phase] / steps for phase in report.PHASES},
            "reductions": statistics["reduction_count"] / steps,
            "reduction_bytes": statistics["reduction_bytes"] / steps,
            "halo_bytes": statistics["halo_bytes"] / steps,
            "peak_memory_bytes": max(statistics["peak_memory_bytes"]),
        }

    def _network(self, points: list[Point]) -> dict[str, float] | None:
        given = {"latency_seconds": self.args.latency, "bytes_per_second": self.args.bandwidth}
        given = {name: value for name, value in given.items() if value is not None}
        if len(given) == 2:
            return given
        ranks = max((point["ranks"] for point in points if point["valid_timing"]), default=1)
        return {**self._launch(ranks, ["-m", "distbcg.cli.network"]), **given} if ranks > 1 else None

    def _analyse(self, points: list[Point], network: dict[str, float] | None) -> dict[str, Any]:
        models, projection = [], []
        for size in self.args.block_sizes:
            series = [point for point in points if point["block_size"] == size]
            valid = [point for point in series if point["valid_timing"]]
            for point in series:
                point |= dict.fromkeys(("speedup", "efficiency", "model_seconds"))
            for point in valid:
                point |= scaling_model.rate(point, valid[0])
            if valid and network is not None:
                model = scaling_model.fit(series, self.tiny[size], network)
                models.append({"block_size": size, **asdict(model)})
                projection += scaling_model.project(
                    model, valid[0], self.args.mode == "weak", PROJECTED_RANKS
                )
                for point in valid:
                    point["model_seconds"] = model.seconds(point["rows"], point["ranks"])
        setting = {"mode": self.args.mode, "matrix": self.args.matrix, "command": self.args.words}
        results = {"points": points, "models": models, "projection": projection}
        return {"format_version": 1, **setting, "versions": self.versions, **results}

    def _write(self, study: dict[str, Any]) -> None:
        path = self.args.out
        if path is not None and path.endswith(".json"):
            report.write_json(path, study)
        elif path is not None:
            with replacing(path) as temporary, temporary.open("w", newline="") as file:
                writer = csv.DictWriter(file, ["kind", *study["points"][0]])
                writer.writeheader()
                writer.writerows({"kind": "measured", **point} for point in study["points"])
                writer.writerows({"kind": "projection", **point} for point in study["projection"])
        if self.args.plot is not None:
            plots.scaling(self.args.plot, study)


def _describe(study: dict[str, Any]) -> str:
    def cell(point: Point, key: str, factor: float = 1e3, form: str = ".2f") -> str:
        return "" if point.get(key) is None else format(point[key] * factor, form)

    rows = [
        ["block", "ranks", "iteration", "model", *report.PHASES, "speed-up", "efficiency", "MiB/rank", ""]
    ]
    projected = [
        point
        for point in study["projection"]
        if point["ranks"] in (64, 512) or 2 * point["ranks"] > PROJECTED_RANKS
    ]
    for point in [*study["points"], *projected]:
        note = {True: "", False: "invalid timing: oversubscribed", None: "projection"}[
            point.get("valid_timing")
        ]
        times = [cell(point, f"{name}_seconds") for name in ("iteration", "model", *report.PHASES)]
        rates = cell(point, "speedup", 1), cell(point, "efficiency", 1, ".0%")
        rows.append(
            [
                point["block_size"],
                point["ranks"],
                *times,
                *rates,
                cell(point, "peak_memory_bytes", 2**-20, ".0f"),
                note,
            ]
        )
    lines = [f"{study['matrix']}: {study['mode']} scaling, milliseconds per iteration", table(rows)]
    if not study["models"]:
        return "\n".join(
            [*lines, "a projection needs a valid point on 2 ranks, or --latency and --bandwidth"]
        )
    model = study["models"][0]
    latency, bandwidth = model["latency_seconds"] * 1e6, model["bytes_per_second"] / 1e9
    network = f"latency {latency:.2f} us, bandwidth {bandwidth:.2f} GB/s"
    return "\n".join([*lines, f"projections are a model, not measurements: {network}"])
