"""A latency and bandwidth model of one iteration, the growth of their number, and the set-up."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..iteration.reduction_count import overhead
from .cycle_model import Cycle, fit_cycle, sides
from .setup_model import SetupModel, fit_setup

Point = dict[str, Any]


@dataclass(frozen=True)
class Model:
    """Seconds = the rows' work, shared + what every rank repeats + reductions + the halo + a cycle's."""

    row_seconds: float
    serial_seconds: float
    reductions: float
    reduction_bytes: float
    halo_bytes: float
    latency_seconds: float
    bytes_per_second: float
    cycle: Cycle | None = None
    #: The iterations of a solve grow as this power of the ranks.
    iteration_growth: float | None = None
    #: What every rank repeats once in a solve, at its start and its exit.
    start_seconds: float = 0.0
    setup: SetupModel | None = None

    def communication(self, rows: int, ranks: int) -> float:
        if ranks == 1:
            return 0.0
        tree = self.reductions * self.latency_seconds + self.reduction_bytes / self.bytes_per_second
        messages, size = float(sides(ranks)), self.halo_bytes * sides(ranks) / 2
        if self.cycle is not None:
            messages += self.cycle.messages(rows, ranks)
            size += self.cycle.halos(rows, ranks) * size
        exchanges = messages * self.latency_seconds + size / self.bytes_per_second
        return math.ceil(math.log2(ranks)) * tree + exchanges

    def seconds(self, rows: int, ranks: int) -> float:
        alone = self.row_seconds * math.ceil(rows / ranks) + self.serial_seconds
        unshared = 0.0 if self.cycle is None else self.cycle.unshared_seconds(rows, ranks)
        return alone + unshared + self.communication(rows, ranks)

    def start_share(self, point: Point) -> float:
        return float(self.start_seconds / (point["iterations"] + 1))

    def as_measured(self, point: Point) -> float:
        """A point's time has the start and the exit spread over its iterations."""
        return self.seconds(point["rows"], point["ranks"]) + self.start_share(point)

    def in_form(self, one_reduction: bool, base: Point) -> Model:
        """For either form of DR-BCG, if this is the model of `base`. The overlap with X earns no credit."""
        sign, extra = one_reduction - base["one_reduction"], overhead(base["block_size"], base["columns"])
        changed: dict[str, Any] = {
            name: max(getattr(self, name) + sign * more, 0) for name, more in extra._asdict().items()
        }
        return replace(self, reductions=self.reductions - sign, **changed)


def iteration_growth(points: list[Point]) -> float | None:
    """The exponent that fits the solves which reached their end, timed or not. Two would say too little."""
    counts = [(point["ranks"], point["iterations"]) for point in points if point["converged"]]
    if len(counts) < 3 or min(iterations for _, iterations in counts) == 0:
        return None
    x, y = np.log(counts).T
    return max(0.0, float(np.polyfit(x, y, 1)[0]))


def fixed_cost(point: Point) -> float:
    """What is left of an iteration without the rows' work and the reductions."""
    phases = ("product", "pc", "dense", "reductions")
    return max(0.0, point["iteration_seconds"] - sum(point[f"{phase}_seconds"] for phase in phases))


def fit(points: list[Point], overhead: dict[str, float], network: dict[str, float]) -> Model:
    """Computation comes from the point with the fewest ranks alone, so that the others can check the model.

    The `overhead` is from another run, so it counts only as far as that point has room for it.
    Counts do not depend on timing, so the halo comes from the point with the most ranks, valid or not.
    """
    base = min((point for point in points if point["valid_timing"]), key=lambda point: point["ranks"])
    widest = max(points, key=lambda point: point["ranks"])
    serial = min(fixed_cost(base), max(overhead["serial_seconds"], base["bounds_seconds"]))
    steps = base["iterations"] + 1
    start = min(overhead["start_seconds"], (fixed_cost(base) - serial) * steps)
    shared = base["iteration_seconds"] - base["reductions_seconds"] - serial - start / steps
    cycle = fit_cycle(base, widest) if base["levels"] else None
    if cycle is not None:
        shared = max(0.0, shared - cycle.unshared_seconds(base["rows"], base["ranks"]))
    return Model(
        row_seconds=shared / math.ceil(base["rows"] / base["ranks"]),
        serial_seconds=serial,
        reductions=base["reductions"],
        reduction_bytes=base["reduction_bytes"],
        halo_bytes=widest["halo_bytes"] * 2 / max(1, sides(widest["ranks"])),
        cycle=cycle,
        iteration_growth=iteration_growth(points),
        start_seconds=start,
        setup=fit_setup(base, widest, overhead["setup_seconds"]) if "setup_seconds" in base else None,
        **network,
    )


def rate(point: Point, base: Point) -> dict[str, float | None]:
    """Speed-up in rows per second, which serves strong and weak studies alike, and efficiency.

    That of a solve also counts the growth of the iterations, where it is known, and the total one the set-up.
    """
    speedup = (point["rows"] / point["iteration_seconds"]) / (base["rows"] / base["iteration_seconds"])
    efficiency = speedup * base["ranks"] / point["ranks"]
    is_known = base["converged"] and point.get("converged", True) and point["iterations"]
    whole = efficiency * base["iterations"] / point["iterations"] if is_known else None
    total = None
    if is_known and point.get("total_seconds"):
        now, then = (each["rows"] / each["total_seconds"] / each["ranks"] for each in (point, base))
        total = now / then
    return {
        "speedup": speedup,
        "efficiency": efficiency,
        "solve_efficiency": whole,
        "total_efficiency": total,
    }


def project(model: Model, base: Point, weak: bool, most_ranks: int) -> list[Point]:
    """Regular iterations. The start and the exit count in the efficiency of a solve."""
    points, ranks = [], base["ranks"]
    regular = base | {"iteration_seconds": base["iteration_seconds"] - model.start_share(base)}
    while ranks <= most_ranks:
        rows = base["rows"] * ranks // base["ranks"] if weak else base["rows"]
        point = {"ranks": ranks, "block_size": base["block_size"], "rows": rows}
        point["iteration_seconds"] = model.seconds(rows, ranks)
        for name, one_reduction in ("one_reduction_seconds", True), ("two_reductions_seconds", False):
            point[name] = model.in_form(one_reduction, base).seconds(rows, ranks)
        point["iterations"] = None
        if model.iteration_growth is not None and base["converged"]:
            point["iterations"] = base["iterations"] * (ranks / base["ranks"]) ** model.iteration_growth
        point["levels"], point["cycle_messages"] = 0, 0
        if model.cycle is not None:
            point["levels"] = model.cycle.levels(rows)
            point["cycle_messages"] = model.cycle.messages(rows, ranks)
        point["setup_seconds"] = point["total_seconds"] = None
        if model.setup is not None:
            setup = model.setup.seconds(rows, ranks, model.latency_seconds, model.bytes_per_second)
            point["setup_seconds"] = setup
            if point["iterations"] is not None:
                point["total_seconds"] = setup + (point["iterations"] + 1) * model.as_measured(point)
        points.append(point | rate(point, regular))
        if point["iterations"] is not None:
            whole = rate(point | {"iteration_seconds": model.as_measured(point)}, base)
            points[-1]["solve_efficiency"] = whole["solve_efficiency"]
        ranks *= 2
    return points
