"""A latency and bandwidth model of one iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from ..iteration.form import surcharge

Point = dict[str, Any]


@dataclass(frozen=True)
class Model:
    """Seconds = the rows' work, shared + what every rank repeats + reductions over a tree + the halo."""

    row_seconds: float
    serial_seconds: float
    reductions: float
    reduction_bytes: float
    halo_bytes: float
    latency_seconds: float
    bytes_per_second: float

    def communication(self, ranks: int) -> float:
        if ranks == 1:
            return 0.0
        tree = self.reductions * self.latency_seconds + self.reduction_bytes / self.bytes_per_second
        halo = 2 * self.latency_seconds + self.halo_bytes / self.bytes_per_second
        return math.ceil(math.log2(ranks)) * tree + halo

    def seconds(self, rows: int, ranks: int) -> float:
        return self.row_seconds * math.ceil(rows / ranks) + self.serial_seconds + self.communication(ranks)

    def in_form(self, one_reduction: bool, base: Point) -> Model:
        """For either form of DR-BCG, if this is the model of `base`. The overlap with X earns no credit."""
        sign, extra = one_reduction - base["one_reduction"], surcharge(base["block_size"], base["columns"])
        changed = {name: max(getattr(self, name) + sign * more, 0) for name, more in extra._asdict().items()}
        return replace(self, reductions=self.reductions - sign, **changed)


def fixed_cost(point: Point) -> float:
    """What is left of an iteration without the rows' work and the reductions."""
    phases = ("product", "pc", "dense", "reductions")
    return max(0.0, point["iteration_seconds"] - sum(point[f"{phase}_seconds"] for phase in phases))


def fit(points: list[Point], tiny: Point, network: dict[str, float]) -> Model:
    """Computation comes from the point with the fewest ranks alone, so that the others can check the model.

    `tiny` is a run with hardly any rows, which shows what every rank repeats.
    Counts do not depend on timing, so the halo comes from the point with the most ranks, valid or not.
    """
    base = min((point for point in points if point["valid_timing"]), key=lambda point: point["ranks"])
    widest = max(points, key=lambda point: point["ranks"])
    serial = min(fixed_cost(base), max(fixed_cost(tiny), base["bounds_seconds"]))
    shared = base["iteration_seconds"] - base["reductions_seconds"] - serial
    # With two ranks each has one neighbour; from three on, most have two.
    halo = widest["halo_bytes"] * (2 if widest["ranks"] == 2 else 1)
    return Model(
        row_seconds=shared / math.ceil(base["rows"] / base["ranks"]),
        serial_seconds=serial,
        reductions=base["reductions"],
        reduction_bytes=base["reduction_bytes"],
        halo_bytes=halo,
        **network,
    )


def rate(point: Point, base: Point) -> dict[str, float]:
    """Speed-up in rows per second, which serves strong and weak studies alike, and efficiency."""
    speedup = (point["rows"] / point["iteration_seconds"]) / (base["rows"] / base["iteration_seconds"])
    return {"speedup": speedup, "efficiency": speedup * base["ranks"] / point["ranks"]}


def project(model: Model, base: Point, weak: bool, most_ranks: int) -> list[Point]:
    points, ranks = [], base["ranks"]
    while ranks <= most_ranks:
        rows = base["rows"] * ranks // base["ranks"] if weak else base["rows"]
        point = {"ranks": ranks, "block_size": base["block_size"], "rows": rows}
        point["iteration_seconds"] = model.seconds(rows, ranks)
        for name, one_reduction in ("one_reduction_seconds", True), ("two_reductions_seconds", False):
            point[name] = model.in_form(one_reduction, base).seconds(rows, ranks)
        points.append(point | rate(point, base))
        ranks *= 2
    return points
