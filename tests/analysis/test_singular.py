"""Floating bodies, leaks and rounded entries; and reasons that name the true cause."""

import numpy as np
import pytest
import scipy.sparse as sp
from campaign import MisjudgedTrial
from exact import Exact, bodies_of, centred
from harsh import conduction, symmetric
from misjudged import leaky, pores, rounded
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components, shortest_path
from support import COMPLEX, WORLD, PETSc, distribute, gather, rows_of
from truth import assert_bounded, assert_solved, laplacian, random_block, solve

import distbcg
from distbcg import Reason
from distbcg.blocks import graph, kernels
from distbcg.blocks.bodies import bodies_within
from distbcg.blocks.rows import LocalRows

pytestmark = [pytest.mark.mpi, pytest.mark.builds]
each_pc = pytest.mark.parametrize(
    ("pc", "layout"), [("jacobi", "empty"), ("amg", "uneven"), ("auto", "even")]
)
RNG = np.random.default_rng(0)
NETWORK, LABELS = pores(25, lambda count: RNG.lognormal(size=count), RNG)
FLOATING = conduction(RNG.uniform(0.5, 2, (19, 19)))


def dipoles(n):
    return np.eye(n, 2, -5) - np.eye(n, 2, -n // 2)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_searches_in_a_graph(is_compiled, monkeypatch):
    monkeypatch.setattr(kernels, "LANES", kernels.LANES if is_compiled else {})
    for seed in range(20):
        ends = np.random.default_rng(seed).integers(60, size=(2, 50))
        links, found = sp.csr_matrix((np.ones(50), tuple(ends)), (60, 60)), graph.of_links(ends, 60)
        labels = connected_components(links, directed=False)[1]
        assert found.roots(np.ones(len(found.column))).tolist() == [list(labels).index(k) for k in labels]
        order = found.search(seed, level := np.full(60, graph.OPEN, np.int32))
        distance = shortest_path(links, directed=False, unweighted=True, indices=seed)
        assert level.tolist() == np.where(np.isfinite(distance), distance, -1).tolist()
        assert level[order].tolist() == sorted(level[level >= 0])


@pytest.mark.parametrize("layout", ["even", "uneven", "empty"])
def test_bodies_are_found_across_ranks(layout):
    order = np.random.default_rng(1).permutation(625)
    operator, labels = distribute(NETWORK[order][:, order], layout), LABELS[order]
    is_level = np.abs(NETWORK @ np.ones(625))[order] < 1e-9
    bodies = bodies_within(LocalRows(operator), rows_of(operator, is_level))
    sizes = np.concatenate(WORLD.allgather(bodies.of_rows(bodies.sums(np.ones(len(bodies.labels))))))
    assert sizes.tolist() == np.where(labels < 0, 0, np.bincount(labels + 1)[labels + 1]).tolist()
    assert bodies.total(np.ones(bodies.number)) == labels.max() + 1 > 5


@each_pc
def test_floating_bodies_beside_grounded_ones(pc, layout):
    B = centred(random_block(625, 6).real, LABELS)
    result, X = solve(NETWORK, B, layout, pc=pc, x0=np.ones(B.shape))
    assert result.converged and f"each of {LABELS.max() + 1} bodies" in result.warnings[0]
    assert_allclose(X, np.linalg.pinv(NETWORK.toarray(), 1e-12, hermitian=True) @ B, atol=1e-4)


@each_pc
def test_an_inconsistent_load_names_its_body_and_leaves_the_other_columns_alone(pc, layout):
    B, body = centred(random_block(625, 3).real, LABELS), np.flatnonzero(bodies_of(LABELS, 625)[3])
    B[body[-1], 1] += 1
    result, X = solve(NETWORK, B, layout, pc=pc)
    assert result.column_reasons == (Reason.CONVERGED, Reason.SINGULAR, Reason.CONVERGED)
    assert result.warnings[0].startswith("column 1 of B has no solution")
    assert f"body of {len(body)} rows that begins at row {body[0]} " in result.warnings[0]
    assert_allclose(NETWORK @ X[:, ::2], B[:, ::2], atol=1e-6)


def test_a_load_on_an_empty_row_names_it():
    result, _ = solve(sp.block_diag([laplacian(7), sp.csr_matrix((3, 3))]), 1.0 * (np.arange(10) % 8 == 0))
    assert result.reason is Reason.SINGULAR and "row 8, which is empty" in result.warnings[0]


@pytest.mark.parametrize("pc", ["amg", "cholesky"])
@pytest.mark.parametrize(("contrast", "is_exact"), [(1e10, True), (1e6, True), (1e10, False)])
@pytest.mark.parametrize("bits", [1, 4, 32])
def test_a_leak_never_gives_a_false_convergence(bits, contrast, is_exact, pc):
    K = leaky(contrast, bits, rng=None if is_exact else np.random.default_rng(0))
    exact, source = Exact(K), np.eye(K.shape[0], 1)
    for b in (source - np.eye(K.shape[0], 1, -250), source):
        result, X = solve(K, b, pc=pc, rtol=1e-6)
        assert result.converged or bits < 32
        if result.converged:
            error = exact.error(b, X.real)
            assert error <= 1e-6 * exact.error(b, 0 * b)
            assert_bounded(result, error)


def test_a_uniform_mesh_whose_rows_all_round_alike_still_floats():
    for factor in (0.1, 1 / 3, 0.7, np.pi):
        K = factor * conduction(np.ones((19, 19)))
        K = symmetric(K + sp.diags(np.spacing(K.diagonal())))
        result, X = solve(K, dipoles(400), pc="amg")
        assert result.converged and "Neumann" in result.warnings[0] and abs(X.sum(axis=0)).max() < 1e-9


@each_pc
@pytest.mark.parametrize("digits", ["single", 6, 10, "single, then scaled"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_rounded_neumann_matrix_is_solved_as_what_it_stands_for(sign, digits, pc, layout):
    for seed in range(2):
        K = conduction(np.random.default_rng(seed).uniform(0.5, 2, (19, 19)))
        stored = (
            rounded(K / np.pi, "single") * np.pi if digits == "single, then scaled" else rounded(K, digits)
        )
        result, X = solve(sign * stored, sign * dipoles(400), layout, pc=pc)
        assert result.converged and "rounded" in result.warnings[1]
        assert_allclose(X, np.linalg.pinv(K.toarray(), 1e-12, hermitian=True) @ dipoles(400), atol=1e-5)


def test_rows_that_are_all_rounded_upwards_float_until_a_load_shows_otherwise():
    K = rounded(conduction(np.ones((19, 19))) * 0.1, "single")
    K = rounded(K + sp.diags(np.spacing(K.diagonal().astype(np.float32))), "single")
    assert (K @ np.ones(400)).min() > 0
    assert "rounded" in solve(K, dipoles(400), pc="amg")[0].warnings[1]
    result, X = solve(K, np.eye(400, 1), pc="amg", rtol=1e-6)
    assert "taken as definite" in result.warnings[0]
    assert_solved(K, np.eye(400, 1), result, X, 1e-6)


@pytest.mark.parametrize("weights", ["whole", "any"])
def test_a_small_shift_in_single_precision_is_no_rounding(weights):
    K = conduction(2 * np.ones((19, 19))) if weights == "whole" else FLOATING
    K = rounded(K + (1e-6 if weights == "whole" else 1e-5) * sp.eye(400), "single")
    result, X = solve(K, dipoles(400), pc="amg")
    assert not result.warnings
    assert_solved(K, dipoles(400), result, X)


@pytest.mark.parametrize("number", range(0, 35, 3))
@pytest.mark.skipif(COMPLEX, reason="the truth is for real numbers")
def test_a_slice_of_the_campaign(number):
    trial = MisjudgedTrial(number)
    for outcome in map(trial.run, ["amg", "auto", "amg, pseudo-block"]):
        assert not (outcome.false or outcome.outside or outcome.worse or outcome.gave_up), outcome


@each_pc
def test_a_constant_load_beside_an_attached_null_space(pc, layout):
    operator, B = distribute(FLOATING, layout), random_block(400, 6)
    operator.setNullSpace(PETSc.NullSpace().create(constant=True))
    B[:, 1] = 9.81
    result = distbcg.solve(operator, rows_of(operator, B), rows_of(operator, B**2), pc=pc)
    assert result.converged and not gather(result.X)[:, 1].any()


@each_pc
def test_a_load_in_a_dirichlet_row_alone_with_a_guess(pc, layout):
    K, B = sp.block_diag([1e-6 * laplacian(20, 20), sp.eye(20)]), np.eye(420, 6, -396)
    result, X = solve(K, B, layout, x0=random_block(420, 6), pc=pc)
    assert result.converged and not X[:400, 4:].any()
    assert_solved(K, B, result, X)


@each_pc
def test_a_lagrange_multiplier_makes_a_indefinite(pc, layout):
    K = sp.bmat([[FLOATING, np.ones((400, 1))], [np.ones((1, 400)), None]])
    assert solve(K, dipoles(401), layout, pc=pc)[0].reason is Reason.INDEFINITE_MATRIX


@pytest.mark.parametrize("pc", ["amg", "auto", "cholesky", "icc", "sor"])
def test_an_indefinite_matrix_is_not_the_preconditioners_fault(pc):
    beside, diagonal = np.random.default_rng(0).random((2, 5000))
    K = sp.diags([beside[1:], diagonal, beside[1:]], [-1, 0, 1])
    assert solve(K, np.ones(5000), pc=pc)[0].reason is Reason.INDEFINITE_MATRIX


def test_a_guess_keeps_its_mean_when_the_body_turns_out_to_be_grounded():
    outcome = MisjudgedTrial(42).run("none")
    assert "leaky" in outcome.family and "guess" in outcome.label and not (outcome.worse or outcome.false)
