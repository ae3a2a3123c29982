"""The info command."""

from __future__ import annotations

import argparse

from threadpoolctl import threadpool_info

from ..._base.runtime import PETSc
from ...blocks import kernels
from ...studies import machine
from .. import job

_PACKAGES = ("hypre", "mumps", "suitesparse", "cholmod", "superlu_dist", "hpddm", "ptscotch", "parmetis")


def run(args: argparse.Namespace) -> int:
    versions, usable = machine.versions(), kernels.available(PETSc.ScalarType)
    packages = [name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name)]
    crowded = ", more than there are processors" if machine.is_oversubscribed() else ""
    lines = [
        ("distbcg", versions["distbcg"]),
        ("PETSc", "{petsc}, {petsc_scalar} scalars, {petsc_index} indices".format(**versions)),
        ("packages", ", ".join(packages) or "none"),
        ("MPI", "{mpi}, mpi4py {mpi4py}".format(**versions)),
        ("ranks", f"{PETSc.COMM_WORLD.size}{crowded}"),
        ("Python", "{python}, NumPy {numpy}, SciPy {scipy}".format(**versions)),
        *(
            ("BLAS", f"{pool['internal_api']} {pool['version']}, threads in a solve: {pool['num_threads']}")
            for pool in threadpool_info()
            if pool["user_api"] == "blas"
        ),
        ("kernel", f"{usable[0]} (available: {', '.join(usable)})"),
        *[("warning", kernels.UNCOMPILED)] * (not kernels.LANES),
    ]
    job.say("\n".join(f"{name:9} {text}" for name, text in lines))
    return 0
