"""`solve` and `BlockCG`."""

from __future__ import annotations

import numbers
import threading
from collections.abc import Callable
from dataclasses import fields, replace
from types import TracebackType
from typing import Any, Literal

from ._base.collective import anywhere, together
from ._base.runtime import Array, mpi_comm
from ._base.spelling import suggesting_keywords
from ._base.threads import takes_turns
from .intake.arguments import require_equal
from .intake.operands import Operands
from .intake.options import make_options
from .intake.ownership import lasting_rows
from .iteration.driver import Driver
from .options import Options
from .result import Progress, Result


class BlockCG:
    """A solver for one matrix that keeps its preconditioner, work space and guarded μ between solves.

    It notices when A changes, a SciPy matrix too, and sets up what it must. All methods are collective. Call
    `destroy` on all ranks when done, or use it in a `with` statement.

    Args:
        A: As for `solve`.
        options_prefix: The prefix in PETSc's options database.
        options: Those of `solve`.

    Example:
        >>> import distbcg, numpy as np
        >>> A = distbcg.gallery.poisson2d(20, 20)
        >>> with distbcg.BlockCG(A, pc="amg") as solver:
        ...     results = [solver.solve(np.full((400, 2), load)) for load in (1.0, 2.0)]
        >>> [result.converged for result in results]
        [True, True]
    """

    @takes_turns
    def __init__(self, A: Any, *, options_prefix: str = "", **options: Any) -> None:
        self._driver = Driver(A, options | {"options_prefix": options_prefix})
        self._columns, self._is_destroyed, self._turn_lock = 1, False, threading.RLock()

    @takes_turns
    def setup(self, columns: int = 1) -> None:
        """Analyze A and build the preconditioner now, not in the first solve.

        Args:
            columns: About how many right-hand sides will be solved in all. `pc="auto"` chooses by it.

        Raises:
            ValueError: If A is not symmetric or not finite, or the preconditioner cannot be built.

        Example:
            >>> import distbcg, numpy as np
            >>> with distbcg.BlockCG(distbcg.gallery.poisson2d(20, 20), pc="amg") as solver:
            ...     solver.setup(columns=8)
            ...     solver.solve(np.ones((400, 8))).converged
            True
        """
        with together(comm := self._comm()):
            if isinstance(columns, bool) or not isinstance(columns, numbers.Integral):
                raise TypeError(f"columns must be an integer, not {columns!r}")
            if columns < 1:
                raise ValueError(f"columns must be at least 1, not {columns}")
        require_equal(comm, {"columns": columns})
        self._columns = int(columns)
        self._driver.set_up(self._columns)

    @takes_turns
    def update(self, A: Any = None, reuse: str | None = None) -> None:
        """Tell the solver that A has new values, or give it another A. If it was set up, it sets up again.

        Args:
            A: A matrix of the same size and distribution, in place of the present one. A PETSc PC that was
                built from that one is given the new one.
            reuse: What multigrid keeps this time, in place of the option of that name.

        Raises:
            ValueError, TypeError: For bad arguments, which leave the solver as it was; and as `setup` does.

        Example:
            >>> import distbcg, numpy as np
            >>> A = distbcg.gallery.poisson2d(20, 20)
            >>> with distbcg.BlockCG(A, pc="amg") as solver:
            ...     before = solver.solve(np.ones(400)).array
            ...     A.scale(2.0)
            ...     solver.update()
            ...     np.allclose(solver.solve(np.ones(400)).array, before / 2)
            True
        """
        with together(comm := self._comm()):
            Options(reuse="auto" if reuse is None else reuse)
        require_equal(comm, {"reuse": reuse, "A being given": A is not None})
        was_set_up = self._driver.cache.setup is not None
        self._driver.update(A, reuse)
        if was_set_up:
            self._driver.set_up(self._columns, reuse=reuse)

    @takes_turns
    def solve(self, B: Any, x0: Any = None, out: Any = None, **options: Any) -> Result:
        """Solve AX = B.

        Args:
            B, x0, out: As for `distbcg.solve`.
            options: Those of `distbcg.solve`, for this call alone. The set-up is made anew if they change
                `pc`, `kernel`, `product`, `check_symmetry`, a null space or the coordinates.

        Returns:
            A `Result`.

        Example:
            >>> import distbcg, numpy as np
            >>> with distbcg.BlockCG(distbcg.gallery.poisson2d(20, 20)) as solver:
            ...     rough, fine = solver.solve(np.ones(400), rtol=1e-2), solver.solve(np.ones(400))
            >>> bool(rough.upper[0] > fine.upper[0])
            True
        """
        A, chosen = self._driver.A, self._driver.options
        if anywhere(self._comm(), options):  # a monitor may be on one rank only
            chosen = make_options(A, options, self._driver.prefix, chosen)
        result = self._driver.solve(operands := Operands(A, B, x0, out), chosen)
        self._columns = max(self._columns, operands.m)
        return replace(result, _array=lasting_rows(result.X, B, out))

    def _comm(self) -> Any:
        if self._is_destroyed:
            raise ValueError("this solver has been destroyed")
        return mpi_comm(self._driver.A.getComm())

    @takes_turns
    def destroy(self) -> None:
        """Free the PETSc objects that the solver has made. Results stay valid.

        Example:
            >>> import distbcg, numpy as np
            >>> solver = distbcg.BlockCG(distbcg.gallery.poisson2d(4, 4))
            >>> result = solver.solve(np.ones(16))
            >>> solver.destroy()
            >>> result.array.shape
            (16,)
        """
        self._driver.destroy()
        self._is_destroyed = True

    def __enter__(self) -> BlockCG:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.destroy()


@suggesting_keywords
def solve(
    A: Any,
    B: Any,
    x0: Any = None,
    out: Any = None,
    method: Literal["dr-bcg", "bcg", "ol-bcg", "lanczos"] = "dr-bcg",
    pc: Any = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    max_it: int | None = None,
    stop: Literal["error", "residual"] = "error",
    mu: float | Literal["auto", "certify"] | None = "auto",
    delay: int | Literal["adaptive"] = "adaptive",
    block_size: int | Literal["auto"] = "auto",
    monitor: Callable[[Progress], Any] | None = None,
    *,
    probe: bool | None = None,
    time_limit: float | None = None,
    keep_coefficients: bool = False,
    sigma: Callable[[int, Array], Array] | None = None,
    memory_limit: float = 2.0**30,
    check_symmetry: bool = True,
    kernel: str = "auto",
    product: Literal["auto", "petsc"] = "auto",
    options_prefix: str = "",
    risk: float = 1e-4,
    seed: int = 0,
    reductions: Literal[1, 2, "auto"] = "auto",
    reuse: Literal["auto", "none", "interpolation", "preconditioner"] = "auto",
    keep_solutions: int = 0,
    near_null_space: Any = None,
    coordinates: Any = None,
    null_space: Any = None,
) -> Result:
    """Solve AX = B for a symmetric positive definite A, and bound each column's error in the A-norm.

    Collective on the communicator of A. `-<options_prefix>bcg_<option>` in PETSc's options database
    overrides an argument.

    Args:
        A: A PETSc Mat of any type; or a SciPy sparse matrix, an array or a LinearOperator, on this rank.
        B: A dense Mat, a Vec, or this rank's rows as an array.
        x0: The guess, in any form of B. It is not changed, unless it is also `out`.
        out: Receives the solution.
        method: "dr-bcg" copes with any block; the others are the paper's, for study.
        pc: "auto", "amg", a symmetric positive definite PETSc PC or the name of its type, or None.
            Or, like SciPy's M, a LinearOperator, matrix or function that applies M⁻¹ to this rank's rows.
        rtol: Relative to ‖x‖_A, or to ‖b‖₂ if `stop` is "residual".
        atol: Each column must come under the larger of the two tolerances.
        max_it: By default 20n, but at least 10,000 and at most 100,000.
        stop: Test the upper bound on the error, or the residual.
        mu: A lower bound on the eigenvalues of M⁻¹A, "auto" to estimate one, "certify" to prove one, or
            None for lower bounds only. An estimated `result.mu` stays an estimate.
        delay: How many steps sharpen each row of the history.
        block_size: How many columns share one Krylov space.
        monitor: Called with a `Progress` for each iterate, on every rank. Return True to stop.
        probe: Guard an estimated μ with a hidden random column. By default, if `stop` is "error".
        time_limit: Seconds after which the solve stops.
        keep_coefficients: Fill `result.coefficients`, for Ritz values and m×m bounds.
        sigma: For "ol-bcg": `sigma(k, R)` returns Σ_k, given the R factor of the new directions.
        memory_limit: Bytes per rank that the basis of "lanczos" may take.
        check_symmetry: Test A and the preconditioner with random vectors.
        kernel: "avx512", "avx2", "portable" or "numpy", instead of the fastest.
        product: "petsc" leaves the product to PETSc, and saves the memory of a copy of A.
        options_prefix: The prefix in the options database.
        risk: The accepted chance that an estimated μ is too large.
        seed: Of the probe.
        reductions: Allreduces in an iteration of "dr-bcg". 1 takes more arithmetic, and pays on many ranks.
        reuse: What the multigrid of a `BlockCG` or a KSP keeps when A has new values on the same pattern.
        keep_solutions: A `BlockCG` or a KSP takes its guess from so many earlier solutions, such as 16.
        near_null_space: Vectors that multigrid is to interpolate, in any form of B or as a file's name.
        coordinates: The point of each node, or of each row, from which the rigid-body modes follow.
        null_space: Vectors that A annihilates, in the same forms. B and x0 lose their parts along them.

    Returns:
        A `Result`. If it has not converged, its `reason` says what to try.

    Raises:
        ValueError, TypeError: For bad arguments, on every rank alike.

    Reference:
        G. Meurant and P. Tichý, Error norm estimates for the block conjugate gradient algorithm.

    Example:
        >>> import distbcg, numpy as np
        >>> A = distbcg.gallery.poisson2d(30, 30)
        >>> result = distbcg.solve(A, np.random.default_rng(0).random((900, 4)), pc="amg", rtol=1e-6)
        >>> result.converged, result.array.shape, bool((result.upper <= result.tolerance).all())
        (True, (900, 4), True)
    """
    arguments = locals()
    with BlockCG(
        A, options_prefix=options_prefix, **{f.name: arguments[f.name] for f in fields(Options)}
    ) as solver:
        return solver.solve(B, x0, out)
