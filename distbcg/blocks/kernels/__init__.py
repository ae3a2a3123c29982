"""The passes over a rank's rows, in C for real double precision and in NumPy otherwise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from . import extended, reference

try:
    from . import _native

    LANES = _native.instruction_sets()
except ImportError:
    LANES = {}


@dataclass(frozen=True)
class Kernels:
    name: str
    gram: Callable[..., None]
    update_gram: Callable[..., None]
    advance: Callable[..., None]
    subtract_product: Callable[..., None]

    @property
    def compiled(self) -> bool:
        return self.name != "numpy"


def available(dtype: Any) -> list[str]:
    """The kernels that can run here, fastest first."""
    return [*(LANES if np.dtype(dtype) == np.float64 else ()), "numpy"]


def select(dtype: Any, name: str = "auto") -> Kernels:
    names = available(dtype)
    if name == "auto":
        name = names[0]
    if name not in names:
        raise ValueError(f"kernel {name!r} cannot run here; choose from auto, {', '.join(names)}")
    if name == "numpy":
        return Kernels(
            name, reference.gram, reference.update_gram, reference.advance, extended.subtract_product
        )
    return Kernels(
        name,
        *(
            partial(f, name)
            for f in (_native.gram, _native.update_gram, _native.advance, _native.subtract_product)
        ),
    )
