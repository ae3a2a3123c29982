"""The DMDA that a Vec or a Mat carries."""

from __future__ import annotations

from typing import Any

from .runtime import Mat, Vec

# Where PETSc keeps an object's DM. In petsc4py 3.18, Vec.getDM drops a reference that it never took.
_DM = "__PETSc_dm"


def dmda_of(item: Mat | Vec) -> Any:
    """None if it has no DM, or one of another kind."""
    dm = item.query(_DM)
    return dm if dm and dm.getType() == "da" else None


def inherit_dmda(block: Mat | Vec, like: Mat) -> None:
    """Let a block of vectors carry the DMDA of `like`, so that it is saved in natural ordering."""
    if (grid := dmda_of(like)) is not None and not block.query(_DM):
        block.compose(_DM, grid)
