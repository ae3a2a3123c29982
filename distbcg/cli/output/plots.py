"""Plots, through matplotlib without a display."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...io.atomic import check_writable
from ...iteration.skipped import without_skipped
from ...result import Result
from .writers import writing

_FORMATS = ("png", "pdf", "svg")


def check(path: str) -> None:
    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise ValueError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")
    check_writable(path)


@contextmanager
def _panels(path: str, title: str, count: int) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * count, 4), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplots(1, count)
    yield panels
    for panel in panels:
        panel.grid(alpha=0.3)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
    with writing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=120)


def convergence(path: str, result: Result, title: str, stop: str) -> None:
    """Each curve is the largest over the columns; its band reaches down to the smallest."""
    history = without_skipped(result.history)
    upper = "upper bound (estimated μ)" if result.mu_source == "estimate" else "upper bound"
    with _panels(path, title, 2) as (error, residual):
        curves = (error, history.upper, upper, "C3"), (error, history.lower, "lower bound", "C2")
        for panel, rows, label, colour in (*curves, (residual, history.residual, "residual", "C0")):
            visible = np.ma.masked_where(~np.isfinite(rows) | (rows <= 0), rows)
            if visible.count():
                steps = np.arange(len(rows))
                panel.semilogy(
                    steps,
                    visible.max(axis=1),
                    color=colour,
                    label=label,
                    marker="." * (len(rows) < 30),
                    clip_on=False,
                )
                panel.fill_between(
                    steps, visible.min(axis=1), visible.max(axis=1), color=colour, alpha=0.2, lw=0
                )
        if result.tolerance.max() > 0:
            tested = error if stop == "error" else residual
            tested.axhline(result.tolerance.max(), color="k", ls=":", label="tolerance")
        for panel, label in (error, "error in the A-norm"), (residual, "residual 2-norm"):
            panel.set(
                xlabel="iteration", ylabel=f"{label}, largest column", xlim=(0, max(result.iterations, 1))
            )
            panel.xaxis.get_major_locator().set_params(integer=True)
            if history.upper.shape[1] > 1:
                panel.fill_between([], [], color="k", alpha=0.2, lw=0, label="shaded: range over the columns")


def scaling(path: str, study: dict[str, Any]) -> None:
    """Speed-up and efficiency of the valid points, with the model's projection dashed."""
    with _panels(path, f"{study['matrix']}: {study['mode']} scaling", 2) as panels:
        for i, size in enumerate(sorted({point["block_size"] for point in study["points"]})):
            for kind, style, label in (("points", "o-", "measured"), ("projection", "--", "projection")):
                points = [p for p in study[kind] if p["block_size"] == size and p["speedup"] is not None]
                for panel, key in zip(panels, ("speedup", "efficiency"), strict=True):
                    ranks, values = [p["ranks"] for p in points], [p[key] for p in points]
                    if points:
                        panel.plot(ranks, values, style, color=f"C{i}", label=f"block size {size}, {label}")
        for ranks in sorted({point["ranks"] for point in study["points"] if not point["valid_timing"]}):
            panels[1].axvline(ranks, color="0.6", ls=":", label=f"{ranks} ranks: oversubscribed, not timed")
        for panel in panels:
            panel.set_xscale("log", base=2)
            panel.xaxis.set_major_formatter("{x:g}")
        panels[0].set(xlabel="ranks", ylabel="speed-up of an iteration", yscale="log")
        panels[1].set(xlabel="ranks", ylabel="efficiency", ylim=(0, None))
