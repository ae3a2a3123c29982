"""The projection on the unknowns that the iteration solves for."""

from __future__ import annotations

from .block import Block
from .dirichlet_rows import DirichletRows
from .floating import FloatingNullSpace
from .null_space import AttachedNullSpace, NullSpace


class Projector:
    """It removes eliminated Dirichlet rows and the null space. Methods are collective."""

    def __init__(self, size: int, dirichlet: DirichletRows, null_space: NullSpace) -> None:
        self.dirichlet, self.null_space = dirichlet, null_space
        #: The null space again, or an empty one. B loses its part along the first, and must have none along
        #: the second, which the user may not know of.
        self.attached = null_space if isinstance(null_space, AttachedNullSpace) else NullSpace()
        self.floating = null_space if isinstance(null_space, FloatingNullSpace) else None
        self.found = self.floating or NullSpace()
        self.has_null_space = null_space in (self.attached, self.found)
        self.is_identity = not (self.has_null_space or dirichlet.eliminated_count)
        #: Of its range.
        self.dimension = size - dirichlet.eliminated_count - null_space.dimension

    def apply(self, W: Block) -> None:
        if not self.is_identity:
            W.array[self.dirichlet.eliminated] = 0
            self.null_space.remove(W)

    def warnings(self) -> list[str]:
        """What the user of a singular A should know about X."""
        count, empty = self.found.dimension, self.dirichlet.empty_count
        neumann = "A is singular, as for a pure Neumann problem, and has no null space attached: "
        neumann += "X is the solution with zero mean" + f" on each of {count} bodies" * (count > 1)
        if self.floating and self.floating.is_in_doubt:
            neumann += ". If what is left of its row sums is a leak and no rounding, upper may be too small"
        rounded = (
            "the entries of A seem to have been rounded, to single precision or to few digits, so that its "
            "rows do not quite sum to zero: X, the bounds and the residual are for the matrix whose diagonal "
            "makes them do so"
        )
        texts = {
            neumann: count,
            rounded: self.floating and self.floating.is_mended,
            f"A is singular: {empty} of its rows are empty, and X is zero there": empty,
        }
        return [text for text, applies in texts.items() if applies]
