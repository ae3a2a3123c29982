"""What the solve command prints before and after."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.runtime import Array
from ...reason import Reason
from ...result import Result, Statistics

_MOST_ROWS = 32
_WORST_ROWS = 12
_MU = {
    "given": "given; the upper bounds hold if it is under the smallest eigenvalue of M^-1 A",
    "proved": "proved",
    "estimate": "an estimate",
}


def table(rows: Sequence[Sequence[Any]], left: int = 0) -> str:
    """Aligned columns: the first `left` and the last to the left, the others to the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        padded = [
            cell.ljust(w) if i < left else cell.rjust(w)
            for i, (cell, w) in enumerate(zip(row, widths, strict=True))
        ]
        return "  ".join([*padded[:-1], row[-1]]).rstrip()

    return "\n".join(map(line, cells))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def heading(setting: dict[str, Any]) -> str:
    matrix, options = setting["matrix"], setting["options"]
    return (
        f"{matrix['source']}: {count(matrix['rows'], 'row')}, {count(matrix['nonzeros'], 'nonzero')}, "
        f"{count(setting['rhs']['columns'], 'right-hand side')}, {count(setting['ranks'], 'rank')}\n"
        f"{options['method']}, pc {options['pc']}, stop on the {options['stop']} at rtol {options['rtol']:g}"
    )


def outcome(result: Result, report: dict[str, Any]) -> str:
    ran = result.statistics
    spent = f"{count(result.iterations, 'iteration')}, {report['solve_seconds']:.3g} s"
    lines = [
        "",
        *_columns(result, report["options"]["stop"]),
        "",
        "lower, upper: bounds on each column's error in the A-norm",
        _mu(result),
        f"kernel {ran.kernel}; product: {ran.product_path}; "
        f"{count(ran.groups, 'group')} of up to {ran.block_size}"
        + ("" if ran.numbering == "as given" else f"; rows {ran.numbering}"),
        *_pc(ran, report["options"]["pc"]),
        *([f"Lanczos basis: {ran.basis_bytes / 2**20:.3g} MiB on rank 0"] if ran.basis_bytes else []),
        *(f"warning: {warning}" for warning in result.warnings),
        f"converged: {spent}" if result.converged else f"not converged after {spent}: {result.reason}",
    ]
    return "\n".join(lines)


def _pc(ran: Statistics, asked: str) -> list[str]:
    text = ran.pc_type if ran.pc_type == "none" else f"{ran.pc_type}, {ran.pc_application}"
    return [] if asked == "none" else [f"pc {'auto chose ' * (asked == 'auto')}{text}"]


def _mu(result: Result) -> str:
    if result.mu is None:
        return "no mu, so no upper bounds" if np.isinf(result.upper).any() else "no mu was needed"
    text = f"mu = {result.mu:.6g}: {_MU[result.mu_source]}"
    if result.mu_source != "estimate":
        return text
    if result.risk == 1:
        return f"{text}, unguarded (risk 1)"
    return f"{text}; the risk that an upper bound is too small is {result.risk:g}"


def _columns(result: Result, stop: str) -> list[str]:
    m = len(result.upper)
    shown: Array = np.arange(m)
    notes = []
    if m > _MOST_ROWS:
        measure = result.upper if stop == "error" else result.residual
        excess = measure / np.maximum(result.tolerance, np.finfo(float).tiny)
        passed = [reason is Reason.CONVERGED for reason in result.column_reasons]
        shown = np.sort(np.lexsort((-excess, passed))[:_WORST_ROWS])
        tally = ", ".join(
            f"{n} {_status(reason)}" for reason, n in Counter(result.column_reasons).most_common()
        )
        notes = [f"the {_WORST_ROWS} worst of {m} columns ({tally}); --report has them all"]
    figures = result.lower, result.upper, result.residual, result.tolerance
    rows = [
        [
            j,
            *(f"{values[j]:.3e}" for values in figures),
            result.column_iterations[j],
            _status(result.column_reasons[j]),
        ]
        for j in shown
    ]
    return [
        table([["column", "lower", "upper", "residual", "tolerance", "iterations", "status"], *rows]),
        *notes,
    ]


def _status(reason: Reason) -> str:
    return reason.name.lower().replace("_", " ")
