"""Helpers shared by the tests: data files, layouts, gathering, and programs under mpiexec."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parent.parent
# Tests stay on one node. Open MPI's search for networks is slow, and can print warnings of its own.
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_btl", "^tcp,ofi,openib,uct")
# Or the ranks of a job would spin while the other half of the tests has a core.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# Taken before MPI starts: its variables would make a child mpiexec believe it is nested.
ENVIRONMENT = dict(os.environ)

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

WORLD = MPI.COMM_WORLD
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def data(relative):
    """A file or folder of the public test data. Skips where it is absent, except in CI."""
    path = Path(os.environ.get("DISTBCG_DATA", ROOT.parent / "shared")) / relative
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no {relative} under $DISTBCG_DATA")
    return path


def row_counts(n, layout="even", size=WORLD.size):
    """Rows per rank: "even", "uneven" (the first rank has two at most) or "empty" (it has none)."""
    weights = np.ones(size) if layout == "even" else np.arange(size, dtype=float)
    if size == 1:
        return [n]
    counts = np.diff(np.round(np.r_[0, np.cumsum(weights)] / weights.sum() * n)).astype(int)
    if layout == "uneven":
        moved = min(2, counts[-1])
        counts[0], counts[-1] = moved, counts[-1] - moved
    return counts.tolist()


def distribute(matrix, layout="even", comm=WORLD, block=1):
    """An AIJ Mat from a matrix that every rank holds."""
    matrix = sp.csr_matrix(matrix)
    counts = [block * count for count in row_counts(matrix.shape[0] // block, layout, comm.size)]
    first, rows = sum(counts[: comm.rank]), counts[comm.rank]
    mine = matrix[first : first + rows].sorted_indices()
    csr = (
        mine.indptr.astype(PETSc.IntType),
        mine.indices.astype(PETSc.IntType),
        mine.data.astype(PETSc.ScalarType),
    )
    return PETSc.Mat().createAIJ(((rows, matrix.shape[0]),) * 2, bsize=block, csr=csr, comm=comm)


def refill(A, matrix):
    """New values for a Mat from `distribute`, as an assembly sets them."""
    mine = rows_of(A, sp.csr_matrix(matrix)).sorted_indices()
    indices = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType)
    A.setValuesCSR(*indices, mine.data.astype(PETSc.ScalarType))
    A.assemble()


def rows_of(A, array):
    """This rank's share of an array that every rank holds."""
    return array[slice(*A.getOwnershipRange())]


def gather(X):
    """A dense Mat or a Vec, whole, on every rank."""
    if isinstance(X, PETSc.Vec):
        mine = X.array_r.copy()
    elif X.getLocalSize()[0]:
        mine = X.getDenseArray().copy()
    else:
        mine = np.empty((0, X.getSize()[1]), PETSc.ScalarType)
    return np.concatenate(X.getComm().tompi4py().allgather(mine))


def gather_sparse(A):
    """A sparse Mat, whole, on every rank."""
    indptr, indices, values = A.getValuesCSR()
    mine = sp.csr_matrix((values, indices, indptr), shape=(len(indptr) - 1, A.getSize()[1]))
    return sp.vstack(A.getComm().tompi4py().allgather(mine)).tocsr()


def launcher(ranks):
    """The words that start a program on so many ranks."""
    return [str(ROOT / "scripts" / "mpiexec"), "-n", str(ranks)] if ranks > 1 else []


def start(*words, ranks=1, **options):
    """Start a Python program; strings are split like a shell line, paths are kept whole."""
    arguments = [part for word in words for part in (shlex.split(word) if isinstance(word, str) else [word])]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": ENVIRONMENT, **options}
    command = [*launcher(ranks), sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, text=True, start_new_session=True, **options)


def finish(process, timeout=90):
    """Wait for a started program, and end it if it hangs."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        try:
            process.communicate(timeout=10)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"still running after {timeout} s: {process.args}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*words, ranks=1, timeout=90, **options):
    return finish(start(*words, ranks=ranks, **options), timeout)


def cli(*words, **options):
    return run("-m distbcg", *words, **options)
