"""The options of a solve, checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

METHODS = ("dr-bcg", "bcg", "ol-bcg", "lanczos")


def _option(default: Any, summary: str) -> Any:
    return field(default=default, metadata={"summary": summary})


@dataclass(frozen=True)
class Options:
    method: str = _option("dr-bcg", "dr-bcg, bcg, ol-bcg or lanczos")
    pc: Any = _option(None, "the name of a PC type, where no KSP supplies the PC")
    rtol: float = _option(1e-8, "relative tolerance")
    atol: float = _option(0.0, "absolute tolerance")
    max_it: int | None = _option(None, "iteration limit")
    stop: str = _option("error", "what the tolerances apply to: error (in the A-norm) or residual")
    mu: float | str | None = _option(
        "auto", "lower bound on the spectrum of M^-1 A: a number, auto, certify, none"
    )
    delay: int | str = _option(
        "adaptive", "steps that sharpen each bound in the history: adaptive or a number"
    )
    block_size: int | str = _option("auto", "columns coupled in one Krylov space: auto or a number")
    monitor: Callable[[Any], Any] | None = _option(None, "print bounds in each iteration")
    probe: bool | None = _option(
        None, "guard an estimated mu with a random column; by default if stop is error"
    )
    time_limit: float | None = _option(None, "seconds after which the solve stops")
    keep_coefficients: bool = _option(False, "keep the m-by-m coefficients")
    sigma: Callable[[int, Any], Any] | None = _option(None, "scaling of ol-bcg, as module.function")
    memory_limit: float = _option(2.0**30, "bytes per rank that the basis of lanczos may take")
    check_symmetry: bool = _option(True, "test A and the preconditioner for symmetry")
    kernel: str = _option("auto", "auto, avx512, avx2, portable or numpy")
    product: str = _option("auto", "auto, or petsc to leave the product to PETSc")

    def __post_init__(self) -> None:
        self._word("method", METHODS)
        self._word("stop", ("error", "residual"))
        self._word("product", ("auto", "petsc"))
        self._number("rtol", float, 0)
        self._number("atol", float, 0)
        self._number("max_it", int, 0, None)
        self._number("mu", float, math.ulp(0), "auto", "certify", None)
        self._number("delay", int, 1, "adaptive")
        self._number("block_size", int, 1, "auto")
        self._number("time_limit", float, 0, None)
        self._number("memory_limit", float, 0)
        for name in ("probe", "keep_coefficients", "check_symmetry"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_) and (name, value) != ("probe", None):
                raise TypeError(f"{name} must be True or False, not {value!r}")
        for name in ("monitor", "sigma"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, not {getattr(self, name)!r}")
        if self.sigma is not None and self.method != "ol-bcg":
            raise ValueError('sigma scales the directions of method="ol-bcg" only')
        if self.mu is None and self.stop == "error":
            raise ValueError(
                'without mu there is no upper bound to stop on: pass stop="residual", or mu="auto"'
            )

    def _word(self, name: str, words: tuple[str, ...]) -> None:
        value = getattr(self, name)
        if not isinstance(value, str) or value not in words:
            raise ValueError(f"{name} must be one of {', '.join(words)}, not {value!r}")

    def _number(self, name: str, kind: type, least: float, *words: str | None) -> None:
        value = getattr(self, name)
        if (value is None or isinstance(value, str)) and value in words:
            return
        wanted = "a finite number" if kind is float else "an integer"
        wanted += " above 0" if 0 < least < 1 else f" of at least {least}"
        message = f"{name} must be {' or '.join([wanted, *map(repr, words)])}, not {value!r}"
        if isinstance(value, str) and any(words):
            raise ValueError(message)
        if isinstance(value, bool) or not isinstance(
            value, numbers.Real if kind is float else numbers.Integral
        ):
            raise TypeError(message)
        if not least <= kind(value) < math.inf:
            raise ValueError(message)
        object.__setattr__(self, name, kind(value))

    def collective_part(self) -> dict[str, Any]:
        """What must be equal on all ranks. A monitor may differ, or be on one rank only."""
        values = {
            f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("monitor", "time_limit")
        }
        values["sigma"] = self.sigma is not None
        values["pc"] = self.pc if self.pc is None or isinstance(self.pc, str) else "a PC"
        return values

    def iteration_limit(self, n: int) -> int:
        # Rounding makes CG take several times n steps on small ill-conditioned matrices.
        return min(max(10_000, 20 * n), 100_000) if self.max_it is None else self.max_it
