"""What a solve prints before and after."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ..._base.runtime import Array
from ...reason import Reason
from ...result import Result, Statistics

MOST_ROWS = 32
WORST_ROWS = 12
_MU = {
    "given": "given; the upper bounds hold if it is under the smallest eigenvalue of M^-1 A",
    "proved": "proved",
    "estimate": "an estimate",
}
#: The report's terms.
_PLAIN = {
    "packed rows": "distbcg multiplied by its own copy of A",
    "PETSc, by blocks": "PETSc multiplied A by whole blocks",
    "PETSc, by columns": "PETSc multiplied A by one column at a time",
    "reordered within ranks": "reordered the rows",
    "partitioned": "moved rows between ranks",
}
_APPLIED = {"by blocks": "whole blocks", "by columns": "one column at a time"}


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
    matrix, options, rhs = setting["matrix"], setting["options"], setting["rhs"]
    kind = "random " * (rhs["source"] == f"random:{rhs['columns']}") + "right-hand side"
    left = f", {count(setting['left']['columns'], 'column')} of C" if "left" in setting else ""
    return (
        f"{matrix['source']}: {count(matrix['rows'], 'row')}, {count(matrix['nonzeros'], 'nonzero')}, "
        f"{count(rhs['columns'], kind)}{left}, {count(setting['ranks'], 'rank')}\n"
        f"{options['method']}, pc {options['pc']}, stop on the {options['stop']} at rtol {options['rtol']:g}"
    )


def outcome(figures: list[str], result: Result, report: dict[str, Any]) -> str:
    spent = f"{count(result.iterations, 'iteration')}, {report['solve_seconds']:.3g} s"
    lines = [
        "",
        *figures,
        *what_ran(result),
        *_pc(result.statistics, report["options"]["pc"]),
        *(f"warning: {warning}" for warning in report["warnings"]),
        f"converged: {spent}" if result.converged else f"not converged after {spent}: {report['message']}",
    ]
    return "\n".join(lines)


def what_ran(result: Result) -> list[str]:
    ran, m = result.statistics, len(result.upper)
    lines = [_mu(result)]
    if ran.block_size > 1:
        blocks = "one block" if ran.groups == 1 else f"{ran.groups:,} blocks of up to {ran.block_size}"
        lines.append(f"the {m:,} columns form {blocks}")
    elif m > 1:
        lines.append("each column is solved on its own")
    code = {"numpy": "NumPy", "portable": "portable C"}.get(ran.kernel, f"C with {ran.kernel} instructions")
    lines.append(f"computed in {code}; {_PLAIN.get(ran.product_path, ran.product_path)}")
    if ran.numbering != "as given":
        lines.append(f"for speed the solver {_PLAIN.get(ran.numbering, 'moved rows')}; X is in your order")
    if ran.basis_bytes:
        lines.append(f"the Lanczos basis took {ran.basis_bytes / 2**20:.3g} MiB on rank 0")
    return lines


def how_applied(ran: Statistics) -> str:
    """What follows the preconditioner's name."""
    way, bracket, details = ran.pc_application.partition(" (")
    return f", applied to {_APPLIED[way]}{bracket}{details}" if way in _APPLIED else ""


def _pc(ran: Statistics, asked: str) -> list[str]:
    chosen = "auto chose " * (asked == "auto")
    return [] if asked == "none" else [f"pc {chosen}{ran.pc_type}{how_applied(ran)}"]


def runs(reasons: Sequence[Reason]) -> list[tuple[Reason, int]]:
    """Each stretch of one reason with its length, without a Python step for each column."""
    return [(reason, len(list(same))) for reason, same in groupby(reasons)]


def _mu(result: Result) -> str:
    if result.mu is None:
        return "no mu, so no upper bounds" if np.isinf(result.upper).any() else "no mu was needed"
    text = f"mu = {result.mu:.6g}: {_MU[result.mu_source]}"
    if result.mu_source != "estimate":
        return text
    if result.risk == 1:
        return f"{text} that was not checked, so an upper bound may be too small (risk 1)"
    return f"{text}; the risk that an upper bound is too small is {result.risk:g}"


def columns(result: Result, stop: str) -> list[str]:
    m = len(result.upper)
    shown: Array = np.arange(m)
    notes = []
    if m > MOST_ROWS:
        measure = result.upper if stop == "error" else result.residual
        with np.errstate(over="ignore"):
            excess = measure / np.maximum(result.tolerance, np.finfo(float).tiny)
        stretches, totals = runs(result.column_reasons), Counter[Reason]()
        for reason, length in stretches:
            totals[reason] += length
        passed = np.repeat([reason is Reason.CONVERGED for reason, _ in stretches], [n for _, n in stretches])
        shown = np.sort(np.lexsort((-excess, passed))[:WORST_ROWS])
        tally = ", ".join(f"{n} {_status(reason)}" for reason, n in totals.most_common())
        notes = [f"the {WORST_ROWS} worst of {m} columns ({tally}); --report has them all"]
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
        "",
        "lower, upper: bounds on each column's error in the A-norm",
    ]


def _status(reason: Reason) -> str:
    return reason.name.lower().replace("_", " ")
