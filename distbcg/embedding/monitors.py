"""A KSP's monitors and its convergence test, at each iterate."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._base.dense import read_rows
from .._base.runtime import Mat, PETSc, Vec
from ..result import Progress, coefficients_of
from . import native
from .ksp_settings import database
from .ksp_solver import Notify


def of_petsc(ksp: Any, b: Vec, x: Vec, B: Mat | None = None) -> Notify:
    """In a solve that PETSc has begun. With B, monitors find its worst column in b and x."""
    has_own_test, wants_ritz_values = native.has_own_test(ksp), native.wants_ritz_values(ksp)
    is_watched = native.is_watched(ksp) or has_own_test

    def notify(progress: Progress, norm: float) -> int:
        if is_watched:
            X = progress.X  # brings it up to date
            if B is not None:
                worst = progress.columns[progress.residual[progress.columns].argmax()]
                b.setArray(read_rows(B)[:, worst])
                x.setArray(read_rows(X)[:, worst])
            if wants_ritz_values:
                native.publish_ritz_values(ksp, coefficients_of(progress))
            ksp.monitor(progress.iteration, norm)
        if has_own_test:
            return int(ksp.callConvergenceTest(progress.iteration, _norm_of_its_type(ksp, b, x, norm)))
        return _pythons_test(ksp, progress, norm)

    return notify


def of_python(ksp: Any) -> Notify:
    """For `mat_solve`. PETSc's own monitors may ask for a solution vector, and that call has none."""
    prints = database(ksp).hasName("ksp_monitor")

    def notify(progress: Progress, norm: float) -> int:
        if prints:
            PETSc.Sys.Print(f"{progress.iteration:3d} KSP Residual norm {norm:14.12e}", comm=ksp.getComm())
        for function, args, kwargs in ksp.getMonitor() or ():
            function(ksp, progress.iteration, norm, *args, **kwargs)
        return _pythons_test(ksp, progress, norm)

    return notify


def _pythons_test(ksp: Any, progress: Progress, norm: float) -> int:
    return 0 if ksp.getConvergenceTest() is None else int(ksp.callConvergenceTest(progress.iteration, norm))


def _norm_of_its_type(ksp: Any, b: Vec, x: Vec, norm: float) -> float:
    """Collective. A test may hold it against the same norm of b. Forming it costs as much as a step."""
    kind, kinds = ksp.getNormType(), PETSc.KSP.NormType
    if kind not in (kinds.PRECONDITIONED, kinds.NATURAL):
        return norm
    with ExitStack() as stack:
        A, _, pc, r, z = things = *ksp.getOperators(), ksp.getPC(), b.duplicate(), x.duplicate()
        for thing in things:
            stack.callback(thing.destroy)
        A.mult(x, r)
        r.aypx(-1, b)
        pc.apply(r, z)
        if null_space := A.getNullSpace():
            null_space.remove(z)
            null_space.destroy()
        return float(z.norm() if kind == kinds.PRECONDITIONED else np.sqrt(abs(r.dot(z))))
