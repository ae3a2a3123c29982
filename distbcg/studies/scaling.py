"""A scaling study: one solve job for each point, then the model."""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Any

from ..blocks.profile import PHASES
from ..gallery.names import gallery_shape
from ..io.source import without_name
from . import model as scaling_model
from . import traffic
from .launcher import launch_words
from .model import Point

PROJECTED_RANKS = 4096
_UNCOUNTED = "the stages' messages are not counted: that needs a C compiler and PETSc's headers"


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.shape = gallery_shape(args.matrix)
        # A Slurm batch script has a task number too, so only MPI's own variables tell.
        if any(name in os.environ for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK")):
            raise ValueError("scaling starts its own MPI jobs: run it without mpiexec")
        if args.mode == "weak" and (self.shape is None or len(self.shape[1]) == 1):
            raise ValueError("a weak study needs a gallery problem on a box, which can grow with the ranks")
        for name in ("repeat", "max_it", "timeout", "columns", "latency", "bandwidth"):
            if getattr(args, name) is not None and not getattr(args, name) > 0:
                raise ValueError(f"--{name.replace('_', '-')} must be positive")
        # All at once, so that a job that cannot fit is refused before the others have taken hours.
        self._launchers = {ranks: launch_words(args.launcher, ranks) for ranks in (1, *args.ranks)}
        self._counters = traffic.library()
        self._warnings = {} if self._counters else {_UNCOUNTED: None}
        self._versions: dict[str, str] = {}
        self._overheads: dict[int, dict[str, float]] = {}

    def run(self) -> tuple[dict[str, Any], ValueError | None]:
        """The study, and what cut it short: the points before that may have cost hours."""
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
                self._overheads = {size: self._overhead(size) for size in args.block_sizes}
            network = found
        except ValueError as error:
            if not any(runs.values()):
                raise
            failure = error
        by_time = [
            sorted(measured, key=lambda p: p["iteration_seconds"]) for measured in runs.values() if measured
        ]
        return self._analyse([measured[len(measured) // 2] for measured in by_time], network), failure

    def _launch(self, ranks: int, words: list[str]) -> Any:
        """Run a Python program whose last argument is a JSON file to write, and return what it wrote."""
        # Beside the output or here: unlike /tmp, the nodes of a cluster share these.
        with tempfile.TemporaryDirectory(prefix=".scaling", dir=Path(self.args.out or "x").parent) as folder:
            path = Path(folder, "job.json").absolute()
            command = [*self._launchers[ranks], sys.executable, *words, str(path)]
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
                    raise ValueError(f"the job on {ranks} ranks took too long: raise --timeout") from None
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
            "distbcg.cli.recorded",
            self._counters or "-",
            "solve",
            matrix,
            "--pc",
            args.pc,
            *flags.split(),
            *["--mirror"] * args.mirror,
            *args.petsc_words,
            "--report",
        ]
        run = self._launch(ranks, words)
        if run["ranks"] != ranks:
            raise ValueError(f"the launcher started a job of {run['ranks']} ranks instead of {ranks}")
        if run["reason"] not in ("converged", "iteration_limit", "attainable_accuracy"):
            raise ValueError(f"the job on {ranks} ranks ended early: {run['message']}")
        self._versions = run["versions"]
        self._warnings |= dict.fromkeys(
            text for text in run["warnings"] if text.startswith(without_name(matrix))
        )
        statistics, steps = run["statistics"], run["iterations"] + 1
        phases = statistics["phase_seconds"]
        levels = re.search(r"(\d+) levels", statistics["pc_application"])
        return {
            "ranks": ranks,
            "block_size": size,
            "matrix": matrix,
            "rows": run["matrix"]["rows"],
            "columns": run["rhs"]["columns"],
            "valid_timing": not run["oversubscribed"],
            "iterations": run["iterations"],
            "one_reduction": statistics["one_reduction"],
            "setup_seconds": phases["setup"],
            "iteration_seconds": (run["solve_seconds"] - phases["setup"]) / steps,
            **{f"{phase}_seconds": phases[phase] / steps for phase in PHASES},
            "reductions": statistics["reduction_count"] / steps,
            "reduction_bytes": statistics["reduction_bytes"] / steps,
            "halo_bytes": statistics["halo_bytes"] / steps,
            "peak_memory_bytes": max(statistics["peak_memory_bytes"]),
            "converged": run["converged"],
            "nonzeros": run["matrix"]["nonzeros"],
            "levels": int(levels[1]) if levels else 0,
            "cycle_messages": statistics["cycle_messages"],
            "total_seconds": run["solve_seconds"],
            **run["stages"],
        }

    def _overhead(self, size: int) -> dict[str, float]:
        args = self.args
        words = [
            "-m",
            "distbcg.studies.overhead",
            args.pc,
            str(size),
            str(args.columns or size),
            *args.petsc_words,
        ]
        runs = [self._launch(1, words) for _ in range(args.repeat)]
        return {name: median(run[name] for run in runs) for name in runs[0]}

    def _network(self, points: list[Point]) -> dict[str, float] | None:
        given = {"latency_seconds": self.args.latency, "bytes_per_second": self.args.bandwidth}
        given = {name: value for name, value in given.items() if value is not None}
        if len(given) == 2:
            return given
        ranks = max((point["ranks"] for point in points if point["valid_timing"]), default=1)
        return {**self._launch(ranks, ["-m", "distbcg.studies.network"]), **given} if ranks > 1 else None

    def _analyse(self, points: list[Point], network: dict[str, float] | None) -> dict[str, Any]:
        models, projection = [], []
        for size in self.args.block_sizes:
            series = [point for point in points if point["block_size"] == size]
            valid = [point for point in series if point["valid_timing"]]
            for point in series:
                point |= dict.fromkeys(
                    ("speedup", "efficiency", "model_seconds", "solve_efficiency", "total_efficiency")
                )
            for point in valid:
                point |= scaling_model.rate(point, valid[0])
            if valid and network is not None:
                model = scaling_model.fit(series, self._overheads[size], network)
                models.append({"block_size": size, **asdict(model)})
                projection += scaling_model.project(
                    model, valid[0], self.args.mode == "weak", PROJECTED_RANKS
                )
                for point in valid:
                    form = model.in_form(point["one_reduction"], valid[0])
                    point["model_seconds"] = form.as_measured(point)
        setting = {"mode": self.args.mode, "matrix": self.args.matrix, "command": self.args.words}
        results = {
            "points": points,
            "models": models,
            "projection": projection,
            "warnings": list(self._warnings),
        }
        return {"format_version": 1, **setting, "versions": self._versions, **results}
