"""The campaign's matrices under `bilinear`, against exact truth."""

from contextlib import ExitStack

import numpy as np
from campaign import Outcome, Trial, right_hand_sides
from exact import residual
from support import PETSc, rows_of

import distbcg

PCS = ["jacobi", "icc", "gamg", "amg", "auto"]


class FormTrial(Trial):
    def _value(self, B, C):
        """The large part of X is multiplied exactly."""
        X = np.zeros_like(B)
        for _ in range(4):
            rest = self.exact.difference(B, X)
            rest -= self.problem.floating * (X + rest).mean(axis=0)
            X, before = (X + rest).astype(float), X
        return C.T @ rest - residual(C.T, np.zeros((C.shape[1], B.shape[1])), before)

    def run(self, pc):
        rng = np.random.default_rng([self.number, *pc.encode(), 1])
        kinds, widths = rng.choice(["smooth", "point", "A x"], 2), rng.choice([1, 4, 9], 2)
        B, C = (right_hand_sides(rng, self.problem, *pair) for pair in zip(kinds, widths, strict=True))
        C = B if rng.random() < 0.4 else C
        rtol, limit = rng.choice([1e-2, 1e-5, 1e-8, 1e-11]), rng.choice([0, 2**30, 2**30])
        label = f"{self.number}: contrast {self.contrast:g}, {kinds}, {widths}, C is B: {C is B}, "
        label += f"rtol {rtol:g}, memory_limit {limit}"
        with ExitStack() as stack:
            A = self._mat(self.problem.A, stack)
            if self.problem.floating and rng.random() < 0.5:
                A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=self.comm))
            try:
                F = distbcg.bilinear(
                    A, rows_of(A, B), rows_of(A, C), pc=pc, rtol=rtol, memory_limit=limit, seed=self.number
                )
            except ValueError as error:
                return Outcome(self.family, pc, label, f"refused: {error}", 0, *[False] * 5)
        error = np.abs(F.value.real - self._value(B, C))
        wanted = rtol * np.outer(self.exact.error(C, 0 * C), self.exact.error(B, 0 * B))
        return Outcome(
            self.family,
            pc,
            label,
            F.reason.name,
            F.iterations,
            false=F.converged and bool((F.error > 1.001 * wanted).any() or (error > wanted).any()),
            outside=bool((error > F.error).any()),
            warned=F.risk == 1,
            gave_up=False,
            worse=False,
        )
