"""The result of a solve, put together from its groups."""

from __future__ import annotations

import numpy as np

from ..methods.lanczos import step_bytes
from ..reason import Reason, bounds_hold
from ..result import Estimate, History, Result, Statistics
from .batches import Batches
from .skipped import with_skipped


def make_result(solve: Batches, notes: list[str]) -> Result:
    """`notes` are further warnings."""
    groups, figures = solve.groups, solve.monitoring.latest
    reasons = tuple(reason for group in groups for reason in group.reasons)
    reason = solve.reason
    iterations = np.concatenate([np.full(len(group.columns), group.iterations) for group in groups])
    if solve.skipped and (stop := solve.monitoring.stop) is not None:
        reasons += (stop,) * len(solve.skipped)
        iterations = np.pad(iterations, (0, len(solve.skipped)))
    count = solve.iterations + 1
    rows = [
        g.history.rows(g.iterations, figures[:3, g.columns.start : g.columns.stop], count) for g in groups
    ]
    history, used = solve.ops.agree((np.concatenate(rows, axis=2), _mu(solve)))
    risk = max(group.risk for group in groups)
    for array in (figures, history, iterations):
        array.flags.writeable = False
    return Result(
        X=solve.operands.X,
        converged=reason is Reason.CONVERGED,
        reason=reason,
        iterations=count - 1,
        lower=figures[0],
        upper=figures[1],
        residual=figures[2],
        tolerance=figures[3],
        mu=used,
        mu_source=groups[0].mu.source,
        certified=groups[0].mu.is_certain and bounds_hold(reason),
        warnings=solve.ops.agree(
            (
                *_warnings(solve, reason, risk),
                *_analysis_warnings(solve, reason),
                *solve.setup.warnings,
                *notes,
            )
        ),
        column_reasons=reasons,
        column_iterations=iterations,
        history=with_skipped(History(*history), figures),
        coefficients=groups[0].coefficients(used),
        statistics=_statistics(solve),
        risk=risk,
    )


def _mu(solve: Batches) -> float | None:
    """The least of the groups' values; of the guarded ones, if there are any."""
    known = [group.mu for group in solve.groups if group.mu.value is not None]
    if not known:
        return None
    mu = min(known, key=lambda mu: (mu.risk, mu.value))
    return (
        Estimate(mu.value or 0, mu.risk, solve.signature() if mu.risk < 1 else 0)
        if mu.source == "estimate"
        else mu.value
    )


def _analysis_warnings(solve: Batches, reason: Reason) -> list[str]:
    projector = solve.ops.projector
    if not bounds_hold(reason):
        texts = [text for group in solve.groups for text in group.findings.inconsistencies]
        return texts[:1] + [f"the same holds for {len(texts) - 1} more of the columns"] * (len(texts) > 1)
    warnings = projector.warnings()
    _, upper, residual, tolerance = solve.monitoring.latest
    name, figure = ("upper", upper) if solve.options.stop == "error" else ("residual", residual)
    if reason is Reason.CONVERGED and projector.dirichlet and (figure > tolerance).any():
        warnings.append(
            f"the free unknowns meet the tolerance; {name} exceeds it because it includes the rounding of X "
            f"in {projector.dirichlet.count} constrained rows"
        )
    return warnings


def _warnings(solve: Batches, reason: Reason, risk: float) -> tuple[str, ...]:
    warnings = []
    if solve.disproved is not None and (wrong := solve.disproved.value) is not None:
        ritz = min(group.ritz_value for group in solve.groups)
        value = f"of {ritz:.6g}" if ritz < wrong else "under it"
        text = f"mu = {wrong:.6g} is disproved by a Ritz value {value}; "
        text += "the solve went on with an estimate"
        if solve.ops.pc.describe().type != "none" and solve.disproved.source == "given":
            text += (
                ". With a preconditioner M, mu must bound the smallest eigenvalue of M^-1 A; "
                "the usual mistake is to give that of A"
            )
        warnings.append(text)
    if bounds_hold(reason) and risk == 1 and solve.groups[0].mu.source == "estimate":
        warnings.append(
            "the solve ended before the estimate of mu had settled, so upper may be too small"
            if solve.guards
            else "no probe guards the estimate of mu, so upper may be too small: pass probe=True or a mu"
        )
    if solve.skipped:
        warnings.append(
            f"the solve stopped before column {solve.skipped.start}: the columns from there on keep "
            "their guess, if any, and their errors are unknown"
        )
    if not all(group.reliable for group in solve.groups):
        warnings.append(
            f"the coefficients of {solve.options.method} lost their accuracy: the history may be wrong, "
            "but the final bounds do without them"
        )
    if any(Reason.MEMORY_LIMIT in group.reasons for group in solve.groups):
        width = sum(len(group.columns) + solve.probe for group in solve.batches[0])
        warnings.append(
            f"the Lanczos basis takes {step_bytes(solve.ops, width):,} bytes per rank in each iteration, "
            f"and memory_limit is {solve.options.memory_limit:,.0f}"
        )
    return tuple(warnings)


def _statistics(solve: Batches) -> Statistics:
    ops, profile = solve.ops, solve.ops.profile
    first, pc = solve.batches[0], ops.pc.describe()
    return Statistics(
        kernel=ops.kernels.name,
        product_path=ops.matrix.product_name(
            sum(len(group.columns) + solve.probe for group in first), ops.cheap_pc
        ),
        pc_type=pc.type,
        pc_application=pc.application + ", columns side by side" * all(g.pseudo_block for g in solve.groups),
        block_size=solve.plan.block_size,
        groups=sum(map(len, solve.plan.batches)),
        probe=solve.probe,
        seconds=profile.solve.seconds,
        setup=profile.setup.seconds,
        product=profile.product.seconds,
        pc=profile.pc.seconds,
        dense=profile.dense.seconds,
        reductions=profile.reductions.seconds,
        bounds=profile.bounds.seconds,
        reduction_count=profile.reduction_count,
        reduction_bytes=profile.reduction_bytes,
        halo_bytes=profile.halo_bytes,
        qr_fallbacks=profile.fallbacks,
        check_iterations=sum(group.check_iterations for group in solve.groups),
        basis_bytes=sum(group.basis_bytes for group in first),
        numbering=solve.setup.analysis.reordering.summary,
        one_reduction=solve.plan.one_reduction,
        cycle_messages=pc.messages,
    )
