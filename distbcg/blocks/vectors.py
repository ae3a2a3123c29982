"""Which kind of Vec an operation gets: the host's own wherever the host's code may see it."""

from __future__ import annotations

from .._base.runtime import PC, Mat
from . import entries
from .columns import Columns

# They read only the entries of a Vec, and hand any inner solver Vecs of their own.
_SELF_CONTAINED = (
    *("none", "jacobi", "pbjacobi", "vpbjacobi", "sor", "icc", "ilu", "cholesky", "lu", "svd"),
    *("bjacobi", "asm", "gasm", "redundant", "telescope", "hypre", "ml"),
)
# These also multiply by their matrices.
_MULTIPLYING = ("gamg", "hmg", "eisenstat")


class Vectors:
    """For one layout of rows. Each pair of Vecs is made at its first use."""

    def __init__(self, A: Mat) -> None:
        self.plain, self.hosts = Columns(A, plain=True), Columns(A)

    def for_matrix(self, A: Mat) -> Columns:
        """For its product, and for the removal of its null space."""
        return self.plain if entries.is_readable(A) and _has_plain_null_space(A) else self.hosts

    def for_pc(self, pc: PC) -> Columns:
        is_plain = pc.getType() in _SELF_CONTAINED
        if pc.getType() in _MULTIPLYING:
            matrices = pc.getOperators()
            is_plain = all(map(entries.is_readable, matrices))
            for matrix in matrices:
                matrix.destroy()
        return self.plain if is_plain else self.hosts

    def destroy(self) -> None:
        self.plain.destroy()
        self.hosts.destroy()


def _has_plain_null_space(A: Mat) -> bool:
    """A function may want the host's Vecs, and a nest can be combined with a nest only."""
    if not (space := A.getNullSpace()):
        return True
    vectors = space.getVecs()
    is_plain = space.getFunction() is None and all(vector.getType() != "nest" for vector in vectors)
    for thing in (*vectors, space):
        thing.destroy()
    return is_plain
