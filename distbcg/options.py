"""The options of a solve, checked."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ._base.runtime import PETSc
from ._base.spelling import suggestion
from .result import Estimate

METHODS = ("dr-bcg", "bcg", "ol-bcg", "lanczos")
REUSE = ("auto", "none", "interpolation", "preconditioner")
#: The options that take a block of vectors, or its file.
VECTORS = ("near_null_space", "coordinates", "null_space")


@dataclass(frozen=True)
class Options:
    method: str = "dr-bcg"
    pc: Any = None
    rtol: float = 1e-8
    atol: float = 0.0
    max_it: int | None = None
    stop: str = "error"
    mu: float | str | None = "auto"
    delay: int | str = "adaptive"
    block_size: int | str = "auto"
    monitor: Callable[[Any], Any] | None = None
    probe: bool | None = None
    time_limit: float | None = None
    keep_coefficients: bool = False
    sigma: Callable[[int, Any], Any] | None = None
    memory_limit: float = 2.0**30
    check_symmetry: bool = True
    kernel: str = "auto"
    product: str = "auto"
    risk: float = 1e-4
    seed: int = 0
    reductions: int | str = "auto"
    reuse: str = "auto"
    keep_solutions: int = 0
    near_null_space: Any = None
    coordinates: Any = None
    null_space: Any = None

    def __post_init__(self) -> None:
        self._word("method", METHODS)
        self._word("stop", ("error", "residual"))
        self._word("product", ("auto", "petsc"))
        self._word("reuse", REUSE)
        self._number("keep_solutions", int, 0)
        self._number("rtol", float, 0)
        self._number("atol", float, 0)
        self._number("max_it", int, 0, None)
        self._number("mu", float, math.ulp(0), "auto", "certify", None)
        self._number("delay", int, 1, "adaptive")
        self._number("block_size", int, 1, "auto")
        self._number("time_limit", float, 0, None)
        self._number("memory_limit", float, 0)
        self._number("risk", float, math.ulp(0))
        if self.risk >= 1:
            raise ValueError(f"risk must be under 1, not {self.risk!r}; probe=False does without a guard")
        self._number("seed", int, -math.inf)
        self._number("reductions", int, -math.inf, "auto")
        if self.reductions not in (1, 2, "auto"):
            raise ValueError(f"reductions must be 1, 2 or 'auto', not {self.reductions!r}")
        if self.reductions == 1 and self.method != "dr-bcg":
            raise ValueError('reductions must be 2 or auto: only method="dr-bcg" has a form with 1')
        for name in ("probe", "keep_coefficients", "check_symmetry"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_) and (name, value) != ("probe", None):
                raise TypeError(f"{name} must be True or False, not {value!r}")
        for name in ("monitor", "sigma"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, not {getattr(self, name)!r}")
        if self.near_null_space is not None and self.coordinates is not None:
            raise ValueError("near_null_space follows from the coordinates: give only one of them")
        if self.sigma is not None and self.method != "ol-bcg":
            raise ValueError('sigma scales the directions of method="ol-bcg" only')
        if self.mu is None and self.stop == "error":
            raise ValueError(
                'without mu there is no upper bound to stop on: pass stop="residual", or mu="auto" '
                '(a solve that learned nothing returns no mu, so pass on result.mu or "auto")'
            )

    def _word(self, name: str, words: tuple[str, ...]) -> None:
        value = getattr(self, name)
        if not isinstance(value, str) or value not in words:
            raise ValueError(
                f"{name} must be one of {', '.join(words)}, not {value!r}{suggestion(str(value), words)}"
            )

    def _number(self, name: str, kind: type, least: float, *words: str | None) -> None:
        value = getattr(self, name)
        if (value is None or isinstance(value, str)) and value in words:
            return
        wanted = "a finite number" if kind is float else "an integer"
        wanted += " above 0" if 0 < least < 1 else f" of at least {least}" if least >= 0 else ""
        message = f"{name} must be {' or '.join([wanted, *map(repr, words)])}, not {value!r}"
        if isinstance(value, str) and any(words):
            raise ValueError(message + suggestion(value, filter(None, words)))
        if isinstance(value, bool) or not isinstance(
            value, numbers.Real if kind is float else numbers.Integral
        ):
            raise TypeError(message)
        if not least <= kind(value) < math.inf:
            raise ValueError(message)
        if not (name == "mu" and isinstance(value, Estimate)):
            object.__setattr__(self, name, kind(value))

    def collective_part(self) -> dict[str, Any]:
        """What must be equal on all ranks. A monitor may differ, or be on one rank only."""
        values = {
            f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("monitor", "time_limit")
        }
        values["mu's origin"] = self.mu.__reduce__()[1][1:] if isinstance(self.mu, Estimate) else None
        for name in VECTORS:
            is_file = isinstance(values[name], str | os.PathLike | None)
            values[name] = values[name] and str(values[name]) if is_file else "an array"
        values["sigma"] = self.sigma is not None
        if not isinstance(self.pc, str | None):
            values["pc"] = "a PC" if isinstance(self.pc, PETSc.PC) else "an operator"
        return values

    @property
    def estimates_mu(self) -> bool:
        return self.mu == "auto" or isinstance(self.mu, Estimate)

    @property
    def has_probe(self) -> bool:
        """Whether one guards a μ that has to be estimated."""
        return self.stop == "error" if self.probe is None else self.probe

    def iteration_limit(self, n: int) -> int:
        # Rounding makes CG take several times n steps on small ill-conditioned matrices.
        return min(max(10_000, 20 * n), 100_000) if self.max_it is None else self.max_it
