"""The options of a solve, from the arguments and from PETSc's database."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

from .._base.collective import together, warn_once
from .._base.runtime import Mat, PETSc, mpi_comm
from .._base.spelling import suggestion
from ..blocks import kernels
from ..blocks.function import Function
from ..options import Options
from ..preconditioners.by_name import check_fit
from ..preconditioners.function import as_function
from .arguments import require_equal
from .database import read_options

_NAMES = [field.name for field in fields(Options)]


def make_options(A: Mat, given: dict[str, Any], prefix: str, base: Options | None = None) -> Options:
    """Collective. The database under this prefix overrides those that are `given`, and they the `base`."""
    comm = mpi_comm(A.getComm())
    with together(comm):
        if not isinstance(prefix, str):
            raise TypeError(f"options_prefix must be a string, not {prefix!r}")
        if "options_prefix" in given:
            raise TypeError("options_prefix can be given only to the constructor")
        for name in sorted(given.keys() - _NAMES):
            raise TypeError(f"unknown option {name!r}{suggestion(name, [*_NAMES, 'options_prefix'])}")
        database = read_options(prefix, A.getComm())
        if not isinstance(given.get("pc"), str | None) and database.pop("pc", None):
            warn_once(
                comm, f"-{prefix}bcg_pc is ignored, since the program passes a preconditioner of its own"
            )
        values = given | {name: value for name, value in database.items() if base is None or name in given}
        options = replace(base or Options(), **values)
        kernels.select(PETSc.ScalarType, options.kernel)
        if isinstance(options.pc, PETSc.PC) and options.pc:
            check_fit(options.pc, A)
        elif not isinstance(options.pc, str | Function | None):
            options = replace(options, pc=as_function(options.pc, A))
    require_equal(comm, options.collective_part())
    if isinstance(options.pc, Function):
        options.pc.share(comm)
    return options
