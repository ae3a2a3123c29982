"""Reductions, memory, reuse of the set-up, and manners as a guest in a host program."""

import dataclasses
import gc
import inspect
import signal
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import python_pc, shell
from numpy.testing import assert_allclose, assert_array_equal
from support import MPI, WORLD, PETSc, distribute, gather, rows_of, run
from threadpoolctl import threadpool_info, threadpool_limits
from truth import assert_solved, laplacian, random_block, solve

import distbcg
from distbcg._base import dispatch, small
from distbcg.blocks import matrix
from distbcg.blocks.operators import BlockOperators
from distbcg.blocks.reductions import OPEN_MPI_ALGORITHM
from distbcg.options import Options

mpi = pytest.mark.mpi
A = laplacian(20, 21)
B = random_block(420, 6)


class Counting:
    """A communicator that lists every call."""

    def __init__(self, comm, calls):
        self._comm, self._calls = comm, calls

    def __getattr__(self, name):
        attribute = getattr(self._comm, name)

        def call(*args, **options):
            self._calls.append((name, args[1].size if name in ("Allreduce", "Iallreduce") else None))
            answer = attribute(*args, **options)
            return Counting(answer, self._calls) if name == "Iallreduce" else answer

        return call if callable(attribute) else attribute


@mpi
@pytest.mark.parametrize(
    ("options", "width", "groups"),
    [
        ({"mu": 0.04}, 6, 1),
        ({"mu": None, "stop": "residual", "pc": "jacobi"}, 6, 1),
        ({"pc": "sor", "time_limit": 1e3}, 7, 1),
        ({"mu": 0.04, "block_size": 2}, 2, 3),
    ],
)
def test_a_regular_iteration_has_two_small_allreduces(monkeypatch, options, width, groups):
    calls, marks = [], []
    monkeypatch.setattr(matrix, "mpi_comm", lambda comm: Counting(comm.tompi4py(), calls))
    solve(A, B, max_it=8, monitor=lambda _: marks.append(len(calls)), **options)
    # The second also carries the residual norms and two votes, and the first SᴴQ under a general M.
    first = groups * width * width * (2 if options.get("pc") == "sor" else 1)
    expected = [("Allreduce", groups * (width + 1) * width + 2), ("Allreduce", first)]
    assert calls[marks[1] : marks[7]] == 6 * expected


@mpi
@pytest.mark.parametrize(
    ("options", "width", "groups"), [({"mu": 0.04, "block_size": 2}, 2, 3), ({"pc": "sor"}, 7, 1)]
)
def test_the_other_form_has_one_allreduce_with_the_update_of_x_behind_it(monkeypatch, options, width, groups):
    calls, marks, add_step = [], [], BlockOperators.add_step
    monkeypatch.setenv(OPEN_MPI_ALGORITHM, "4")
    monkeypatch.setattr(matrix, "mpi_comm", lambda comm: Counting(comm.tompi4py(), calls))
    monkeypatch.setattr(
        BlockOperators, "add_step", lambda *args: calls.append(("X", None)) or add_step(*args)
    )
    solve(A, B, max_it=8, reductions=1, monitor=lambda _: marks.append(len(calls)), **options)
    # WᴴZ, SᴴT, ZᴴT and ZᴴV; SᴴW under a general M; the residual norms and two votes.
    size = groups * width * ((5 if "pc" in options else 4) * width + 1) + 2
    assert calls[marks[1] : marks[7]] == 6 * [("Iallreduce", size), *groups * [("X", None)], ("Wait", None)]


@mpi
@pytest.mark.skipif(MPI.get_vendor()[0] != "Open MPI", reason="other libraries need not block")
def test_open_mpi_blocks_unless_every_rank_has_chosen_an_algorithm(monkeypatch):
    calls, marks = [], []
    monkeypatch.setenv(OPEN_MPI_ALGORITHM, "4")
    if WORLD.rank == 0:
        monkeypatch.delenv(OPEN_MPI_ALGORITHM)
    monkeypatch.setattr(matrix, "mpi_comm", lambda comm: Counting(comm.tompi4py(), calls))
    solve(A, B, max_it=8, reductions=1, mu=0.04, monitor=lambda _: marks.append(len(calls)))
    assert [name for name, _ in calls[marks[1] : marks[7]]] == 6 * ["Allreduce"]


@pytest.mark.parametrize(
    "options",
    [
        {"pc": "jacobi"},
        {"pc": "sor"},
        {"kernel": "numpy"},
        {"product": "petsc"},
        {"pc": "jacobi", "reductions": 1},
    ],
    ids=str,
)
def test_four_work_blocks_or_five_and_none_allocated_in_an_iteration(options):
    n, m = 40_000, 24
    operator, rhs, peaks = distribute(laplacian(200, 200)), random_block(n, m), []
    out = distbcg.solve(operator, rhs, max_it=0, **options).X

    def monitor(progress):
        peaks.append(tracemalloc.get_traced_memory())
        tracemalloc.reset_peak()

    tracemalloc.start()
    distbcg.solve(operator, rhs, out=out, max_it=5, block_size=m, mu=1e-4, monitor=monitor, **options)
    tracemalloc.stop()
    assert max(peak for _, peak in peaks) < (5 + ("reductions" in options)) * rhs.nbytes
    assert all(peak - held < 0.1 * rhs.nbytes for held, peak in peaks[1:-1])


def test_the_work_space_of_a_wide_block_is_bounded():
    operator, rhs = distribute(laplacian(50, 50)), random_block(2500, 2000)
    out = distbcg.solve(operator, rhs, max_it=0).X
    tracemalloc.start()
    distbcg.solve(operator, rhs, out=out, max_it=12, block_size=32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * rhs.nbytes


def test_history_costs_a_few_vectors_an_iteration_with_a_given_mu():
    m, held = 48, []
    tracemalloc.start()
    monitor = lambda _: held.append(tracemalloc.get_traced_memory()[0])  # noqa: E731
    result, _ = solve(
        laplacian(3000), random_block(3000, m), mu=1e-7, max_it=40, block_size=m, monitor=monitor
    )
    tracemalloc.stop()
    assert result.coefficients is None
    assert (held[35] - held[5]) / 30 < 8 * m * 8


@mpi
def test_the_monitor_sees_each_iterate_once():
    seen = []
    result, _ = solve(A, B, mu=0.04, delay=1, monitor=seen.append)
    assert [progress.iteration for progress in seen] == list(range(result.iterations + 1))
    for name in ("lower", "upper", "residual"):
        assert_allclose(
            [getattr(progress, name) for progress in seen], getattr(result.history, name), rtol=1e-9
        )


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("kernel", "reductions"), [("auto", 2), ("auto", 1), ("numpy", 2)])
def test_ranks_that_round_differently_still_agree(monkeypatch, kernel, reductions):
    table, name = (
        (dispatch._COMPILED, "invert_definite") if kernel == "auto" else (vars(small), "invert_upper")
    )
    exact = table[name]
    monkeypatch.setitem(table, name, lambda R: exact(R) * (1 + 4e-16 * WORLD.rank))
    result, X = solve(A, B[:, [0, 0, 1]], pc="jacobi", kernel=kernel, reductions=reductions)
    assert_solved(A, B[:, [0, 0, 1]], result, X)
    assert len({rows.tobytes() for rows in WORLD.allgather(result.history.upper)}) == 1


@pytest.mark.parametrize("options", [{}, {"mu": 0.03}, {"mu": 0.5}, {"stop": "residual"}], ids=str)
def test_a_solve_is_the_same_without_the_twins(options, monkeypatch):
    rhs = B * [1, 1e-12, 1e12, 1, 1, 1]
    ours, _ = solve(A, rhs, rtol=1e-4, **options)
    monkeypatch.setattr(dispatch, "_COMPILED", {})
    theirs, _ = solve(A, rhs, rtol=1e-4, **options)
    assert ours.converged and ours.iterations == theirs.iterations
    assert ours.mu == pytest.approx(theirs.mu)
    for name in ("lower", "upper", "residual"):
        assert_allclose(getattr(ours.history, name), getattr(theirs.history, name), rtol=1e-6)


@mpi
def test_solves_side_by_side_on_subcommunicators():
    colour = int(WORLD.rank > 0)
    comm = WORLD.Split(colour)
    whole = laplacian(20, 21 - 15 * colour)
    operator, rhs = distribute(whole, comm=comm), random_block(whole.shape[0], 2 + colour)
    result = distbcg.solve(operator, rows_of(operator, rhs), pc="icc" if colour else "gamg")
    assert_solved(whole, rhs, result, gather(result.X))
    result.X.destroy(), operator.destroy(), comm.Free()


@mpi
@pytest.mark.builds
@pytest.mark.parametrize("kind", ["aij", "dense"])
def test_a_solver_notices_new_values(kind):
    operator = distribute(A).convert(kind, PETSc.Mat())
    with distbcg.BlockCG(operator, pc="jacobi", mu="certify") as solver:
        first, again = (solver.solve(rows_of(operator, B)) for _ in range(2))
        assert_array_equal(gather(first.X), gather(again.X))
        change = sp.diags(np.where(np.arange(420) < 7, 50.0, 0))
        if kind == "aij":
            operator.axpy(1, distribute(change))
        else:  # invisible to PETSc's state, and on one rank only
            operator.getDenseArray()[...] += rows_of(operator, change.toarray())
        result = solver.solve(rows_of(operator, B[:, :4]))
        assert_solved(A + change, B[:, :4], result, gather(result.X))
        assert result.mu != first.mu
    with pytest.raises(ValueError, match="destroyed"):
        solver.solve(rows_of(operator, B))


@mpi
def test_a_solver_reuses_its_set_up():
    operator, applied = distribute(A), []
    pc = python_pc(operator, lambda x: applied.append(1) or x)
    with distbcg.BlockCG(shell(operator), pc=pc, max_it=3) as solver:
        counts = [solver.solve(rows_of(operator, B)) and len(applied) for _ in range(3)]
    assert counts[2] - counts[1] == counts[1] - counts[0] == counts[0] - 2  # two are the symmetry test


@mpi
def test_the_host_finds_its_settings_unchanged_and_hears_nothing(capfd):
    def settings():
        handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)]
        threads = [pool["num_threads"] for pool in threadpool_info()]
        return PETSc.Options().getAll(), handlers, threads, np.geterr(), np.random.get_state()[1].tolist()

    with threadpool_limits(2):
        before = settings()
        solve(A, B, pc="asm", mu=5.0)
        solve(-A, B)
        assert settings() == before
    assert capfd.readouterr() == ("", "")


@mpi
def test_nothing_is_left_to_the_garbage_collector():
    operator = distribute(A)
    gc.collect()
    distbcg.solve(operator, rows_of(operator, B)).X.destroy()  # frees any X that an earlier test has dropped
    PETSc.garbage_cleanup()
    references = operator.getRefCount()

    def alive():
        return sum(isinstance(item, PETSc.Object) and bool(item) for item in gc.get_objects())

    gc.disable()
    try:
        before = alive()
        for options in ({"pc": "gamg"}, {"mu": "certify", "rtol": 0}, {"product": "petsc", "block_size": 2}):
            distbcg.solve(operator, rows_of(operator, B), **options).X.destroy()
        assert (alive(), operator.getRefCount()) == (before, references)
    finally:
        gc.enable()


FLAT = """
import gc, distbcg, numpy as np
from petsc4py import PETSc
from distbcg.studies.machine import peak_memory
gc.disable()
A = distbcg.gallery.poisson2d(6, 5)
B = np.ones((A.getLocalSize()[0], 2)) * [1, 2]
for count in range(1200):
    distbcg.solve(A, B, pc="sor", rtol=1e-2).X.destroy()
    if count == 200:
        early = peak_memory()
PETSc.Sys.Print(peak_memory() - early)
"""


@pytest.mark.slow
def test_memory_is_flat_over_a_thousand_solves(tmp_path):
    (tmp_path / "flat.py").write_text(FLAT)
    done = run(tmp_path / "flat.py", ranks=2)
    # Less than the smallest PETSc object a solve; Python's own caches are still filling.
    assert int(done.stdout) < 1000 * 1000, done.stderr


def test_importing_initialises_nothing():
    program = (
        'from distbcg import *; import sys; print([m for m in sys.modules if m.endswith((".PETSc", ".MPI"))])'
    )
    assert run(f"-c '{program}'").stdout == "[]\n"


def test_solve_has_exactly_the_options_with_their_defaults():
    parameters = inspect.signature(distbcg.solve).parameters
    defaults = {field.name: field.default for field in dataclasses.fields(Options)}
    assert {name: p.default for name, p in parameters.items() if name in defaults} == defaults
    assert parameters.keys() - defaults.keys() == {"A", "B", "x0", "out", "options_prefix"}


@mpi
def test_the_result_does_not_depend_on_the_ranks():
    alone = distbcg.solve(distribute(A, comm=MPI.COMM_SELF), B, pc="jacobi", max_it=12)
    result, X = solve(A, B, "uneven", pc="jacobi", max_it=12)
    assert_allclose(X, gather(alone.X), rtol=1e-9)
    assert_allclose(result.upper, alone.upper, rtol=1e-8)
