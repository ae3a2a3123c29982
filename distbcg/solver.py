"""`solve` and `BlockCG`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache, partial
from types import TracebackType
from typing import Any, Literal

import numpy as np

from ._base.collective import together
from ._base.runtime import MPI, Array, PETSc, mpi_comm
from ._base.spelling import suggesting_keywords, suggestion
from ._base.threads import single_threaded_blas
from .blocks import kernels
from .blocks.function import Function
from .blocks.profile import Profile
from .blocks.reference_product import EntriesMismatch
from .blocks.workspace import Workspace
from .checkpoint.checkpointer import Checkpointer
from .intake.arguments import require_equal
from .intake.database import read_options
from .intake.operands import Operands
from .intake.operator import Operator
from .intake.ownership import lasting_rows
from .iteration.batches import Batches
from .iteration.outcome import make_result
from .iteration.retry import Course
from .options import Options
from .preconditioners.by_name import check_fit, has_operators, set_up
from .preconditioners.function import as_function
from .reason import Reason, bounds_hold
from .result import Estimate, Progress, Result
from .setup.fingerprint import Fingerprint
from .setup.setup import Setup
from .trust.mu import Mu, starting_mu
from .trust.proofs import certify


class BlockCG:
    """A solver for one matrix that keeps its preconditioner, work space and guarded μ between solves.

    It takes the options of `solve`. It notices when A changes, a SciPy matrix too, and sets up again.
    Call `destroy` on all ranks when done, or use it in a `with` statement.
    """

    def __init__(self, A: Any, *, options_prefix: str = "", **options: Any) -> None:
        self._operator = Operator(A)
        self._A = self._operator.mat
        self._comm = mpi_comm(self._A.getComm())
        self._prefix = options_prefix
        self._profile = Profile()
        self._workspace = Workspace()
        self._setup: Setup | None = None
        self._pc_prefix = f"{options_prefix}bcg_"
        self._fingerprint: Fingerprint | None = None
        self._proved: float | None = None
        self._guarded: float | None = None
        self._asked_to_stop: Callable[[], bool] = lambda: False
        self._monitor_is_collective = self._destroyed = False
        self._detect_null_space = True
        self._checkpointer: Checkpointer | None = None
        try:
            self._options = self._checked(options, {})
        except Exception:
            self.destroy()
            raise

    def _checked(self, given: dict[str, Any], forced: dict[str, Any]) -> Options:
        with together(self._comm):
            if not isinstance(self._prefix, str):
                raise TypeError(f"options_prefix must be a string, not {self._prefix!r}")
            known = [*(f.name for f in fields(Options)), "options_prefix"]
            if unknown := sorted(given.keys() - known):
                raise TypeError(f"unknown option {unknown[0]!r}{suggestion(unknown[0], known)}")
            from_database = read_options(self._prefix, self._A.getComm())
            if not isinstance(given.get("pc"), str | None):
                from_database.pop("pc", None)  # the host configures its own PC
            options = Options(**{**given, **from_database, **forced})
            kernels.select(PETSc.ScalarType, options.kernel)
            if isinstance(options.pc, PETSc.PC) and options.pc:
                check_fit(options.pc, self._A)
            elif not isinstance(options.pc, str | Function | None):
                options = replace(options, pc=as_function(options.pc, self._A))
        require_equal(self._comm, options.collective_part())
        if isinstance(options.pc, Function):
            options.pc.share(self._comm)
        return options

    def _reconfigure(self, prefix: str, given: dict[str, Any], forced: dict[str, Any]) -> None:
        """New options for the same A. The set-up stays if it does not depend on those that changed.

        The database overrides those that are `given`, but not those that are `forced`.
        """
        self._prefix, old = prefix, self._options
        self._options = new = self._checked(given, forced)
        if any(
            getattr(old, name) != getattr(new, name) for name in ("kernel", "product", "check_symmetry", "pc")
        ):
            self._release()

    def solve(self, B: Any, x0: Any = None, out: Any = None) -> Result:
        """Solve AX = B. Collective. The arguments and the result are those of `distbcg.solve`."""
        result = self._solve(B, x0, out)
        return replace(result, _array=lasting_rows(result.X, B, out))

    def _solve(self, B: Any, x0: Any, out: Any, like: Any = None, scale: Array | None = None) -> Result:
        """`like` is one more Vec of the host's kind, and `scale` is that of `Operands`."""
        if self._destroyed:
            raise ValueError("this solver has been destroyed")
        operands = Operands(self._A, B, x0, out, scale)
        return self._solve_operands(operands, (out, B, like))

    def _solve_operands(self, operands: Operands, examples: tuple[Any, ...]) -> Result:
        self._operator.take_kind(examples, self._options.pc)
        self._profile.reset()
        if (checkpointer := self._checkpointer) is not None:
            checkpointer.open(self._A, operands)
        # Overflow in a failing solve is found and reported as a reason.
        with single_threaded_blas(), np.errstate(all="ignore"):
            try:
                with self._profile.solve:
                    batches, signature = self._run(operands, course := Course(self._options))
                    notes = () if checkpointer is None else checkpointer.end()
            except BaseException:
                operands.discard()
                raise
            result = course.annotate(make_result(batches, signature), notes)
        operands.unscale()
        if batches.disproved or (isinstance(result.mu, Estimate) and result.mu.risk < 1):
            self._guarded = result.mu
        return result

    def _prepare(self, columns: int) -> None:
        """Set up ahead of the solves, which will have about so many columns in all."""
        self._operator.take_kind((), self._options.pc)
        with single_threaded_blas(), np.errstate(all="ignore"):
            self._set_up(columns)

    def _run(self, operands: Operands, course: Course) -> tuple[Batches, Callable[[], int]]:
        """One set-up, unless what it has copied turns out not to be A, or not any more."""
        while True:
            with self._profile.setup:
                setup, fingerprint = self._set_up(operands.m)
            try:
                batches, signature = self._attempts(setup, fingerprint, operands, course)
            except EntriesMismatch:
                batches = None
            if batches is not None and not _claims_something(batches):
                return batches, signature
            if fingerprint.is_refuted():
                course.note_change(batches)
                self._fingerprint = None
            elif batches is None:
                fingerprint.entries_match = False
            else:
                return batches, signature
            self._release()
            operands.resume()

    def _attempts(
        self, setup: Setup, fingerprint: Fingerprint, operands: Operands, course: Course
    ) -> tuple[Batches, Callable[[], int]]:
        """One attempt, unless `pc="auto"` has to choose again."""
        options = self._options
        limit = options.iteration_limit(setup.ops.size)
        if (checkpointer := self._checkpointer) is not None:
            with self._profile.setup:
                checkpointer.resume(setup, operands, course)
        begin = Batches if checkpointer is None else checkpointer.begin
        while True:
            signature = cache(partial(fingerprint.signature, setup.ops))
            with self._profile.setup:
                mu = self._mu(setup, signature, course)
            allowed = min(limit - course.spent, setup.choice.patience or limit)
            monitoring = course.monitoring(operands.m, allowed, self._asked_to_stop)
            batches = begin(setup, self._workspace, options, operands, monitoring)
            batches.run(mu)
            reason = batches.reason
            course.spent += batches.iterations
            has_failed = reason in (Reason.INDEFINITE_PC, Reason.PC_FAILED)
            if course.spent >= limit or not (has_failed or reason is Reason.ITERATION_LIMIT):
                return batches, signature
            why = (
                f"it {'failed' if has_failed else 'had not converged'} after {batches.iterations} iterations"
            )
            with self._profile.setup:
                if not course.choose_again(setup, has_failed, why):
                    return batches, signature
            self._workspace.destroy()  # its padding depends on the preconditioner
            operands.resume()

    def _mu(self, setup: Setup, signature: Callable[[], int], course: Course) -> Mu:
        if self._options.mu != "certify":
            mu = starting_mu(self._options, signature, self._guarded)
            return Mu("estimate") if mu.source == "given" and course.changes else mu  # it was for another A
        if setup.failure is not None:
            return Mu("none")
        if not setup.ops.matrix.entries_match:
            raise ValueError(
                "cannot certify mu: the entries that A stores are not those that its product uses. "
                'Pass a number for mu, or mu="auto" for an estimate'
            )
        if self._proved is None:
            self._proved = certify(setup.ops)
        return Mu("proved", self._proved, 0.0)

    def _set_up(self, columns: int, symmetry_only: bool = False) -> tuple[Setup, Fingerprint]:
        pc = self._options.pc
        if self._fingerprint is None or self._fingerprint.is_stale():
            self._release()
            self._fingerprint = None
            self._operator.renew(pc)
            self._fingerprint = Fingerprint(self._operator)  # first, as a NaN would derail a PC's set-up
        fingerprint = self._fingerprint
        if isinstance(pc, PETSc.PC):
            if not has_operators(pc):
                pc.setOperators(self._A)
            set_up(pc, pc.getType() or "of default type")
        if not isinstance(pc, str | None) and fingerprint.notices(pc):
            self._release()
        if self._setup is None or self._setup.failure is not None:
            self._release()
            self._proved = self._guarded = None
            try:
                self._setup = self._new_setup(fingerprint, columns, symmetry_only)
            except EntriesMismatch:
                fingerprint.entries_match = False
                self._setup = self._new_setup(fingerprint, columns, symmetry_only)
        return self._setup, fingerprint

    def _new_setup(self, fingerprint: Fingerprint, columns: int, symmetry_only: bool) -> Setup:
        pc = self._options.pc
        # A monitor may read X on one rank alone, so X must not need the others for that.
        is_watched = self._comm.allreduce(self._options.monitor is not None, MPI.LOR)
        if isinstance(pc, str | None):
            pc = PETSc.Options(self._pc_prefix).getString("pc_type", pc or "none")
        return Setup(
            self._A,
            replace(self._options, pc=pc),
            self._pc_prefix,
            self._profile,
            columns=columns,
            may_partition=self._monitor_is_collective or not is_watched,
            symmetry_only=symmetry_only,
            detect_null_space=self._detect_null_space,
            original=fingerprint.original,
        )

    def _release(self) -> None:
        self._workspace.destroy()
        if self._setup is not None:
            self._setup.destroy()
        self._setup = None

    def destroy(self) -> None:
        """Free the PETSc objects that the solver has made. Collective. Results stay valid."""
        self._release()
        self._fingerprint = None
        self._operator.destroy()
        self._destroyed = True

    def __enter__(self) -> BlockCG:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.destroy()


def _claims_something(batches: Batches) -> bool:
    """Whether any column has converged or has bounds, which are then statements about A."""
    return any(bounds_hold(reason) for group in batches.groups for reason in group.reasons)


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

    Returns:
        A `Result`. If it has not converged, its `reason` says what to try.

    Raises:
        ValueError, TypeError: For bad arguments, on every rank alike.

    Reference:
        G. Meurant and P. Tichý, Error norm estimates for the block conjugate gradient algorithm.
    """
    arguments = locals()
    with BlockCG(
        A, options_prefix=options_prefix, **{f.name: arguments[f.name] for f in fields(Options)}
    ) as solver:
        return solver.solve(B, x0, out)
