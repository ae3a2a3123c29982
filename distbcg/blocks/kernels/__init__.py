"""The passes over a rank's rows, in C for real double precision and in NumPy otherwise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ..._base.runtime import Array
from ..._base.spelling import suggestion
from . import extended, reference

try:
    from . import _native

    LANES = _native.instruction_sets()
except ImportError:
    _native, LANES = None, {}  # type: ignore[assignment]

UNCOMPILED = (
    "distbcg was installed without a C compiler, and its NumPy kernels take 5 to 8 times as long: "
    "install a compiler and Python's headers, and then distbcg again"
)

#: Up to so many columns, the cycle's panels are exactly as wide as the block.
MOST_NARROW = 2


@dataclass(frozen=True)
class Kernels:
    name: str
    gram: Callable[..., None]
    update_gram: Callable[..., None]
    advance: Callable[..., None]
    subtract_product: Callable[..., None]
    _largest: Callable[..., None]
    _dots: Callable[..., None]
    _copy: Callable[..., None]
    _permute: Callable[..., None]

    @property
    def compiled(self) -> bool:
        return self.name != "numpy"

    def largest(self, X: Array, weight: Array | None = None) -> Array:
        """The largest magnitude in each column of diag(weight)·X; Inf where it holds a NaN."""
        result = np.empty(X.shape[1])
        self._largest(X, weight, result)
        return result

    def dots(
        self, X: Array, Y: Array | None, weight: Array | None = None, unit: Array | None = None
    ) -> Array:
        """The diagonal of VᴴY, or without Y of VᴴV, for V = diag(weight)·X·diag(unit)."""
        result = np.empty(X.shape[1])
        self._dots(X, Y, weight, unit, result)
        return result

    def copy(self, Y: Array, X: Array, unit: Array | float = 1.0) -> None:
        """Y = X·diag(unit), from any layout and type to any layout. Y may be X."""
        (self._copy if _are_plain(X, Y) else reference.copy)(Y, X, unit * np.ones(X.shape[1]))

    def permute(self, rows: Array, X: Array, place: Array, back: bool = False) -> None:
        """rows[place] = X, or the other way. `rows` is row-major, and `place` a permutation."""
        (self._permute if _are_plain(rows, X) else reference.permute)(rows, X, place, back)


def _are_plain(X: Array, Y: Array) -> bool:
    return X.dtype == Y.dtype and X.flags.aligned and Y.flags.aligned


def narrowed(name: str, width: int) -> str:
    """The instruction set whose vectors run across so many columns. Half-empty ones would double the work."""
    return "avx2" if name == "avx512" and width <= LANES["avx2"] else name


def _subtract_product(
    name: str, csr: tuple[Array, Array, Array], run: Array | None, X: Array, *rest: Any
) -> None:
    _native.subtract_product(narrowed(name, X.shape[1]), csr, run, X, *rest)


def available(dtype: Any) -> list[str]:
    """The kernels that can run here, fastest first."""
    return [*(LANES if np.dtype(dtype) == np.float64 else ()), "numpy"]


def select(dtype: Any, name: str = "auto") -> Kernels:
    names = available(dtype)
    if name == "auto":
        name = names[0]
    if name not in names:
        meant = suggestion(str(name), ["auto", *names])
        raise ValueError(f"kernel {name!r} cannot run here; choose from auto, {', '.join(names)}{meant}")
    return _named(name)


@cache
def _named(name: str) -> Kernels:
    if name == "numpy":
        return Kernels(
            name,
            reference.gram,
            reference.update_gram,
            reference.advance,
            extended.subtract_product,
            reference.largest,
            reference.dots,
            reference.copy,
            reference.permute,
        )
    return Kernels(
        name,
        *(
            partial(f, name)
            for f in (
                _native.gram,
                _native.update_gram,
                _native.advance,
                _subtract_product,
                _native.largest,
                _native.dots,
                _native.copy,
                _native.permute,
            )
        ),
    )
