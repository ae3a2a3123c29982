"""What belongs to the host stays as it was: signals, messages, options, communicators, files and matrices."""

import copy
import ctypes
import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from support import (
    COMPLEX,
    MPI,
    WORLD,
    PETSc,
    cli,
    distribute,
    gather,
    row_counts,
    rows_of,
    run,
)
from truth import Truth, assert_solved, laplacian, random_block

import distbcg
from distbcg.blocks import entries
from distbcg.io import atomic

K = laplacian(30, 30)
B = random_block(900, 3)

THREADS = """
import sys, numpy as np, scipy.sparse as sp, distbcg
from concurrent.futures import ThreadPoolExecutor
T = sp.diags([-1.0, 2, -1], [-1, 0, 1], (20, 20))
A = sp.kronsum(T, T).tocsr()
sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(3) as pool:
    shared = pool.submit(distbcg.inverse, A).result()  # PETSc starts outside the main thread

    def work(seed):
        b = np.random.default_rng(seed).random(400)
        x = [shared @ b, distbcg.solve(A, b, pc="auto").array, distbcg.cg(A, b, rtol=1e-8, M="amg")[0]]
        return max(np.linalg.norm(A @ each - b) for each in x)

    assert max(pool.map(work, range(12))) < 1e-5
from mpi4py import MPI
from petsc4py import PETSc
assert MPI.Query_thread() >= MPI.THREAD_SERIALIZED
assert not any("pc_" in name for name in PETSc.Options().getAll())
"""
INTERRUPTED = """
import runpy, signal, sys

class Finder:
    def find_spec(name, *_):
        if name == {module!r}:
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
sys.meta_path.insert(0, Finder)
runpy.run_module("distbcg", run_name="__main__", alter_sys=True)
"""
SIGNALS = """
import os, signal, numpy as np, distbcg
signal.signal(signal.SIGHUP, signal.SIG_IGN)
distbcg.cg(np.eye(3), np.ones(3))
os.kill(os.getpid(), signal.SIGHUP)
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("raised")
"""


def test_threads_take_turns(tmp_path):
    (tmp_path / "host.py").write_text(THREADS)
    done = run(tmp_path / "host.py")
    assert (done.returncode, done.stderr) == (0, "")


def test_a_preconditioner_may_wait_for_a_solve_in_another_thread():
    inner = distbcg.inverse(K, rtol=1e-12)
    with ThreadPoolExecutor(1) as pool:
        result = distbcg.solve(K, B, pc=lambda r: pool.submit(inner.matvec, r).result(timeout=20))
    assert_solved(K, B, result, result.array)


def test_signals_are_handled_as_before(tmp_path):
    (tmp_path / "host.py").write_text(SIGNALS)
    done = run(tmp_path / "host.py")
    assert (done.returncode, done.stdout) == (0, "raised\n")


@pytest.mark.parametrize("module", ["argparse", "numpy", "petsc4py", "mpi4py.MPI", "scipy.linalg"])
def test_ctrl_c_during_the_start_prints_no_traceback(tmp_path, module):
    (tmp_path / "job.py").write_text(INTERRUPTED.format(module=module))
    done = run(tmp_path / "job.py", "solve poisson2d:5x5")
    assert done.returncode in (130, -signal.SIGINT) and (done.stdout, done.stderr) == ("", "")


@pytest.mark.mpi
def test_the_hosts_messages_arrive():
    """Equal columns take the QR that sends messages of its own."""
    A, rhs = distribute(K), B[:, [0, 0, 1]]
    comm, sent = A.getComm().tompi4py(), np.arange(64.0)
    requests = [comm.Isend(sent[tag : tag + 1], (comm.rank + 1) % comm.size, tag) for tag in range(64)]
    result = distbcg.solve(A, rows_of(A, rhs), pc="amg")
    for tag in range(64):
        comm.Recv(received := np.zeros(1), (comm.rank - 1) % comm.size, tag)
        assert received == tag
    MPI.Request.Waitall(requests)
    assert_solved(K, rhs, result, gather(result.X))


@pytest.mark.mpi
def test_a_dense_matrix_is_only_read():
    matrix, counts = laplacian(8, 8), row_counts(64, "empty")
    A = distribute(matrix, "empty").convert("dense")
    assert A.getLocalSize()[0] == counts[WORLD.rank]
    before = A.stateGet()
    with distbcg.BlockCG(A, pc="jacobi") as solver:
        for _ in range(2):
            result = solver.solve(rows_of(A, B[:64]))
            assert_solved(matrix, B[:64], result, gather(result.X))
    assert A.stateGet() == before


@pytest.mark.mpi
def test_short_lived_communicators_are_freed():
    def highest_handle_after(solves):
        for _ in range(solves):
            A = distbcg.gallery.poisson2d(4, 4, comm=(comm := WORLD.Dup()))
            assert distbcg.solve(A, np.ones(A.getLocalSize()[0])).converged
            A.destroy()
            comm.Free()
        fresh = [WORLD.Dup() for _ in range(60)]
        handles = sorted(comm.py2f() for comm in fresh)
        for comm in fresh:
            comm.Free()
        return handles[-1]

    before = highest_handle_after(2)
    assert highest_handle_after(12) <= before + 2


@pytest.mark.skipif(COMPLEX, reason="needs CHOLMOD's LDLᵀ")
def test_a_factor_that_fails_prints_nothing(capfd):
    distbcg.solve(laplacian(40, 40) - 0.1 * sp.identity(1600), np.eye(1600, 6), pc="auto")
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["aijperm", "aijsell", "aijcrl"])
def test_subtypes_of_aij_get_multigrid(kind):
    A = distribute(K).convert(kind, PETSc.Mat())
    result = distbcg.solve(A, rows_of(A, B), pc="amg")
    assert_solved(K, B, result, gather(result.X))
    assert result.iterations < 15


@pytest.mark.mpi
def test_bcg_pc_beside_the_programs_own_pc_gets_a_warning(petsc_options, capfd):
    petsc_options(own_bcg_pc="amg")
    A = distribute(K)
    assert distbcg.solve(A, rows_of(A, B), pc=lambda r: r, options_prefix="own_").converged
    assert capfd.readouterr().err.count("-own_bcg_pc is ignored") == (WORLD.rank == 0)


@pytest.mark.mpi
def test_a_list_of_vecs_is_a_block():
    A = distribute(K, "uneven")
    vecs = [A.createVecLeft() for _ in range(3)]
    for vec, column in zip(vecs, rows_of(A, B).T, strict=True):
        vec.setArray(column)
    result = distbcg.solve(A, vecs)
    assert_solved(K, B, result, gather(result.X))
    with pytest.raises(TypeError, match="nothing but Vecs"):
        distbcg.solve(A, [vecs[0], None])


def test_a_result_can_be_pickled_and_copied():
    result = distbcg.solve(K, B, keep_coefficients=True)
    twin = pickle.loads(pickle.dumps(result))
    assert twin.X is None and (twin.reason, twin.mu) == (result.reason, result.mu)
    assert_array_equal(twin.array, result.array)
    assert_array_equal(twin.coefficients.theta, result.coefficients.theta)
    assert copy.copy(result).X is result.X
    assert distbcg.solve(K, B, mu=twin.mu).risk == result.risk


def test_one_sparse_column_and_an_infinite_tolerance():
    column = sp.identity(900, format="csc")[:, [7]]
    truth = Truth(K, column.toarray())
    assert truth.error(distbcg.inverse(K) @ column) < 1e-8 * truth.norm
    assert distbcg.cg(K, B[:, 0], rtol=np.inf)[1] == distbcg.cg(K, 0 * B[:, 0], rtol=np.inf)[1] == 0


@pytest.mark.mpi
@pytest.mark.parametrize(("most", "pc"), [(100, None), (1000, "amg")])
def test_more_than_a_rank_can_index_is_refused(monkeypatch, most, pc):
    monkeypatch.setattr(entries, "MOST_ON_A_RANK", most)
    A = distribute(K)
    with pytest.raises(ValueError, match="use more ranks"):
        distbcg.solve(A, rows_of(A, B), pc=pc)


def test_a_report_to_stdout_joins_the_log(tmp_path):
    with (tmp_path / "log").open("w") as log:
        print("before", file=log, flush=True)
        assert cli("solve poisson2d:5x5 --report /dev/stdout", stdout=log).returncode == 0
        print("after", file=log)
    text = (tmp_path / "log").read_text()
    assert text.startswith("before\n") and '"converged": true' in text and text.endswith("after\n")


def test_only_the_drafts_of_dead_jobs_are_removed(tmp_path):
    target = tmp_path / "run.state"
    script = f"from distbcg.io import atomic; atomic.create_temporary({str(target)!r})"
    (tmp_path / "job.py").write_text(script)
    assert run(tmp_path / "job.py").returncode == 0 and len(os.listdir(tmp_path)) == 2
    (tmp_path / "job.py").unlink()
    running = atomic.create_temporary(target)
    fresh, old = (tmp_path / f".run.00000000-1-0000000{i}.tmp.state" for i in (1, 2))  # of another host
    fresh.touch()
    old.touch()
    os.utime(old, (0, 0))
    with atomic.replacing(target):
        pass
    assert set(tmp_path.iterdir()) == {target, running, fresh}
