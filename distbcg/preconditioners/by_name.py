"""Building a PETSc PC by name so that it is symmetric, and setting up one that the user made."""

from __future__ import annotations

from typing import Any

from .._base import capi
from .._base.collective import together
from .._base.database import names_under, temporary_options
from .._base.runtime import PC, Mat, PETSc, is_complex_build, mpi_comm
from .._base.spelling import suggestion

_ERR_UNKNOWN_TYPE = 86
# MUMPS schedules its work as it goes, so now and then it outgrows its estimate of the work space.
_MUMPS_SLACK, _MUMPS_LACKS_ROOM = "mat_mumps_icntl_14", (-8, -9, -17, -20)
#: Entries of MUMPS's INFOG. The status is negative after a failure.
_STATUS, NEGATIVE_PIVOTS = 1, 12
_MORE_SLACK = "100"


def describe_error(error: Exception) -> str:
    """The cause in a PETSc error, without its stack."""
    lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line) or str(error).splitlines()[0]


def _symmetric_choice(name: str, parallel: bool) -> dict[str, str]:
    """The options that make `name` symmetric and usable on this many ranks."""
    # PETSc's ICC and Cholesky are LDLᵀ. For a Hermitian matrix it is ILU and LU that give LDLᴴ.
    incomplete, complete = ("ilu", "lu") if is_complex_build() else ("icc", "cholesky")
    name = {"icc": incomplete, "cholesky": complete}.get(name, name)
    if parallel and name in ("icc", "ilu"):
        return {"pc_type": "bjacobi", "sub_pc_type": name}
    if name == "bjacobi":
        return {"pc_type": name, "sub_pc_type": incomplete}
    if name in ("asm", "gasm"):  # PETSc's default, the restricted variant, is not symmetric
        return {"pc_type": name, f"pc_{name}_type": "basic", "sub_pc_type": incomplete}
    if name == complete and not (parallel and PETSc.Sys.hasExternalPackage("mumps")):
        # The default, natural, ordering fills in a whole band.
        factor = {"pc_type": name, "pc_factor_mat_ordering_type": "nd"}
        redundant = {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in factor.items()}
        return redundant if parallel else factor
    return {"pc_type": name}


def needs_aij(A: Mat, name: str) -> bool:
    """Whether PETSc cannot build that type from A as it is stored, or not with a good ordering."""
    kind = A.getType().removeprefix("seq").removeprefix("mpi")
    if kind == "dense":
        return name in ("gamg", "hypre", "icc", "ilu", "bjacobi", "asm", "gasm")
    if name in ("cholesky", "lu", "gamg", "hypre"):
        return kind in ("baij", "sbaij", "nest")
    if name in ("icc", "ilu", "sor", "bjacobi", "asm", "gasm"):
        # Unlike the product, these would also read below the diagonal of a block.
        return kind == "nest" or (kind == "sbaij" and (name == "ilu" or A.getBlockSize() > 1))
    return False


def create_pc(A: Mat, name: str, prefix: str) -> PC:
    """Collective. A PC of the named type, set up; options under `prefix` override the choices made here."""
    choice = _symmetric_choice(name, A.getComm().size > 1)
    with temporary_options(prefix, {"pc_type": choice["pc_type"]}):
        return configured_pc(A, name, prefix, choice)


def direct_solver(ranks: int) -> str | None:
    """The fastest package for a Cholesky factor."""
    if ranks == 1 and any(map(PETSc.Sys.hasExternalPackage, ("cholmod", "suitesparse"))):
        return "cholmod"
    return "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc" if ranks == 1 else None


def is_tuned(prefix: str) -> bool:
    """Whether the database has options for a factor, which another package might ignore or refuse."""
    return any(name.startswith(("pc_factor_", "redundant_")) for name in names_under(prefix))


def fastest_cholesky(A: Mat, prefix: str, package: str | None = None) -> PC:
    """Collective. The packages' own orderings are better than PETSc's."""
    package = package or direct_solver(A.getComm().size)
    choice = _symmetric_choice("cholesky", A.getComm().size > 1)
    if package not in (None, "petsc") and choice["pc_type"] == "cholesky":
        choice |= {"pc_factor_mat_solver_type": str(package), "pc_factor_mat_ordering_type": "external"}
        choice["mat_cholmod_print"] = "0"  # or it prints a failure that the solver reports or mends
    with temporary_options(prefix, {"pc_type": choice["pc_type"]}):
        return configured_pc(A, "cholesky", prefix, choice)


def configured_pc(A: Mat, name: str, prefix: str, choice: dict[str, str]) -> PC:
    """Collective. A PC that is set up with the chosen options, unless the database has others."""
    values = {key: value for key, value in choice.items() if not PETSc.Options(prefix).hasName(key)}
    pc = PETSc.PC().create(A.getComm())
    try:
        pc.setOperators(A)
        pc.setOptionsPrefix(prefix or None)
        with temporary_options(prefix, values):
            set_up(pc, name, from_options=True)
    except Exception:
        pc.destroy()
        raise
    may_retry = choice.get(_MUMPS_SLACK) != _MORE_SLACK and not PETSc.Options(prefix).hasName(_MUMPS_SLACK)
    if may_retry and mumps_info(pc) in _MUMPS_LACKS_ROOM:
        pc.destroy()
        return configured_pc(A, name, prefix, choice | {_MUMPS_SLACK: _MORE_SLACK})
    return pc


def mumps_info(pc: PC, entry: int = _STATUS) -> int:
    """Of INFOG, on all ranks alike; 0 unless the PC is a factor by MUMPS."""
    if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
        return 0
    factor = pc.getFactorMatrix()
    try:
        return int(factor.getMumpsInfog(entry))
    finally:
        factor.destroy()


def set_up(pc: PC, name: str, from_options: bool = False) -> None:
    comm = mpi_comm(pc.getComm())
    # The blocks of a domain decomposition are set up rank by rank, so they can fail on one alone.
    for action in (*([pc.setFromOptions] if from_options else []), pc.setUp, lambda: _set_up_inner(pc)):
        with together(comm):
            try:
                action()
            except PETSc.Error as error:
                cause = describe_error(error)
                if error.ierr == _ERR_UNKNOWN_TYPE and name not in _names():
                    cause += suggestion(name, _names())
                raise ValueError(f"cannot set up the preconditioner {name!r}: {cause}") from error


def set_up_given(pc: PC, A: Mat) -> None:
    """Collective. The user's own PC, which is built from A unless it has a matrix."""
    if not has_operators(pc):
        pc.setOperators(A)
    set_up(pc, pc.getType() or "of default type")


def _set_up_inner(pc: PC) -> None:
    pc.setUpOnBlocks()
    if pc.getType() == "redundant":  # it would factor, and fail, only when first applied
        operator, P = pc.getOperators()
        x, y = P.createVecs()
        try:
            x.set(0)
            pc.apply(x, y)
        finally:
            for thing in (operator, P, x, y):
                thing.destroy()


def _names() -> list[str]:
    kinds = PETSc.PC.Type
    return ["auto", "amg", *(getattr(kinds, name) for name in dir(kinds) if name.isupper())]


def _matrix_sizes(pc: PC) -> Any:
    """The sizes of the matrix that the PC is built from, or None if it has been given none."""
    # getOperators would make empty ones, and newer PETSc then takes none from the KSP's DM.
    if capi.lacks_operators(pc):
        return None
    operator, P = pc.getOperators()
    sizes = P.getSizes() if P.getType() else None
    operator.destroy()
    P.destroy()
    return sizes


def has_operators(pc: PC) -> bool:
    return _matrix_sizes(pc) is not None


def holds(pc: PC, A: Mat) -> bool:
    """Whether A is the matrix that the PC has been given to build from."""
    operator, P = pc.getOperators()
    same = P.handle == A.handle
    operator.destroy()
    P.destroy()
    return bool(same)


def is_built_from(pc: PC, A: Mat) -> bool:
    """Whether PETSc builds the PC from A's entries, so that its type and options can build another."""
    return holds(pc, A) and pc.getType() not in ("python", "distbcg", "shell", "mat")


def check_fit(pc: PC, A: Mat) -> None:
    if pc.getComm().size != A.getComm().size:
        raise ValueError("pc and A must be on the same communicator")
    if (sizes := _matrix_sizes(pc)) not in (None, A.getSizes()):
        raise ValueError(
            f"pc is for a matrix of (local, global) size {sizes[0]}, but A has {A.getSizes()[0]}"
        )


def is_lagged(pc: PC) -> bool:
    """Whether -ksp_reuse_preconditioner, or a SNES, has told it to stay as it is."""
    return bool(capi.flag(pc, "PCGetReusePreconditioner"))
