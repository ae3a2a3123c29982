"""Harsh solves against exact truth. benchmarks/trust_campaign.py runs thousands, and the tests a slice."""

from contextlib import ExitStack
from typing import NamedTuple
from unittest.mock import patch

import misjudged
import numpy as np
from exact import Exact, centred
from harsh import FAMILIES, GRIDS, clamped, shuffled
from support import WORLD, PETSc, distribute, gather, refill, rows_of

import distbcg
from distbcg._base.database import temporary_options
from distbcg.iteration import plan
from distbcg.preconditioners.by_name import create_pc

PCS = [
    "none",
    "jacobi",
    "sor",
    "icc",
    "asm",
    "gamg",
    "hypre",
    "old factor",
    "amg",
    "auto",
    "amg, pseudo-block",
]
#: Each solve of the last variant draws one of the others.
PCS += ["one reduction"]
_TRUTH_ROUNDING = 1e-6


class Outcome(NamedTuple):
    family: str
    pc: str
    label: str
    reason: str
    iterations: int
    false: bool  # a column is called converged, and is not
    outside: bool  # a column's error is outside its bounds
    warned: bool  # that the bounds may be wrong
    gave_up: bool  # where KSPCG's answer passes
    worse: bool  # than the guess
    statistics: object = None


def right_hand_sides(rng, problem, kind, m):
    n = len(problem.points)
    if kind == "smooth":
        B = np.cos(np.arange(m) * problem.points[:, :1] * 2) * np.cos(
            np.arange(m) * problem.points[:, 1:] * 3
        )
        B += np.any(problem.floating) * problem.points[:, :1]
    elif kind == "point":
        B = 1.0 * (np.arange(n)[:, None] == rng.choice(n, m, replace=False))
    else:
        B = problem.A @ rng.standard_normal((n, m))
    if problem.free is not None and kind != "A x":
        B[~problem.free] = (problem.A.diagonal()[:, None] * rng.uniform(1, 2, (n, m)))[~problem.free]
    return centred(B, problem.floating)


class Trial:
    """One matrix, which the number determines, under each preconditioner."""

    families, widths = tuple(FAMILIES), (1, 1, 4, 8)

    def __init__(self, number, comm=WORLD):
        self.number, self.comm, self.family = number, comm, self.families[number % len(self.families)]
        self.contrast = 10.0 ** (4 + 2 * (number // len(self.families) % 5))
        self.problem = self._problem(np.random.default_rng(number))
        self.exact = Exact(
            self.problem.A if self.problem.meant is None else self.problem.meant, self.problem.floating
        )

    def _problem(self, rng):
        return FAMILIES[self.family](rng, self.contrast)

    def _mat(self, matrix, stack):
        modes = self.problem.modes
        A = distribute(matrix, comm=self.comm, block=1 if modes is None else 2)
        stack.callback(A.destroy)
        if modes is not None:
            vectors = [A.createVecLeft() for _ in modes.T]
            for vector, mode in zip(vectors, np.linalg.qr(modes)[0].T, strict=True):
                vector.setArray(rows_of(A, mode))
            A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))
        return A

    def lowest_eigenvalue_of(self, pc):
        """Of a PETSc preconditioner's inverse, scaled by A's diagonal and formed column by column."""
        with ExitStack() as stack:
            A, root, columns = self._mat(self.problem.A, stack), np.sqrt(self.problem.A.diagonal()), []
            stack.callback((inverse := create_pc(A, pc, "bcg_")).destroy)
            x, y = A.createVecs()
            for column in np.diag(root):
                x.setArray(rows_of(A, column))
                inverse.apply(x, y)
                columns.append(root * gather(y).ravel())
        return np.linalg.eigvalsh(np.array(columns) + np.transpose(columns))[0] / 2

    def run(self, pc, **options):
        rng = np.random.default_rng([self.number, *pc.encode()])
        variant = pc
        if variant == "one reduction":
            pc = str(rng.choice([name for name in PCS[:-1] if name != "hypre"]))
            options["reductions"] = 1
        pseudo_block = pc == "amg, pseudo-block"
        kind, m = rng.choice(["smooth", "point", "A x"]), rng.choice([5, 8] if pseudo_block else self.widths)
        rtol, start = rng.choice([1e-2, 1e-4, 1e-6, 1e-8]), rng.choice(["cold", "cold", "guess", "reused mu"])
        B, free = right_hand_sides(rng, self.problem, kind, m), self.problem.free
        guess = np.zeros_like(B)
        if start == "guess":
            solution = self.exact.difference(B, guess).astype(float)
            guess = solution * (1 + 10.0 ** -rng.integers(1, 12) * np.cos(5 * self.problem.points[:, :1]))
        with ExitStack() as stack:
            stack.enter_context(temporary_options("bcg_", {"pc_asm_blocks": "4"} if pc == "asm" else {}))
            stack.enter_context(
                patch.object(plan, "PSEUDO_BLOCK_ROWS", 0 if pseudo_block else plan.PSEUDO_BLOCK_ROWS)
            )
            A, given = self._mat(self.problem.A, stack), "amg" if pseudo_block else pc
            if self.problem.floating is True and self.problem.meant is None and rng.random() < 0.5:
                A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=self.comm))
                start += ", null space"
            if pc == "old factor":
                given = create_pc(self._mat(self.problem.earlier, stack), "cholesky", "old_")
                stack.callback(given.destroy)
            label = f"{self.number}: contrast {self.contrast:g}, {kind}, m = {m}, rtol {rtol:g}, {start}"
            label += f", {pc}" * (pc != variant)
            wanted = rtol * self.exact.error(B, 0 * B, free)
            options = {"pc": given, "seed": self.number, **options}

            def kspcg_passes():
                return bool((self.exact.error(B, _kspcg(A, given, B, guess), free) <= wanted).all())

            try:
                if start.startswith("reused mu"):
                    other = rows_of(A, right_hand_sides(rng, self.problem, "A x", 1))
                    options["mu"] = distbcg.solve(A, other, rtol=1e-2, **options).mu or "auto"
                x0 = rows_of(A, guess) if guess.any() else None
                result = distbcg.solve(A, rows_of(A, B), x0, rtol=rtol, **options)
            except ValueError as error:
                return Outcome(
                    self.family, variant, label, f"refused: {error}", 0, *[False] * 3, kspcg_passes(), False
                )
            stack.callback(result.X.destroy)
            X = gather(result.X).real
            error = self.exact.error(B, X)
            tested = error if free is None else self.exact.error(B, X, free)
            claimed = np.array([reason is distbcg.Reason.CONVERGED for reason in result.column_reasons])
            slack = 1 + _TRUTH_ROUNDING
            return Outcome(
                self.family,
                variant,
                label,
                result.reason.name,
                result.iterations + result.statistics.check_iterations,
                false=bool((claimed & (tested > wanted)).any()),
                outside=bool(((result.lower > error * slack) | (error > result.upper * slack)).any()),
                warned=any("too small" in warning for warning in result.warnings),
                gave_up=not result.converged and kspcg_passes(),
                worse=not result.converged
                and bool((tested > slack * self.exact.error(B, guess, free)).any()),
                statistics=result.statistics,
            )


class LargeTrial(Trial):
    """At sizes at which the solver reorders the rows and runs pseudo-block CG of its own accord."""

    families, widths = tuple(GRIDS), (1, 5, 8, 8)

    def _problem(self, rng):
        problem = FAMILIES[self.family](rng, self.contrast, scale=5)
        return shuffled(rng, problem) if self.number % 2 else problem


class MisjudgedTrial(Trial):
    families = tuple(misjudged.FAMILIES)

    def _problem(self, rng):
        return misjudged.FAMILIES[self.family](rng, self.contrast)


class SequenceTrial:
    """A kept solver on a coefficient that drifts, and then falls by 1e-8 in a shell, a wall or everywhere."""

    VARIANTS = ("auto", "interpolation", "preconditioner", "jacobi")
    _SIZE, _FALL = 26, 3

    def __init__(self, number, comm=WORLD):
        self.number, self.comm, rng = number, comm, np.random.default_rng(number)
        self.family = ("falling shell", "falling wall", "falling rim")[number % 3]
        offsets = np.abs(np.indices((self._SIZE,) * 2) - rng.integers(9, 17, (2, 1, 1)))
        edges = np.minimum(*(np.minimum(i, self._SIZE - 1 - i) for i in np.indices((self._SIZE,) * 2)))
        falls = [offsets.max(axis=0) == rng.integers(2, 7), offsets[0] == 0, edges == 0][number % 3]
        cells, self.problems = np.exp(rng.standard_normal(falls.shape)), []
        for step in range(self._FALL + 2):
            cells = cells * np.exp(rng.choice([0, 1e-3, 0.3]) * rng.standard_normal(falls.shape))
            cells[falls] *= 1e-8 if step == self._FALL else 1
            self.problems.append(problem := clamped(cells, cells))
            problem.A.sort_indices()
        self.exact = [Exact(problem.A) for problem in self.problems]

    def run(self, variant):
        rng, outcomes = np.random.default_rng([self.number, *variant.encode()]), []
        kind, m = rng.choice(["smooth", "point", "A x"]), rng.choice([1, 1, 5])
        rtol, window = rng.choice([1e-2, 1e-4, 1e-6]), rng.choice([0, 4])
        options = {"pc": "jacobi"} if variant == "jacobi" else {"pc": "amg", "reuse": variant}
        A = distribute(self.problems[0].A, comm=self.comm)
        x = np.zeros((A.getLocalSize()[0], m))
        with distbcg.BlockCG(A, rtol=rtol, seed=self.number, keep_solutions=window, **options) as solver:
            for step, (problem, exact) in enumerate(zip(self.problems, self.exact, strict=True)):
                refill(A, problem.A)
                B = right_hand_sides(rng, problem, kind, m)
                result = solver.solve(rows_of(A, B), x, x)
                error, wanted = exact.error(B, gather(result.X)), rtol * exact.error(B, 0 * B)
                claimed = np.array([reason is distbcg.Reason.CONVERGED for reason in result.column_reasons])
                slack, label = (
                    1 + _TRUTH_ROUNDING,
                    f"{self.number}: step {step}, {kind}, m = {m}, rtol {rtol:g}",
                )
                false = bool((claimed & (error > wanted)).any())
                outside = bool(((result.lower > error * slack) | (error > result.upper * slack)).any())
                facts = self.family, variant, label, result.reason.name, result.iterations
                outcomes.append(Outcome(*facts, false, outside, warned=False, gave_up=False, worse=False))
        A.destroy()
        return outcomes


def _kspcg(A, pc, B, guess):
    """The best that PETSc's CG gives: it is asked for 14 digits, and its last iterate counts."""
    with ExitStack() as stack:
        if pc in ("amg", "auto"):
            pc = PETSc.PC().createPython(distbcg.AMG(), A.getComm())
            pc.setOperators(A)
            stack.callback(pc.destroy)
        elif isinstance(pc, str):
            pc = create_pc(A, pc, "bcg_")
            stack.callback(pc.destroy)
        ksp, (x, b) = PETSc.KSP().create(A.getComm()), A.createVecs()
        stack.callback(ksp.destroy)
        ksp.setPC(pc)
        ksp.setOperators(A, pc.getOperators()[1])
        ksp.setType("cg")
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(1e-14, 0, 1e300, 10_000)
        columns = []
        for rhs, start in zip(B.T, guess.T, strict=True):
            b.setArray(rows_of(A, rhs))
            x.setArray(rows_of(A, start))
            ksp.solve(b, x)
            columns.append(np.nan_to_num(gather(x).real, posinf=0, neginf=0))
    return np.array(columns).T
