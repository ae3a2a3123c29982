"""The petsc-options command: what a compiled PETSc program needs in order to know distbcg."""

from __future__ import annotations

import argparse

from ...embedding import plugin
from .. import job


def run(args: argparse.Namespace) -> int:
    job.show(f"-I{plugin.SOURCES}" if args.cflags else f"-dll_append {plugin.library(for_programs=True)}")
    return job.CONVERGED
