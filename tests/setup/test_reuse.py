"""New values on the same pattern: what is kept, by counts of what is made, and that the bounds stay true."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from campaign import SequenceTrial
from harsh import conduction, nodes
from mocks import configured, cubic_snes, ksp_for
from support import COMPLEX, WORLD, distribute, gather, refill, rows_of
from truth import Truth, assert_solved, laplacian, random_block, with_phases

import distbcg
from distbcg.analysis import reordering
from distbcg.blocks.matrix import Matrix
from distbcg.preconditioners.multigrid.coarsening import Coarsening
from distbcg.preconditioners.multigrid.cycle import Multigrid
from distbcg.setup import multigrid_cache
from distbcg.setup.rebuild_rule import BackOff, RebuildRule

pytestmark = pytest.mark.mpi
POINTS, INSIDE = nodes(41)
B = random_block(1600, 2)
OURS = "-ksp_type OURS -pc_type python -pc_python_type distbcg.AMG -ksp_rtol 1e-8"
real = pytest.mark.skipif(COMPLEX, reason="needs the compiled kernels")


def clamped(cells):
    return with_phases(conduction(cells)[INSIDE][:, INSIDE])


def smooth(step, depth=0.5):
    return clamped(np.exp(depth * np.sin(np.add.outer(np.arange(41), np.arange(41) / 2) / 6 + step)))


def grains(seed):
    return clamped(np.where(np.random.default_rng(seed).random((41, 41)) < 0.15, 1e5, 1))


@pytest.fixture
def made(monkeypatch):
    """Gives how many analyses, cycles and builds there have been since the last call."""
    counts = Counter()

    def count(cls):
        begin = cls.__init__
        monkeypatch.setattr(cls, "__init__", lambda *a, **k: counts.update([cls]) or begin(*a, **k))

    for cls in (kinds := (Matrix, Multigrid, Coarsening)):
        count(cls)
    return lambda: tuple(counts.pop(cls, 0) for cls in kinds)


def solved(solver, A, K, **options):
    result = solver.solve(rows_of(A, B), **options)
    assert_solved(K, B, result, gather(result.X), options.get("rtol", 1e-8))
    return result


@pytest.mark.builds
@pytest.mark.parametrize(
    ("reuse", "wanted"),
    [("none", (1, 1, 1)), ("auto", (1, 1, 0)), ("interpolation", (1, 1, 0)), ("preconditioner", (1, 0, 0))],
)
def test_what_new_values_cost(reuse, wanted, made):
    with distbcg.BlockCG(A := distribute(smooth(0), "empty"), pc="amg", reuse=reuse) as solver:
        first = solved(solver, A, smooth(0))
        assert made() == (1, 1, 1)
        for step in (0.3, 0.6):
            refill(A, smooth(step))
            result = solved(solver, A, smooth(step))
            assert made() == wanted and result.statistics.probe
            assert reuse == "preconditioner" or result.iterations < first.iterations + 6


@pytest.mark.parametrize("pc", ["amg", "jacobi"])
def test_an_unchanged_matrix_keeps_all_and_a_loose_solve_is_short(pc, made):
    K = smooth(0) + 0 * sp.eye(1600, k=7)
    with distbcg.BlockCG(A := distribute(K), pc=pc) as solver:
        first = solved(solver, A, K, rtol=1e-3)
        made()
        for update in (lambda: refill(A, K), lambda: (A.scale(-1), A.scale(-1)), solver.update):
            update()
            result = solved(solver, A, K, rtol=1e-3)
            assert made() == (0, 0, 0) and not result.statistics.probe and result.risk == 1e-4
            assert result.iterations < first.iterations


@pytest.mark.builds
@pytest.mark.parametrize(("factor", "is_exact"), [(1, True), (0.25, True), (-8, True), (1e-7 / 3, False)])
def test_a_multiple_keeps_the_cycle_and_an_exact_one_mu_too(factor, is_exact, made):
    with distbcg.BlockCG(A := distribute(K := smooth(0), "uneven"), pc="amg") as solver:
        first = solved(solver, A, K)
        made()
        solver.update(A := distribute(K * factor, "uneven"))
        result = solver.solve(rows_of(A, np.sign(factor) * B))
    assert_solved(K * abs(factor), B, result, gather(result.X))
    assert made() == (1, 0, 0) and result.statistics.probe != is_exact
    assert result.mu == pytest.approx(first.mu, rel=1e-3)


def test_a_mu_is_void_under_a_rescaled_cycle():
    with distbcg.BlockCG(A := distribute(K := smooth(0)), pc="amg") as solver:
        mu = solved(solver, A, K).mu
        A.scale(64)
        solver.update()
        refill(A, smooth(0.1))
        solver.update(reuse="preconditioner")
        refill(A, K)
        assert solved(solver, A, K, mu=mu, reuse="preconditioner").statistics.probe


@real
@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_change_keeps_the_cycle_and_a_rising_diagonal_mu_too(sign, made):
    with distbcg.BlockCG(A := distribute(K := smooth(0), "uneven"), pc="amg") as solver:
        solved(solver, A, K)
        made()
        refill(A, K := K + sp.diags(sign * 1e-3 * B[:, 0]))
        assert solved(solver, A, K).statistics.probe == (sign < 0) and made() == (1, 0, 0)


@real
def test_a_kept_cycle_that_is_slow_is_refreshed_in_the_solve(made, monkeypatch):
    monkeypatch.setattr(multigrid_cache, "_NEAR", 100)
    with distbcg.BlockCG(A := distribute(smooth(0)), pc="amg") as solver:
        solved(solver, A, smooth(0))
        made()
        refill(A, K := smooth(1, depth=3))
        solver.update()
        assert made() == (1, 0, 0)
        assert solved(solver, A, K).iterations < 50
    assert made() == (0, 1, 0)


@pytest.mark.parametrize("width", [1, 7, 70])
def test_interpolations_that_fail_are_rebuilt_in_the_solve(width, made):
    rhs, seen = random_block(1600, width), []
    with distbcg.BlockCG(A := distribute(smooth(0), "uneven"), pc="amg") as solver:
        solver.solve(rows_of(A, rhs))
        made()
        refill(A, K := grains(1))
        result = solver.solve(rows_of(A, rhs), monitor=lambda progress: seen.append(progress.iteration))
    assert_solved(K, rhs, result, gather(result.X))
    assert made() == (1, 2, 1) and len(result.history.upper) == result.iterations + 1 and not result.warnings
    assert (result.history.lower[0] <= Truth(K, rhs).norm * (1 + 1e-6)).all()
    assert (result.history.upper[0] >= Truth(K, rhs).norm * (1 - 1e-6)).all()
    assert width > 32 or (seen == sorted(set(seen)) and seen[-1] == result.iterations)


def test_kept_coefficients_are_those_of_the_rebuilt_multigrid():
    with distbcg.BlockCG(A := distribute(smooth(0)), pc="amg", keep_coefficients=True) as solver:
        solved(solver, A, smooth(0))
        refill(A, K := grains(1))
        result = solved(solver, A, K)
    assert result.mu <= result.coefficients.lanczos.ritz_values().min()


@real
def test_where_keeping_fails_it_is_seldom_tried(made):
    with distbcg.BlockCG(A := distribute(grains(0)), pc="amg", rtol=1e-6) as solver:
        for step in range(12):
            refill(A, grains(step))
            assert solver.solve(rows_of(A, B[:, 0])).converged
    _, cycles, builds = made()
    assert builds >= 11 and cycles <= 14


@pytest.mark.parametrize("options", [{"mu": 1e-6}, {"max_it": 60}, {"reuse": "none"}], ids=str)
def test_some_options_want_a_fresh_multigrid(options, made):
    with distbcg.BlockCG(A := distribute(smooth(0)), pc="amg") as solver:
        solved(solver, A, smooth(0))
        refill(A, smooth(1))
        solver.update()
        made()
        solved(solver, A, smooth(1), **options)
    assert made() == (0, 1, 1)


@pytest.mark.builds
@pytest.mark.parametrize("change", ["pattern", "dirichlet rows"])
def test_another_structure_is_built_anew(change, made):
    K, free = smooth(0), np.arange(1600) % 7 > 0
    with distbcg.BlockCG(A := distribute(K), pc="amg", reuse="interpolation") as solver:
        solved(solver, A, K)
        made()
        if change == "pattern":
            solver.update(
                A := distribute(K := K + with_phases(laplacian(1600))[::-1, ::-1] + laplacian(32, 50))
            )
        else:
            K = K.copy()
            K.data *= (free[K.tocoo().row]) | (K.tocoo().row == K.indices)
            refill(A, K)
        result = solver.solve(rows_of(A, B))
    np.testing.assert_allclose(K @ gather(result.X), B, atol=1e-6)
    assert result.converged and made() == (1, 1, 1)


@real
def test_the_ordering_is_kept(monkeypatch, made):
    monkeypatch.setattr(reordering, "LEAST_ROWS", 100)
    monkeypatch.setattr(reordering, "_WINDOW", 16)
    order = np.random.default_rng(0).permutation(1600)
    with distbcg.BlockCG(A := distribute(smooth(0)[order][:, order]), pc="amg") as solver:
        numbering = solver.solve(rows_of(A, B)).statistics.numbering
        (
            monkeypatch.setattr(reordering, "band_order", None),
            monkeypatch.setattr(reordering, "partition", None),
        )
        refill(A, K := smooth(0.3)[order][:, order])
        assert solved(solver, A, K).statistics.numbering == numbering != "as given" and made() == (2, 2, 1)


def by_ksp(ksp, A, K):
    x, b = A.createVecs()
    b.setArray(rows_of(A, B[:, 0]))
    ksp.solve(b, x)
    truth = Truth(K, B[:, 0])
    assert ksp.getConvergedReason() > 0 and truth.error(gather(x)) < 1e-7 * truth.norm


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        (OURS, (1, 1, 0)),
        (f"{OURS} -bcg_reuse none", (1, 1, 1)),
        (f"{OURS} -bcg_reuse preconditioner", (1, 0, 0)),
        (f"{OURS} -ksp_reuse_preconditioner", (1, 0, 0)),
        (f"{OURS} -pc_type none -bcg_pc amg", (1, 1, 0)),
        (f"{OURS} -pc_type none -bcg_pc amg -ksp_reuse_preconditioner", (1, 0, 0)),
        (f"{OURS} -ksp_type cg", (1, 1, 1)),
        (f"{OURS} -ksp_type cg -bcg_reuse interpolation", (1, 1, 0)),
    ],
)
def test_under_a_ksp(words, wanted, made):
    A = distribute(smooth(0), "uneven")
    with ksp_for(A, words) as ksp:
        by_ksp(ksp, A, smooth(0))
        made()
        refill(A, smooth(0))
        by_ksp(ksp, A, smooth(0))
        assert made() == (0, 0, 0)
        for step in (0.3, 0.6):
            refill(A, smooth(step))
            by_ksp(ksp, A, smooth(step))
            assert made() == wanted


def test_a_lagged_preconditioner_stays_however_slow_and_follows_afterwards(made):
    A = distribute(smooth(0))
    with ksp_for(A, OURS) as ksp:
        by_ksp(ksp, A, smooth(0))
        made()
        ksp.getPC().setReusePreconditioner(True)
        refill(A, K := smooth(1, depth=3))
        by_ksp(ksp, A, K)
        assert made()[1:] == (0, 0) and (slow := ksp.getIterationNumber()) > 60
        ksp.getPC().setReusePreconditioner(False)
        by_ksp(ksp, A, K)
        assert made()[1] == 1 and ksp.getIterationNumber() < slow / 2


@pytest.mark.parametrize("lag", [1, 2, -2])
def test_snes_lags(lag, made):
    snes, x = cubic_snes(distribute(laplacian(40, 40)))
    with configured(snes, f"{OURS} -bcg_reuse none -snes_rtol 1e-10 -snes_lag_preconditioner {lag}"):
        snes.solve(None, x)
        assert snes.getConvergedReason() > 0 and (steps := snes.getIterationNumber()) > 3
    assert made()[2] == {1: steps, 2: -(-steps // 2), -2: 1}[lag]


@pytest.mark.skipif(WORLD.size > 1, reason="each rank for itself")
def test_the_scipy_front_ends_keep_the_interpolations(made):
    from distbcg.pymatsolver import Solver

    K = smooth(0)
    inverse, solver = distbcg.inverse(K, pc="amg"), Solver(K.copy(), pc="amg")
    inverse @ B, solver @ B
    made()
    K.data[:] = smooth(0.3).data
    solver.factor(K.copy())
    for X in (inverse @ B, solver @ B):
        assert (Truth(K, B).error(X) < 1e-8 * Truth(K, B).norm).all()
    assert made() == (2, 2, 0)


def test_the_rule_rebuilds_where_the_mean_cost_of_a_step_begins_to_rise():
    rule, cost, counts = RebuildRule(), 20, [10, 11, 12, 14, 17, 21]
    for step, count in enumerate(counts):
        rule.note(count, 8)
        assert rule.is_due(cost) == (count > (cost + sum(counts[: step + 1])) / (step + 1)) == (step > 3)
        rule.next_step()
    assert rule.expected(4) == 5 and not rule.has_counts


def test_the_back_off_grows_and_a_success_ends_it():
    back_off, waits = BackOff(), []
    for steps in (1, 1, 5, 1):
        back_off.note(steps)
        waits.append(next(wait for wait in range(99) if back_off.allows()))
    assert waits == [4, 16, 0, 4]


@real
@pytest.mark.parametrize("number", range(6))
def test_a_slice_of_the_campaign_with_a_sudden_fall(number):
    trial = SequenceTrial(number)
    for outcome in (outcome for variant in SequenceTrial.VARIANTS for outcome in trial.run(variant)):
        assert not (outcome.false or outcome.outside), outcome
