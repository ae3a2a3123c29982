"""Rows in a bad order are renumbered inside, and the user sees only their own order."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from harsh import conduction, nodes
from jobs import jobs
from numpy.testing import assert_allclose
from reports import assert_report_holds, read_report
from scipy.spatial import Delaunay
from support import COMPLEX, WORLD, PETSc, cli, distribute, gather, gather_sparse, rows_of
from truth import Truth, assert_solved, laplacian, random_block, solve

import distbcg
from distbcg.analysis import partition, reordering
from distbcg.analysis.ordering import band_order

mpi = pytest.mark.mpi
pytestmark = [pytest.mark.builds, pytest.mark.skipif(COMPLEX, reason="only the compiled kernels gain by it")]

ORDER = np.random.default_rng(0).permutation(2500)
A = laplacian(50, 50)[ORDER][:, ORDER]
B = random_block(2500, 6)
MOVED = "partitioned" if WORLD.size > 1 else "reordered within ranks"


@pytest.fixture(autouse=True)
def _small_caches(monkeypatch):
    monkeypatch.setattr(partition, "RANKS_FOR_A_PACKAGE", 3)  # so that 2 ranks bisect, and 3 and 4 do not
    monkeypatch.setattr(reordering, "LEAST_ROWS", 200)
    monkeypatch.setattr(reordering, "_WINDOW", 32)


@mpi
@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
@pytest.mark.parametrize("pc", [None, "amg", "auto"])
def test_x_comes_back_in_the_users_order(pc, layout):
    result, X = solve(A, B, layout, x0=B, pc=pc)
    assert result.statistics.numbering != "as given"
    assert layout != "even" or result.statistics.numbering == MOVED
    assert_solved(A, B, result, X)


@mpi
@pytest.mark.parametrize("options", [{"block_size": 3}, {"block_size": 40}, {"mu": 0.5}], ids=str)
def test_batches_and_a_second_pass(options):
    rhs = random_block(2500, 70)
    assert_solved(A, rhs, *solve(A, rhs, pc="jacobi", rtol=1e-3, **options), 1e-3)


@mpi
def test_the_iterates_do_not_depend_on_the_numbering():
    (moved, X), (kept, Y) = (solve(A, B, pc="jacobi", max_it=15, product=way) for way in ("auto", "petsc"))
    assert (moved.statistics.numbering, kept.statistics.numbering) == (MOVED, "as given")
    assert_allclose(X, Y, rtol=1e-9)
    assert_allclose(moved.upper, kept.upper, rtol=1e-8)


@mpi
def test_a_good_order_and_a_pc_that_depends_on_it_are_left_alone():
    assert solve(laplacian(50, 50), B, max_it=1)[0].statistics.numbering == "as given"
    assert solve(A, B, pc="sor", max_it=1)[0].statistics.numbering == "as given"


@mpi
def test_a_monitor_on_one_rank_can_read_x():
    operator, seen = distribute(A), []
    monitor = (lambda progress: seen.append(progress.X.getDenseArray().copy())) if WORLD.rank == 0 else None
    result = distbcg.solve(operator, rows_of(operator, B), pc="amg", monitor=monitor)
    assert result.statistics.numbering != "partitioned"
    assert WORLD.rank or np.array_equal(seen[-1], result.X.getDenseArray())
    assert_solved(A, B, result, gather(result.X))


@mpi(min_size=2)
def test_a_partition_shrinks_the_halo():
    result, X = solve(A, B, pc="amg")
    assert result.statistics.numbering == "partitioned"
    as_given, _ = solve(A, B, pc="amg", monitor=lambda progress: False)
    assert as_given.converged and result.statistics.halo_bytes < as_given.statistics.halo_bytes / 5
    assert_solved(A, B, result, X)


@mpi(min_size=2)
@pytest.mark.parametrize("pc", ["jacobi", "amg"])
def test_a_partition_may_change_the_number_of_a_ranks_rows(pc, monkeypatch):
    monkeypatch.setattr(reordering, "_LARGE_HALO", 0)
    monkeypatch.setattr(reordering, "_GAIN", np.inf)
    free = np.arange(2500) % 50 > 0
    K, loads = (
        sp.diags(1.0 * free) @ A + sp.diags(1.0 * ~free),
        sp.random(2500, 8, 0.01, "csr", random_state=0),
    )
    operator, X = distribute(K, "uneven"), sp.linalg.spsolve(K.tocsc(), loads.toarray())
    mine = loads[slice(*operator.getOwnershipRange())]
    result = distbcg.solve(operator, mine, pc=pc)
    assert result.statistics.numbering == "partitioned"
    assert_allclose(gather(result.X), X, atol=1e-6 * X.max())
    assert_allclose(distbcg.bilinear(operator, mine, pc=pc).value, loads.T @ X, rtol=1e-6, atol=1e-6)


@mpi(min_size=3)
def test_a_solve_with_a_state_is_partitioned_alike_in_each_job(shared_tmp, monkeypatch):
    monkeypatch.setattr(partition, "by_package", None)
    result, X = jobs(shared_tmp / "run.state", A, B, 6, pc="amg")[-1]
    assert result.statistics.numbering == "partitioned" and not result.warnings
    assert_solved(A, B, result, X)


@mpi(min_size=2)
@pytest.mark.parametrize("package", partition.packages())
@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_a_package_cuts_a_delaunay_mesh_well_and_always_alike(package, layout):
    cells = Delaunay(np.random.default_rng(1).random((6000, 2))).simplices
    links = sp.coo_matrix((np.ones(cells.size), (cells.ravel(), np.roll(cells, 1, axis=1).ravel())))
    operator = distribute(sp.triu(links + links.T) + sp.eye(6000), layout)  # each link from one end only

    def owners(found):
        places = np.concatenate(WORLD.allgather(found[0]))
        assert sorted(places) == list(range(6000)) and np.diff(found[1]).max() < 1.05 * 6000 / WORLD.size
        return found[1].searchsorted(places, "right")

    first, second = (owners(partition.by_package(operator, 1, package)) for _ in range(2))
    ours = owners(partition.by_bisection(distribute(links + links.T, layout), 1))
    theirs, fallback = ((each[links.row] != each[links.col]).sum() for each in (first, ours))
    assert first.tolist() == second.tolist() and theirs < fallback


@pytest.mark.parametrize("size", [4, 8])
def test_scotch_serves_only_if_its_integers_are_petscs(size, monkeypatch):
    monkeypatch.setattr(partition.capi, "function", lambda name: lambda: size)
    fits = size == np.dtype(PETSc.IntType).itemsize and PETSc.Sys.hasExternalPackage("ptscotch")
    assert ("ptscotch" in partition.packages()) == fits


@mpi
@pytest.mark.parametrize("kind", ["null space", "one-sided", "triangle"])
def test_the_structure_of_a_moves_along(kind):
    K, free = conduction(np.ones((49, 49)))[ORDER][:, ORDER], nodes(49)[1][ORDER]
    if kind == "triangle":
        with pytest.raises(ValueError, match="lower triangle"):
            solve(sp.tril(A), B)
        return
    K = K if kind == "null space" else sp.diags(1.0 * free) @ K + sp.diags(1.0 * ~free)
    operator, wanted = distribute(K), B - B.mean(axis=0)
    if kind == "null space":
        vector = operator.createVecLeft()
        vector.set(1 / 50)
        operator.setNullSpace(PETSc.NullSpace().create(vectors=[vector]))
    result = distbcg.solve(operator, rows_of(operator, K @ wanted), pc="amg")
    assert result.statistics.numbering == MOVED
    assert_allclose(gather(result.X), wanted, atol=1e-6)


@mpi
def test_nodes_and_their_rigid_body_modes_stay_together():
    beam = distbcg.gallery.elasticity3d(100, 3, 4)
    order = (3 * np.random.default_rng(0).permutation(1200)[:, None] + np.arange(3)).ravel()
    K, rhs = gather_sparse(beam)[order][:, order], random_block(3600, 5)
    operator = distribute(K, block=3)
    modes = [operator.createVecLeft() for _ in range(6)]
    for mode, vector in zip(modes, beam.getNearNullSpace().getVecs(), strict=True):
        mode.setArray(rows_of(operator, gather(vector)[order]))
    operator.setNearNullSpace(PETSc.NullSpace().create(vectors=modes))
    result = distbcg.solve(operator, rows_of(operator, rhs), pc="amg", rtol=1e-6)
    assert result.statistics.numbering == MOVED and result.iterations < 50
    assert_solved(K, rhs, result, gather(result.X), 1e-6)


@mpi
def test_a_hosts_multigrid_renumbers_too():
    operator, ksp = distribute(A), PETSc.KSP().create()
    ksp.setOperators(operator)
    ksp.setType("cg")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(distbcg.AMG())
    ksp.setTolerances(1e-9)
    x, b = operator.createVecs()
    b.setArray(rows_of(operator, B[:, 0]))
    ksp.solve(b, x)
    truth = Truth(A, B[:, 0])
    assert ksp.getIterationNumber() < 16 and truth.error(gather(x)) < 1e-7 * truth.norm
    ksp.destroy()


def test_a_file_is_partitioned_and_its_checkpoints_are_in_its_order(tmp_path):
    order = np.random.default_rng(0).permutation(10_000)
    K = laplacian(100, 100)[order][:, order]
    scipy.io.mmwrite(tmp_path / "A.mtx", K)
    flags = "--rhs random:6 --pc amg --out X.npy --report run.json --checkpoint-every 0"
    done = cli("solve A.mtx", flags, ranks=2, cwd=tmp_path)
    report = read_report(tmp_path / "run.json")
    assert done.returncode == 0 and report["statistics"]["numbering"] == "partitioned"
    assert_report_holds(report, K, np.load(tmp_path / "X.npy"))


def test_a_hub_does_not_widen_the_band():
    order = np.random.default_rng(0).permutation(2500)
    mesh = sp.csr_matrix(laplacian(50, 50))[order][:, order]
    graph = sp.csr_matrix(sp.bmat([[mesh, np.ones((2500, 1))], [np.ones((1, 2500)), [[1]]]]))
    position, links = np.argsort(band_order(graph)), mesh.tocoo()
    assert np.abs(position[links.row] - position[links.col]).max() <= 100
