"""The result of a solve, put together from its groups."""

from __future__ import annotations

import numpy as np

from ..methods.lanczos import step_bytes
from ..reason import Reason, is_definite
from ..result import History, Result, Statistics
from .batches import Batches


def make_result(solve: Batches) -> Result:
    groups, figures = solve.groups, solve.monitoring.figures
    reasons = tuple(reason for group in groups for reason in group.reasons)
    reason = max(set(reasons), key=list(Reason).index)
    iterations = np.concatenate([np.full(len(group.columns), group.iterations) for group in groups])
    count = int(iterations.max()) + 1
    rows = [g.ledger.rows(g.iterations, figures[:3, g.columns.start : g.columns.stop], count) for g in groups]
    used = min((g.mu.value for g in groups if g.mu.value is not None), default=None)
    history, used = solve.space.agree((np.concatenate(rows, axis=2), used))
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
        certified=groups[0].mu.is_certain and is_definite(reason),
        warnings=solve.space.agree(_warnings(solve, reason)),
        column_reasons=reasons,
        column_iterations=iterations,
        history=History(*history),
        coefficients=groups[0].coefficients(used),
        statistics=_statistics(solve),
    )


def _warnings(solve: Batches, reason: Reason) -> tuple[str, ...]:
    warnings = []
    if solve.disproved is not None and (wrong := solve.disproved.value) is not None:
        ritz = min(group.ritz_value for group in solve.groups)
        value = f"of {ritz:.6g}" if ritz < wrong else "under it"
        text = f"mu = {wrong:.6g} is disproved by a Ritz value {value}; "
        text += "the solve went on with an estimate"
        if solve.space.pc.type != "none":
            text += (
                ". With a preconditioner M, mu must bound the smallest eigenvalue of M^-1 A; "
                "the usual mistake is to give that of A"
            )
        warnings.append(text)
    if is_definite(reason) and not all(group.settled for group in solve.groups):
        warnings.append("the solve ended before the estimate of mu had settled, so upper may be too small")
    if not all(group.reliable for group in solve.groups):
        warnings.append(
            f"the coefficients of {solve.options.method} lost their accuracy: the history may be wrong, "
            "but the final bounds do without them"
        )
    if any(Reason.MEMORY_LIMIT in group.reasons for group in solve.groups):
        width = sum(len(group.columns) + solve.probe for group in solve.batches[0])
        warnings.append(
            f"the Lanczos basis takes {step_bytes(solve.space, width):,} bytes per rank in each iteration, "
            f"and memory_limit is {solve.options.memory_limit:,.0f}"
        )
    return tuple(warnings)


def _statistics(solve: Batches) -> Statistics:
    space, profile = solve.space, solve.space.profile
    first = solve.batches[0]
    return Statistics(
        kernel=space.kernels.name,
        product_path=space.product_name(sum(len(group.columns) + solve.probe for group in first)),
        pc_type=space.pc.type,
        pc_application="by columns" if space.has_null_space else space.pc.application,
        block_size=len(first[0].columns),
        groups=len(solve.groups),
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
    )
