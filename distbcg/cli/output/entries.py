"""What the bilinear command prints of its result."""

from __future__ import annotations

import decimal
import math

import numpy as np

from ..._base.runtime import Array
from ...forms import BilinearResult
from .summary import MOST_ROWS, WORST_ROWS, table


def rounded_up(bound: float) -> str:
    """To four digits. To the nearest, it would be no bound."""
    if not math.isfinite(bound):
        return "inf"
    context = decimal.Context(prec=4, rounding=decimal.ROUND_CEILING)
    return f"{float(context.create_decimal(float(bound))):.3e}"


def lines(F: BilinearResult, saved: dict[str, str | None]) -> list[str]:
    """`saved` says in which file each array is."""
    passed = (F.error <= F.tolerance) & np.isfinite(F.error)
    shown: Array = np.arange(F.value.size)
    notes = []
    if F.value.size > MOST_ROWS:
        with np.errstate(over="ignore"):
            excess = F.error / np.maximum(F.tolerance, np.finfo(float).tiny)
        shown = np.sort(np.argpartition(-excess, WORST_ROWS, axis=None)[:WORST_ROWS])
        size, tally = " x ".join(map(str, F.value.shape)), f"{passed.sum()} within their tolerance"
        notes = [f"the {WORST_ROWS} worst of {size} entries ({tally}); --out and --report have them all"]
    rows = [
        [
            *place,
            F.value[place].item(),
            rounded_up(F.error[place]),
            f"{F.tolerance[place]:.3e}",
            "within" if passed[place] else "not within",
        ]
        for place in zip(*np.unravel_index(shown, F.value.shape), strict=True)
    ]
    return [
        table([["row", "column", "value", "error", "tolerance", "status"], *rows]),
        *notes,
        "",
        "value: an entry of C^H A^-1 B; error: a bound on how far it is off, rounding included",
        *(f"{name} is in {path}" for name, path in saved.items() if path is not None),
        *([] if F.kept else ["no solutions were kept, so the solves went further: raise --memory-limit"]),
    ]
