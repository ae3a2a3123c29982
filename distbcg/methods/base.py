"""What the solver's loop asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._base.runtime import Array
from .._base.snapshot import Snapshot
from ..blocks.block import Block
from ..blocks.lockstep import Task
from ..blocks.operators import BlockOperators
from ..blocks.workspace import WORK_BLOCKS
from ..bounds.radau import Step


class Work(NamedTuple):
    """A group's work blocks. R holds the first residual at the start; T and U are scratch between calls."""

    R: Block
    S: Block
    T: Block
    U: Block
    #: The columns of all groups that advance together.
    batch_width: int
    #: The same on all ranks, unlike the layout that a block shows.
    row_major: bool
    #: More scratch, which is there only if DR-BCG is to run with one reduction.
    V: Block | None = None

    @classmethod
    def of(cls, blocks: list[Block], row_major: bool = False) -> Work:
        R, S, T, U, *more = blocks
        return cls(R, S, T, U, R.width, row_major, *more)

    @classmethod
    def loose(cls, ops: BlockOperators, width: int) -> Work:
        """Outside the work space, and by columns."""
        return cls.of([ops.loose_block(width) for _ in range(WORK_BLOCKS)])

    @property
    def blocks(self) -> tuple[Block, Block, Block, Block]:
        return self.R, self.S, self.T, self.U

    def columns(self, start: int, stop: int) -> Work:
        if stop - start == self.R.width:
            return self
        R, S, T, U = (block.columns(start, stop) for block in self.blocks)
        return Work(R, S, T, U, self.batch_width, self.row_major, self.V and self.V.columns(start, stop))


class Descent(NamedTuple):
    """For residuals R and Z = M⁻¹R. Pseudo-block CG gives only the diagonals."""

    overlap: Array  # RᴴZ
    curvature: Array  # ZᴴAZ
    size: Array  # the diagonal of ZᴴDZ, for the diagonal D of A


class Method(ABC):
    #: Whether it has `update_solution` and `descent`, and they are cheaper than a step with its check.
    has_solution_update = False
    #: False once the coefficients have lost so many digits that they prove nothing about A, μ or the error.
    reliable = True
    #: What the method stores on this rank beyond the work blocks.
    basis_bytes = 0
    #: R = QΦ with QᴴM⁻¹Q = I.
    Phi: Array
    #: S, for a method that holds it.
    directions: Block | None = None

    @abstractmethod
    def measure(self) -> Task[Step]:
        """The coefficients of the current iterate. May be repeated, and must be if T was overwritten."""

    @abstractmethod
    def advance(self) -> Task[None]:
        """Move to the next iterate. If interrupted, stay at the current one."""

    @abstractmethod
    def residuals(self, C: Array) -> tuple[Block, Array]:
        """QC as a block and its coefficients. For C = Φ that is the residual that the recurrences hold."""

    def update_solution(self, sign: int) -> None:
        """Not collective. After `measure`: move X alone to the next iterate, or with −1 back."""
        raise NotImplementedError

    def descent(self, R: Block, scratch: Block) -> Descent:
        """Collective. Overwrites both blocks, which have the columns of X."""
        raise NotImplementedError

    def orthogonality_error(self) -> Array | float:
        """Per column, the A-norm error that rounding has left along the directions. Collective.

        The bounds take the residual to be orthogonal to the last directions. After a step that removes
        nearly all of the error, what rounding leaves of that can exceed the rest.
        """
        return 0.0

    def snapshot(self) -> Snapshot | None:
        """What a later job needs to go on from the iterate just measured; None if it is not worth saving."""
        return None

    def restore(self, saved: Snapshot) -> Task[None]:
        """For a method that has a snapshot: be as after that `measure`, whatever it was started with."""
        raise NotImplementedError

    def flush(self) -> None:  # noqa: B027
        """Bring X up to date, for a method that does not do so in each step. Not collective."""
