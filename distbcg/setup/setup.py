"""What a solver builds on the analysis of A, and keeps until A or the preconditioner changes."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from .._base.runtime import PETSc
from ..analysis import symmetry
from ..analysis.analyze import Analysis
from ..blocks.preconditioner import Preconditioner
from ..blocks.workspace import Workspace
from ..intake.given import Sources
from ..options import Options
from ..preconditioners.automatic import Chooser, Experience
from ..preconditioners.by_name import is_lagged
from ..preconditioners.multigrid.cycle import Multigrid, precision_option
from ..reason import Reason, UnsymmetricError
from .building import Builder, Tested
from .multigrid_cache import MultigridCache
from .prebuilt import prebuilt_of
from .upkeep import Upkeep

_SYMMETRIC = 1e-13  # but for rounding
_ENTRIES_DIFFER = (
    "the entries that A stores are not those that its product uses, so the solve used only the product, "
    "column by column"
)


class Request(NamedTuple):
    #: A name, or the user's own object.
    pc: Any
    #: Of the options of one that is named.
    prefix: str
    check_symmetry: bool
    given: Sources


def request_for(options: Options, prefix: str) -> Request:
    if not isinstance(options.pc, str | None):
        return Request(options.pc, prefix, options.check_symmetry, Sources(options))
    name = PETSc.Options(prefix).getString("pc_type", options.pc or "none")
    if name == "auto" and options.mu == "certify":
        name = "jacobi"  # the strongest for which there is a proof
    if name == "auto" and options.mu is not None and not options.estimates_mu:
        raise ValueError('mu depends on the preconditioner, so pc="auto" cannot take a number for it')
    return Request(name, prefix, options.check_symmetry, Sources(options))


class Demand(NamedTuple):
    """What a set-up is for. Another one needs no new set-up."""

    #: The columns that are known to come, and a guess at all that will.
    columns: int
    in_all: int
    reuse: str


def _cycle(multigrid: MultigridCache, analysis: Analysis, demand: Demand, prefix: str) -> Multigrid | None:
    precision = precision_option(prefix := f"{prefix}amg_")
    has_cycle = multigrid.update(analysis, prefix, demand.reuse, demand.columns)
    return multigrid.cycle(precision) if has_cycle else None


class Setup:
    """`ops` is ready for a solve, unless `failure` says why it is bound to fail. Methods are collective."""

    def __init__(
        self,
        analysis: Analysis,
        request: Request,
        demand: Demand,
        multigrid: MultigridCache,
        experience: Experience | None,
        owned: ExitStack,
    ) -> None:
        """`multigrid` and `experience` may be from earlier values of A. `owned` frees what it makes."""
        pc, prefix, check_symmetry, _ = request
        if check_symmetry and symmetry.MATRIX_ASYMMETRY < analysis.asymmetry < float("inf"):
            raise UnsymmetricError(symmetry.explain(analysis.matrix, analysis.asymmetry))
        self.analysis, self.workspace, self._prefix = analysis, Workspace(), prefix
        self.warnings = [] if analysis.matrix.entries_match else [_ENTRIES_DIFFER]
        cycle = partial(_cycle, multigrid, analysis, demand)
        self._builder = builder = Builder(analysis, check_symmetry, self.warnings, cycle)
        owned.callback(builder.clear)
        owned.callback(self.workspace.destroy)
        self._multigrid, self._given, self._prebuilt = multigrid, pc, prebuilt_of(pc)
        self._forget()
        #: The name of the preconditioner in use, unless it is the user's own.
        self.choice = pc if isinstance(pc, str) else ""
        self.chooser: Chooser | None = None
        if self.choice == "auto":
            self.chooser = None if analysis.failure else Chooser(analysis, *demand[:2], experience)
            self.ops, failure = self._with_choice(first := self.chooser.first() if self.chooser else "none")
            kind = analysis.matrix.A.getType()
            if not analysis.matrix.is_readable and kind not in ("shell", "python") and not self.warnings:
                self.warnings.append(f'pc="auto" took {first}: it cannot read a Mat of type {kind!r}')
        elif self._prebuilt:
            self.ops, failure = builder.untested(self._prebuilt.for_solver(analysis))
        else:
            self.ops, failure = builder.named(pc, prefix) if isinstance(pc, str) else builder.given(pc)
        if isinstance(failure, UnsymmetricError):
            raise failure
        self.failure = analysis.failure or failure
        self._note_epoch()

    def _forget(self) -> None:
        #: What solves have learned of this A and M: a proved μ, a guarded one, and whether block CG pays.
        self.proved_mu: float | None = None
        self.guarded_mu: float | None = None
        self.prefers_block = False
        #: One number for the values of A and M, once it has been needed.
        self.signature: int | None = None

    def _note_epoch(self) -> None:
        upkeep, matrix = self.upkeep, self.analysis.matrix
        is_for_a = matrix.entries_match and not matrix.null_space
        cache = upkeep.cache if is_for_a and upkeep and upkeep.cache.analysis is self.analysis else None
        #: A μ holds for a later set-up that has the same, unless it is None.
        self.epoch = (cache.epoch, self.ops.pc.traits) if cache else None
        is_known = cache and cache.fits_a and self.analysis.asymmetry < _SYMMETRIC
        self.ops.eigenvalue_bound = self.ops.pc.traits.eigenvalue_bound if is_known else float("inf")

    @property
    def upkeep(self) -> Upkeep | None:
        """If the preconditioner is our multigrid, and the host leaves its upkeep to us."""
        if self.ops.pc.traits.cost != "product" or (self._prebuilt and is_lagged(self._given)):
            return None
        if self._prebuilt:
            return Upkeep(self._prebuilt.multigrid, partial(self._prebuilt.for_solver, self.analysis))
        return Upkeep(self._multigrid, lambda: self._multigrid.cycle(precision_option(f"{self._prefix}amg_")))

    @property
    def owns_pc(self) -> bool:
        """Whether nobody else can change it unnoticed."""
        return bool(self.choice or self._prebuilt)

    def take_cycle(self, cycle: Preconditioner) -> None:
        """One that the `upkeep` has made anew."""
        self.ops.pc = cycle
        self._forget()
        self._note_epoch()

    def choose_again(self, has_failed: bool, why: str) -> bool:
        """For `pc="auto"`: replace a choice that has failed or is too slow. It warns if told `why`."""
        if not (following := self.chooser and self.chooser.after(self.choice, has_failed)):
            return False
        self.warnings += [f'pc="auto" went from {self.choice} to {following}: {why}'] * bool(why)
        self.workspace.destroy()  # its padding depends on the preconditioner
        self._forget()
        self.ops, failure = self._with_choice(following)
        self.failure = Reason.PC_FAILED if isinstance(failure, UnsymmetricError) else failure
        self._note_epoch()
        if not self.upkeep:
            self._multigrid.clear()
        return True

    def _with_choice(self, name: str) -> Tested:
        """That choice, or the next that can be built and passes the tests."""
        self.choice, builder, prefix = name, self._builder, self._prefix
        builder.clear()
        try:
            tested = builder.fastest_factor(prefix) if name == "cholesky" else builder.named(name, prefix)
        except ValueError:
            tested = builder.named("none", prefix)[0], Reason.PC_FAILED
        if tested[1] is None or not (following := self.chooser and self.chooser.after(name, has_failed=True)):
            return tested
        self.warnings.append(f'pc="auto" went from {name} to {following}: its set-up failed')
        return self._with_choice(following)
