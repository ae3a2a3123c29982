"""`distbcg convert`: any matrix file to PETSc binary, which all ranks then read in parallel."""

from __future__ import annotations

import argparse
from contextlib import ExitStack

from ..._base.runtime import mpi_comm
from ...io.load import has_rhs, load_block, load_matrix
from ...io.save import check_system_output, save_system
from ...io.source import without_name
from ..problem import show_file_warnings


def run(args: argparse.Namespace) -> int:
    comm = mpi_comm(None)
    show_file_warnings()
    check_system_output(args.output, args.input, comm)
    with ExitStack() as stack:
        A = load_matrix(args.input, comm, mirror=args.mirror)
        stack.callback(A.destroy)
        rhs, B = args.rhs, None
        if rhs is None and has_rhs(args.input, comm):
            rhs = comm.bcast(without_name(args.input))
        if rhs is not None:
            B = load_block(rhs, like=A, sparse=True)
            stack.callback(B.destroy)
        entries = save_system(args.output, A, B)
        if comm.rank == 0:
            n, m = A.getSize()[0], 0 if B is None else B.getSize()[1]
            print(f"{args.output}: {n} x {n}, {entries} entries, {m} right-hand side{'' if m == 1 else 's'}")
    return 0
