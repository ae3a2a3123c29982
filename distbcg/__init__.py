"""Distributed block conjugate gradients with lower and upper bounds on each column's A-norm error."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._base.version import __version__ as __version__

if TYPE_CHECKING:
    from . import gallery
    from .adapters.scipy_cg import cg
    from .adapters.scipy_inverse import inverse
    from .amg import AMG
    from .bounds.coefficients import Coefficients
    from .forms import BilinearResult, bilinear
    from .io import load_block, load_matrix, save_block
    from .ksp import KSP, mat_solve, register
    from .lanczos import LanczosResult, block_lanczos
    from .result import History, Progress, Reason, Result
    from .solver import BlockCG, solve

__all__ = [
    "AMG",
    "KSP",
    "BilinearResult",
    "BlockCG",
    "Coefficients",
    "History",
    "LanczosResult",
    "Progress",
    "Reason",
    "Result",
    "bilinear",
    "block_lanczos",
    "cg",
    "gallery",
    "inverse",
    "load_block",
    "load_matrix",
    "mat_solve",
    "register",
    "save_block",
    "solve",
]

# Loaded on demand, so that `--help` does not wait for NumPy and SciPy.
_HOMES = {
    ".adapters.scipy_cg": ("cg",),
    ".adapters.scipy_inverse": ("inverse",),
    ".amg": ("AMG",),
    ".bounds.coefficients": ("Coefficients",),
    ".forms": ("BilinearResult", "bilinear"),
    ".io": ("load_block", "load_matrix", "save_block"),
    ".ksp": ("KSP", "mat_solve", "register"),
    ".lanczos": ("LanczosResult", "block_lanczos"),
    ".result": ("History", "Progress", "Reason", "Result"),
    ".solver": ("BlockCG", "solve"),
}


def __getattr__(name: str) -> Any:
    if name in ("gallery", "pymatsolver"):  # the latter is an extra, so `import *` must not load it
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
