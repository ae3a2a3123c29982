"""The projected guess: the combination of earlier solutions that is best in the A-norm, after Fischer.

V is an A-orthonormal basis of their free unknowns, and R holds their coordinates in it. The guess for b is
VVᴴb. When V is full it shrinks to the span of the latest three quarters, so that no step starts from nothing.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array
from .._base.small import adjoint, hermitian_part
from ..analysis.reordering import Reordering
from ..blocks.block import Block
from ..blocks.kernels.reference import row_slices
from ..blocks.operators import BlockOperators
from ..intake.sources import Source

# A direction is new if orthogonalisation leaves this share of its energy.
_NEW = 1e-6


class EarlierSolutions:
    """In the solver's order of rows. Methods are collective."""

    def __init__(self, ops: BlockOperators, reordering: Reordering, window: int) -> None:
        self._ops: BlockOperators | None = ops
        self.reordering, self.window = reordering, window
        self._memory = np.empty((ops.rows, 0), ops.dtype, order="F")
        self._R: Array = np.zeros((0, 0), ops.dtype)
        #: The last columns of the running solve, with their projections and the coordinates of those.
        self._projected: tuple[range, Array, Array] | None = None

    @property
    def _V(self) -> Array:
        return self._memory[:, : len(self._R)]

    def release(self) -> None:
        """Not collective. The set-up is gone, and A may be another."""
        self._ops = self._projected = None

    def _orthonormalise(self, ops: BlockOperators) -> None:
        """For new values of A."""
        V, image = self._V, np.empty_like(self._V)
        if V.shape[1]:
            ops.multiply(_free(ops, V), Block(image))
            gram = np.nan_to_num(hermitian_part(ops.sum(adjoint(V) @ image)), posinf=0, neginf=0)
            values, vectors = ops.agree(np.linalg.eigh(gram))
            stays = values > max(_NEW * values[-1], 0)
            roots, vectors = np.sqrt(values[stays]), vectors[:, stays]
            self._transform(vectors / roots, adjoint(vectors * roots) @ self._R)

    def _transform(self, C: Array, R: Array) -> None:
        V = self._V
        for rows in row_slices(V):
            V[rows, : C.shape[1]] = (C.T @ V[rows].T).T
        self._R = R

    def improve(self, ops: BlockOperators, B: Source, X: Array, has_guess: bool) -> bool:
        """Add the best correction to each column of the user's X. False if there is nothing to project on."""
        if ops is not self._ops:
            self._orthonormalise(ops)
        self._ops, V, dirichlet = ops, self._V, ops.projector.dirichlet
        for stop in reversed(range(B.width, 0, -self.window)):
            columns = range(max(0, stop - self.window), stop)
            B.expand(columns, b := np.empty((len(X), len(columns)), ops.dtype, order="F"))
            b = self._in_order(ops, b)
            if ops.matrix.sign < 0:
                b *= -1
            if dirichlet:
                dirichlet.lift(b, b[dirichlet.rows] / dirichlet.diagonal)
            c = self._coordinates(ops, b)
            self._projected = columns, (correction := (c.T @ V.T).T), c
            x = X[:, columns.start : columns.stop]
            if len(c) and has_guess:
                ops.multiply(_free(ops, self._in_order(ops, x.copy("F"))), Block(b))
                correction = ((c - self._coordinates(ops, b)).T @ V.T).T
            if len(c):
                x += self.reordering.restored(correction)
        return len(self._R) > 0

    def _in_order(self, ops: BlockOperators, X: Array) -> Array:
        if self.reordering:
            self.reordering.forward(X, X := np.empty((ops.rows, X.shape[1]), ops.dtype, order="F"))
        return X

    def _coordinates(self, ops: BlockOperators, b: Array) -> Array:
        return np.nan_to_num(ops.sum(adjoint(self._V) @ b), posinf=0, neginf=0)

    def learn(self, X: Array, has_converged: list[bool]) -> None:
        """From the user's X, after the solve that `improve` has begun."""
        ops, projected, self._projected = self._ops, self._projected, None
        if ops is None or projected is None:
            return
        columns, projection, c = projected
        D = _free(ops, self._in_order(ops, X[:, columns.start : columns.stop].copy("F")))
        D.array -= projection
        ops.multiply(D, Block(images := projection))
        for j in np.flatnonzero(has_converged[columns.start : columns.stop]):
            self._append(ops, D.array[:, j], images[:, j], c[:, j])
        if len(self._R) > self.window:
            latest = self.window - self.window // 4
            self._transform(*ops.agree(np.linalg.qr(self._R[:, -latest:])))

    def _append(self, ops: BlockOperators, d: Array, image: Array, c: Array) -> None:
        """The solution Vc + d."""
        V, k = self._V, len(self._R)
        sums = ops.sum(np.append(adjoint(V) @ image, np.vdot(d, image)))
        h, energy = sums[:k], sums[k].real
        if not np.isfinite(sums).all():
            return
        rest, coordinates = ops.agree(energy - np.vdot(h, h).real), h + np.pad(c, (0, k - len(c)))
        if rest > _NEW * energy > 0:
            if self._memory.shape[1] == k:
                self._memory = np.empty((len(d), max(2 * k, min(self.window, 32) + 1)), ops.dtype, order="F")
                self._memory[:, :k] = V
            np.subtract(d, V @ h, out=self._memory[:, k])
            self._memory[:, k] /= np.sqrt(rest)
            self._R, coordinates = np.pad(self._R, ((0, 1), (0, 0))), np.append(coordinates, np.sqrt(rest))
        self._R = np.column_stack([self._R, coordinates])[:, -self.window :]


def _free(ops: BlockOperators, X: Array) -> Block:
    """In place."""
    X[ops.projector.dirichlet.rows] = 0
    ops.projector.apply(block := Block(X))
    return block
