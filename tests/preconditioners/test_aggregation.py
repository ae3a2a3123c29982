"""Smoothed aggregation and the Galerkin products across ranks, against SciPy's."""

import numpy as np
import pytest
import scipy.sparse as sp
from harsh import conduction
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu
from support import COMPLEX, WORLD, PETSc, distribute, gather, gather_sparse, rows_of
from truth import assert_solved, laplacian, random_block, solve, with_phases

import distbcg
from distbcg.analysis.analyze import Scope, analyze
from distbcg.blocks.profile import Profile
from distbcg.preconditioners.multigrid import agglomeration, coarsening, levels, petsc_hierarchy
from distbcg.setup import multigrid_cache

pytestmark = [pytest.mark.mpi, pytest.mark.builds]
real = pytest.mark.skipif(COMPLEX, reason="smoothed aggregation is for real numbers")
FLOATING = conduction(np.random.default_rng(0).uniform(1, 9, (59, 59)))


@pytest.fixture
def hierarchies(monkeypatch):
    made, build = [], multigrid_cache.build_hierarchy
    monkeypatch.setattr(multigrid_cache, "build_hierarchy", lambda *a: made.append(build(*a)) or made[-1])
    return made


def whole(rows, halo):
    """On every rank."""
    rows, first = rows.csr(), WORLD.scan(halo.own) - halo.own
    numbers = np.r_[first : first + halo.own, halo.wanted].astype(int)
    shape = rows.shape[0], WORLD.allreduce(halo.own)
    return sp.vstack(WORLD.allgather(sp.csr_matrix((rows.data, numbers[rows.indices], rows.indptr), shape)))


def update(cache, A, reuse="interpolation"):
    analysis = analyze(A, Scope(reorder=False, detect_null_space=False), Profile())
    cache.update(analysis, "bcg_amg_", reuse, 1)
    analysis.destroy()


def beam(layout):
    source = distbcg.gallery.elasticity3d(30, 6, 6)
    A, vectors = distribute(gather_sparse(source), layout, block=3), []
    for mode in source.getNearNullSpace().getVecs():
        vectors.append(A.createVecLeft())
        vectors[-1].setArray(rows_of(A, gather(mode)))
    A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    return A


@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
@pytest.mark.parametrize("least", [1, 3000])
@pytest.mark.parametrize("kind", ["scalar", "system", "gamg"])
def test_coarse_matrices_are_galerkin_products(kind, least, layout, hierarchies, monkeypatch, petsc_options):
    monkeypatch.setattr(agglomeration, "LEAST_ENTRIES", least)
    for module in (coarsening, levels, petsc_hierarchy):
        monkeypatch.setattr(module, "COARSEST", 40)
    if kind == "gamg":
        petsc_options(bcg_amg_pc_type="gamg")
    A = beam(layout) if kind == "system" else distribute(with_phases(laplacian(59, 60)), layout)
    cache, scale, built = multigrid_cache.MultigridCache(), A.createVecLeft(), None
    for step in range(3):  # a build, a refresh that finds the patterns, and one on them
        scale.setArray(rows_of(A, 1 + random_block(A.getSize()[0], 1, step)[:, 0].real))
        A.diagonalScale(scale, scale)
        update(cache, A)
        latest, K = hierarchies[-1], gather_sparse(A)
        built = latest if step == 0 else built
        assert len(latest.levels) >= 2 and latest.transfers == built.transfers
        for level in latest.levels:
            assert abs(whole(level.A, level.around) - K).max() < 1e-13 * abs(K).max()
            P = whole(level.P, level.below)
            K = P.conj().T @ K @ P


@real
@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_the_constant_is_interpolated_on_every_level(layout, hierarchies):
    update(multigrid_cache.MultigridCache(), distribute(FLOATING, layout))
    sizes = np.array(hierarchies[0].sizes)
    assert (sizes[1:, 0] < sizes[:-1, 0] / 4).all() and sizes[:, 1].sum() < 1.6 * sizes[0, 1]
    for level in hierarchies[0].levels:
        assert_allclose(whole(level.P, level.below).sum(axis=1), 1, rtol=1e-12)


@real
@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_rigid_body_modes_are_interpolated_away_from_the_clamp(layout, hierarchies):
    update(multigrid_cache.MultigridCache(), A := beam(layout))
    modes = np.transpose([gather(mode) for mode in A.getNearNullSpace().getVecs()])
    level = hierarchies[0].levels[0]
    is_free = (np.abs(gather_sparse(A) @ modes) < 1e-12).all(axis=1)
    P = whole(level.P, level.below).toarray()[is_free]
    assert is_free.mean() > 0.9 and level.P.width == 6
    assert_allclose(P @ np.linalg.lstsq(P, modes[is_free], rcond=None)[0], modes[is_free], atol=1e-11)


@real
@pytest.mark.parametrize("case", ["one mode", "dependent modes", "blocks alone", "blocks with holes"])
def test_other_near_null_spaces(case):
    K, wave = laplacian(40, 42), np.cos(np.arange(1680) / 9.0)
    modes = {"one mode": [2 + wave], "dependent modes": [1 + 0 * wave, np.sign(wave) + 0.5]}.get(case)
    if case == "one mode":
        K = sp.diags(1 / modes[0]) @ K @ sp.diags(1 / modes[0])
    elif modes is None:
        K = sp.kron(K, [[2, 1], [1, 2]] if case == "blocks alone" else sp.identity(2), "csr")
    A, rhs = distribute(K, "uneven", block=1 if modes else 2), random_block(K.shape[0], 2)
    if modes:
        vectors = [A.createVecLeft() for _ in modes]
        for vector, mode in zip(vectors, np.linalg.qr(np.transpose(modes))[0].T, strict=True):
            vector.setArray(rows_of(A, mode))
        A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    result = distbcg.solve(A, rows_of(A, rhs), pc="amg")
    assert_solved(K, rhs, result, gather(result.X))
    assert result.iterations < 25


@real
def test_a_long_row_keeps_the_levels_sparse(hierarchies):
    hub = sp.csr_matrix(np.full((1, 3600), -1e-2))
    K = sp.bmat([[laplacian(60, 60) + 1e-2 * sp.eye(3600), hub.T], [hub, [[37.0]]]], "csr")
    assert_solved(K, rhs := random_block(3601, 1), *solve(K, rhs, pc="amg"))
    assert np.array(hierarchies[0].sizes)[:, 1].sum() < 1.6 * K.nnz


@real
def test_rows_in_a_random_order_are_coarsened_all_the_same():
    order = np.random.default_rng(0).permutation(4096)
    K, rhs = laplacian(64, 64)[order][:, order], random_block(4096, 1)
    result, X = solve(K, rhs, pc="amg")
    assert_solved(K, rhs, result, X)
    assert result.iterations < 30


@real
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")
def test_boomeramg_takes_over_where_many_columns_come():
    K, rhs = laplacian(13, 12, 14), random_block(2184, 16)
    with distbcg.BlockCG(A := distribute(K), pc="amg") as solver:
        results = [solver.solve(rows_of(A, rhs)) for _ in range(4)]
    assert ["BoomerAMG" in result.statistics.pc_application for result in results] == [0, 0, 1, 1]
    assert [result.statistics.probe for result in results] == [1, 0, 1, 0]
    assert_solved(K, rhs, results[2], gather(results[2].X))
    assert "BoomerAMG" in solve(K, random_block(2184, 48), pc="amg")[0].statistics.pc_application


@real
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")
def test_boomeramg_takes_over_where_aggregation_is_slow():
    K, rhs = laplacian(50, 50) @ laplacian(50, 50), random_block(2500, 8)
    with distbcg.BlockCG(A := distribute(K), pc="amg", rtol=1e-6) as solver:
        results = [solver.solve(rows_of(A, b)) for b in rhs.T]
    assert ["BoomerAMG" in result.statistics.pc_application for result in results] == [0] * 7 + [1]
    assert "BoomerAMG" in solve(K, rhs, pc="amg", rtol=1e-6)[0].statistics.pc_application


@real
@pytest.mark.parametrize(
    ("option", "block", "maker"),
    [("hmg_inner_pc_hypre_boomeramg_agg_nl", 1, "BoomerAMG"), ("pc_gamg_threshold", 2, "GAMG")],
)
def test_an_option_of_a_maker_asks_for_it(option, block, maker, petsc_options):
    if maker == "BoomerAMG" and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("needs hypre")
    petsc_options(**{f"bcg_amg_{option}": 0})
    A = distribute(laplacian(40, 40), block=block)
    assert maker in distbcg.solve(A, rows_of(A, np.ones(1600)), pc="amg").statistics.pc_application


def assert_coarsened(K, kind, layout, hierarchies):
    """K has no row sums. Returns the iterations."""
    n, block = K.shape[0], 1 + (kind == "system")
    w = np.random.default_rng(0).uniform(1, 9, n) if kind == "scaled" else np.ones(n)
    K = sp.kron(sp.diags(w) @ (K + 1e-3 * sp.identity(n)) @ sp.diags(w), np.eye(block) + 0.3, "csr")
    A, rhs = distribute(K, layout, block=block), random_block(n * block, 2)
    result = distbcg.solve(A, rows_of(A, rhs), pc="amg")
    assert_solved(K, rhs, result, gather(result.X))
    rows = np.array(hierarchies[0].sizes)[:, 0]
    assert rows[-1] <= coarsening.COARSEST and (rows[1:] < 0.7 * rows[:-1]).all()
    if kind != "scaled":
        level, constants = hierarchies[0].levels[0], np.tile(np.eye(block), (n, 1))
        P = whole(level.P, level.below)
        assert_allclose(P @ splu(sp.csc_matrix(P.T @ P)).solve(P.T @ constants), constants, atol=1e-3)
    return result.iterations


def floating(*shape):
    return (K := laplacian(*shape)) - sp.diags(K @ np.ones(K.shape[0]))


@real
@pytest.mark.parametrize("kind", ["scalar", "scaled", "system"])
@pytest.mark.parametrize(("planes_a_rank", "layout"), [(1, "even"), (3, "even"), (2, "uneven"), (1, "empty")])
def test_strong_links_across_ranks_do_not_stall_it(planes_a_rank, layout, kind, hierarchies, monkeypatch):
    monkeypatch.setattr(agglomeration, "LEAST_ENTRIES", 1)  # as on a large problem, no ranks merge
    K = sp.kronsum(floating(24, 25), 100 * floating(planes_a_rank * WORLD.size))
    assert assert_coarsened(K, kind, layout, hierarchies) < 30


@real
@pytest.mark.parametrize("kind", ["scalar", "system"])
@pytest.mark.parametrize("seed", range(3))
def test_aggregates_may_wind_through_the_ranks(seed, kind, hierarchies, monkeypatch):
    monkeypatch.setattr(agglomeration, "LEAST_ENTRIES", 1)
    order = np.random.default_rng(seed).permutation(1600)
    K = sp.kronsum(floating(40), 100 * floating(40), "csr")[order][:, order]
    assert assert_coarsened(K, kind, "even", hierarchies) < 60
