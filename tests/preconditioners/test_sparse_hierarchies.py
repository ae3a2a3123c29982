"""Multigrid on matrices that are no plain mesh problem: long rows, hubs, scaled rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from harsh import clamped, springs
from misjudged import hubs, unit_diagonal, with_lumped_node
from support import COMPLEX, PETSc, distribute, gather, gather_sparse, rows_of
from truth import assert_solved, laplacian, random_block, solve

import distbcg
from distbcg.analysis.shape import is_mesh
from distbcg.blocks.rows import LocalRows
from distbcg.preconditioners.multigrid import coarsening
from distbcg.preconditioners.multigrid.coarsest import COARSEST

pytestmark = [pytest.mark.mpi, pytest.mark.builds]
real = pytest.mark.skipif(COMPLEX, reason="smoothed aggregation is for real numbers")
MAKERS = ["gamg"] if COMPLEX else ["sa", "gamg", *["hmg"] * PETSc.Sys.hasExternalPackage("hypre")]
RNG = np.random.default_rng(0)
HUBS = hubs(8000, RNG) + 1e-4 * sp.eye(8000)
EXPANDER = springs(
    np.arange(20_000).repeat(4), RNG.integers(20_000, size=80_000), 1.0, 20_000
) + 1e-4 * sp.eye(20_000)


def levels_and_result(K, layout="even", block=1, **options):
    operator, B = distribute(K, layout, block=block), random_block(K.shape[0], 2)
    with distbcg.BlockCG(operator, pc="amg", **options) as solver:
        result = solver.solve(rows_of(operator, B))
        sizes = solver._driver.cache._multigrid.sizes
    assert result.converged and np.linalg.norm(B - K @ gather(result.X)) < 1e-4 * np.linalg.norm(B)
    return [entries for _, entries, _ in sizes], result


def test_meshes_are_told_from_other_graphs():
    meshes = (
        laplacian(5000),
        laplacian(80, 80),
        laplacian(20, 20, 20),
        with_lumped_node(laplacian(80, 80), 1.0),
    )
    elastic = gather_sparse(distbcg.gallery.elasticity3d(14, 14, 14))
    assert all(is_mesh(LocalRows(distribute(K, "empty"))) for K in (*meshes, elastic))
    assert not any(is_mesh(LocalRows(distribute(K))) for K in (HUBS, EXPANDER))


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize("tie", [1e-2, 10])
def test_one_long_row_costs_little(tie, maker, petsc_options):
    petsc_options(bcg_amg_pc_type=maker)
    plain, before = levels_and_result(laplacian(18, 18, 18), "uneven")
    entries, result = levels_and_result(with_lumped_node(laplacian(18, 18, 18), tie), "uneven")
    assert sum(entries) < 1.5 * sum(plain) and result.iterations <= before.iterations + 8


@real
def test_one_long_node_in_a_system():
    beam = gather_sparse(distbcg.gallery.elasticity3d(30, 6, 6))
    n = beam.shape[0]
    K = sp.block_diag([beam, sp.csr_matrix((3, 3))]) + springs(
        np.arange(n), n + np.arange(n) % 3, 1e-3, n + 3
    )
    assert sum(levels_and_result(K, block=3)[0]) < 1.5 * sum(levels_and_result(beam, block=3)[0])


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize("K", [HUBS, EXPANDER], ids=["hubs", "expander"])
def test_the_coarse_levels_stay_within_their_room(K, maker, petsc_options):
    petsc_options(bcg_amg_pc_type=maker)
    entries, result = levels_and_result(K)
    assert sum(entries[1:]) <= 4 * K.nnz + 3 * COARSEST**2 and result.iterations < 60


@real
@pytest.mark.parametrize("block", [1, 2])
def test_a_level_that_has_no_room_is_made_without_smoothing(block, monkeypatch):
    K = sp.kron(laplacian(40, 40, 40 // block), np.eye(block) + 0.1)
    smoothed, _ = levels_and_result(K, "empty", block)
    monkeypatch.setattr(coarsening, "_ROOM", room := (1.9 * smoothed[1] - 2 * COARSEST**2) / K.nnz)
    entries, _ = levels_and_result(K, "empty", block)
    assert len(entries) > 2 and entries[1] < 0.7 * smoothed[1]
    assert sum(entries[1:]) <= room * K.nnz + 2 * COARSEST**2


def test_a_hierarchy_of_gamg_is_taken_whole(monkeypatch, petsc_options):
    """On a large beam its rows of P exceed the limits of aggregation, as they do here with these."""
    petsc_options(bcg_amg_pc_type="gamg")
    K = laplacian(24, 24, 24)
    whole, _ = levels_and_result(K, "empty")
    monkeypatch.setattr(coarsening, "_TERMS", 1)
    monkeypatch.setattr(coarsening, "_ROOM", 0)
    entries, result = levels_and_result(K, "empty")
    assert len(entries) == len(whole) > 2 and result.iterations < 20


@real
@pytest.mark.parametrize("medium", ["rough", "inclusions"])
@pytest.mark.parametrize("scaling", ["unit diagonal", "random"])
def test_a_scaling_costs_few_iterations(scaling, medium):
    cells = (
        10 ** np.random.default_rng(1).uniform(0, 3, (100, 100)) if medium == "rough" else np.ones((100, 100))
    )
    cells[10:30, 15:45] *= 1e4
    K, B = clamped(cells, cells).A, random_block(99**2, 2)
    D = sp.diags(10 ** np.random.default_rng(2).uniform(-2, 2, 99**2))
    scaled = unit_diagonal(K) if scaling == "unit diagonal" else D @ K @ D
    result, X = solve(scaled, B, "uneven", pc="amg")
    assert_solved(scaled, B, result, X)
    assert result.iterations <= 1.6 * solve(K, B, "uneven", pc="amg")[0].iterations
