"""CᴴA⁻¹B and its bounds against a refined direct solve."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from form_campaign import FormTrial
from harsh import conduction, nodes
from support import COMPLEX, WORLD, PETSc, distribute, gather, gather_sparse, rows_of
from truth import Truth, laplacian, matrix, random_block, smallest_eigenvalue, with_phases

import distbcg
from distbcg import Reason, forms
from distbcg.analysis import reordering
from distbcg.iteration import plan
from distbcg.iteration.driver import Driver

pytestmark = pytest.mark.mpi
K = with_phases(laplacian(17, 16))
N = K.shape[0]
KEEP = pytest.mark.parametrize("limit", [2**30, 0], ids=["kept", "not kept"])


def signed(m, seed=0, n=N):
    return random_block(n, m, seed) - 0.5


def points(m, seed=0, n=N):
    return np.eye(n)[:, np.random.default_rng(seed).choice(n, m, replace=False)]


def form(A, B, C=None, layout="uneven", dress=np.asarray, **options):
    mat = distribute(A, layout)
    sides = [None if side is None else dress(rows_of(mat, side)) for side in (B, C)]
    try:
        return distbcg.bilinear(mat, *sides, **{"pc": "jacobi", **options})
    finally:
        mat.destroy()


def assert_bounded(F, A, B, C=None):
    """Gives the product of the two norms."""
    C = B if C is None else C
    right, left = Truth(A, B), Truth(A, C)
    assert F.value.shape == F.error.shape == (C.shape[1], B.shape[1])
    assert (abs(F.value - left.B.conj().T @ right.X) <= F.error).all()
    return np.outer(left.norm, right.norm)


def assert_met(F, A, B, C=None, rtol=1e-8, atol=0.0):
    assert F.converged, F.reason
    assert (F.error <= F.tolerance).all()
    assert (F.tolerance <= np.maximum(atol, rtol * assert_bounded(F, A, B, C)) * (1 + 1e-6)).all()


@pytest.mark.builds
@KEEP
@pytest.mark.parametrize(("widths", "layout"), [((70,), "uneven"), ((3, 70), "empty"), ((9, 2), "even")])
def test_values_and_bounds_across_groups_and_batches(widths, layout, limit):
    sides = [signed(m, seed) for seed, m in enumerate(widths)]
    F = form(K, *sides, layout=layout, memory_limit=limit, block_size=8)
    assert_met(F, K, *sides)
    assert F.kept == bool(limit) and F.risk == 1e-4 and not F.certified
    assert all((other == F.value).all() for other in WORLD.allgather(F.value))
    if len(sides) == 1:
        assert (F.value == F.value.conj().T).all() and (F.error == F.error.T).all()


def test_it_takes_about_half_the_iterations_unless_nothing_is_kept():
    A, B = laplacian(30, 30), signed(8, n=900)
    options = {"pc": "amg", "mu": 0.1}
    whole = distbcg.solve(A, B, **options).iterations
    kept, passing = (distbcg.bilinear(A, B, memory_limit=limit, **options) for limit in (1e6, 1e3))
    assert kept.iterations <= 0.7 * whole <= 0.7 * passing.iterations
    assert kept.certified and kept.risk == 0


@pytest.mark.builds
def test_unit_vectors_bound_entries_of_x():
    B = signed(3)
    F = form(K, B, np.eye(N)[:, [5, 200]], dress=sp.csr_matrix, pc="auto", rtol=1e-5)
    assert F.converged and (abs(F.value - Truth(K, B).X[[5, 200]]) <= F.error).all()


def test_a_copy_of_b_counts_as_b():
    B = points(6)
    assert (form(K, B, B.copy(), dress=sp.csc_array).value == form(K, B).value).all()


@KEEP
@pytest.mark.parametrize("other", [None, points(5) * np.logspace(-3, 3, 5)], ids=["square", "two sides"])
@pytest.mark.parametrize("rtol", [0, 1e-10])
def test_atol_with_columns_of_very_different_sizes(rtol, other, limit):
    B = signed(4) * [1e-9, 1, 0, 1e2]
    F = form(K, B, other, rtol=rtol, atol=1e-2, memory_limit=limit)
    assert_met(F, K, B, other, rtol, 1e-2)
    assert not F.value[:, 2].any() and not F.error[:, 2].any()
    assert F.error.max() > 1e-6  # it did not go on to rtol


@KEEP
@pytest.mark.parametrize("name", ["nos7", "bcsstk03"])
@pytest.mark.parametrize("rtol", [0.5, 1e-6, 1e-12, 0])
def test_the_bounds_include_rounding(name, rtol, limit):
    A = matrix(name)
    B, C = A @ signed(3, n=A.shape[0]), points(2, n=A.shape[0])
    mat = distribute(A, "uneven")
    with Driver(mat, {"rtol": rtol, "memory_limit": limit, "pc": "auto"}) as driver:
        F, solves = forms.evaluate(driver, rows_of(mat, B), rows_of(mat, C))
    norms = assert_bounded(F, A, B, C)
    assert F.converged == (F.error <= F.tolerance).all() and (F.tolerance <= rtol * norms * 1.000001).all()
    assert F.converged if rtol > 1e-8 else F.reason in (Reason.CONVERGED, Reason.ATTAINABLE_ACCURACY)
    # Beyond the rounding of the sums: nothing, or with y = 0 what the solve of C, which came last, attained.
    attained = 0 if limit else (solves.upper[-2:] / Truth(A, C).norm).max()
    assert attained <= max(rtol, 1e-8)
    assert (F.error <= max(rtol, 1e-10 + 1.1 * attained) * norms).all()


@pytest.mark.parametrize(
    ("size", "reason"),
    [
        (1e140, Reason.CONVERGED),
        (1e-140, Reason.CONVERGED),
        (1e170, Reason.NON_FINITE),
        (1e-170, Reason.ATTAINABLE_ACCURACY),
    ],
)
def test_the_ends_of_the_range(size, reason):
    F = form(K, size * points(3))
    assert F.reason is reason and (F.error > 0).all()
    if F.converged:
        assert_bounded(F, K, size * points(3))


def test_a_negative_matrix():
    B, C = signed(3), points(4)
    assert_met(form(-K, B, C), -K, B, C)


@pytest.mark.parametrize("product", ["petsc", "shell"])
def test_without_a_copy_of_a(product):
    A, B = distribute(K, "empty"), signed(5)

    class Shell:
        def mult(self, mat, x, y):
            A.mult(x, y)

    given = A if product == "petsc" else PETSc.Mat().createPython(A.getSizes(), Shell())
    given.setUp()
    assert_met(distbcg.bilinear(given, rows_of(A, B), product="petsc"), K, B)


@KEEP
def test_multigrid_side_by_side_in_a_numbering_of_its_own(limit, monkeypatch):
    monkeypatch.setattr(reordering, "LEAST_ROWS", 0)
    monkeypatch.setattr(reordering.Reordering, "_scatter", lambda self, A: 9.0 * (A is self._original))
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    A = distbcg.gallery.head(9)
    B, whole = distbcg.gallery.electrodes(A, 40, sparse=True), gather_sparse(A)
    C = distbcg.gallery.electrodes(A, 7, seed=1)
    for left in (None, C):
        F = distbcg.bilinear(A, B, left, pc="amg", memory_limit=limit)
        assert_met(F, whole, gather_sparse(B).toarray(), left and gather(left))
    assert F.statistics.numbering != "as given"
    assert COMPLEX or "side by side" in F.statistics.pc_application


@KEEP
@pytest.mark.parametrize("kind", ["rows", "rows and columns", "penalty"])
@pytest.mark.parametrize("width", [None, 2, 6])
def test_prescribed_values(kind, width, limit):
    inside = nodes(12)[1]
    A, free, edge = conduction(np.ones((12, 12))), sp.diags(inside * 1.0), sp.diags(~inside * 1.0)
    A = {
        "rows": free @ A + 3 * edge,
        "rows and columns": free @ A @ free + 1e9 * edge,
        "penalty": A + 1e12 * edge,
    }[kind]
    B = signed(4, n=169) * np.where(inside, 1, A.diagonal())[:, None]
    C = None if width is None else np.eye(169)[:, [0, 14, 1, 84, 90, 168][:width]]
    F = form(A, B, C, memory_limit=limit)
    assert F.converged
    assert (F.error <= 1e-6 * np.maximum(assert_bounded(F, A, B, C), 1)).all()


def test_prescribed_values_in_a_negative_matrix():
    inside = nodes(12)[1]
    A, B = sp.diags(~inside * 1.0) - sp.diags(inside * 1.0) @ conduction(np.ones((12, 12))), signed(4, n=169)
    F = form(A, B, points(5, n=169))
    assert F.converged and (F.error < 1e-6).all()
    assert_bounded(F, A, B, points(5, n=169))


@KEEP
@pytest.mark.parametrize("attached", [False, True])
@pytest.mark.parametrize("width", [2, 6])
def test_a_neumann_problem_is_read_with_zero_mean(width, attached, limit, monkeypatch):
    whole = conduction(np.random.default_rng(0).choice([1.0, 64.0], (12, 12)))
    A, B, C = distribute(whole, "uneven"), points(5, n=169) - points(5, 1, n=169), points(width, 2, n=169)
    if attached:
        A.setNullSpace(PETSc.NullSpace().create(constant=True))
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    pc = "amg" if width > 2 else "jacobi"
    F = distbcg.bilinear(A, rows_of(A, B), rows_of(A, C), pc=pc, memory_limit=limit)
    X = np.vstack([np.zeros((1, 5)), Truth(whole[1:, 1:], B[1:]).X])
    assert F.converged and (abs(F.value - C.T @ (X - X.mean(axis=0))) <= F.error).all()
    if not attached:
        assert distbcg.bilinear(A, rows_of(A, C), pc="jacobi").reason is Reason.SINGULAR


def test_a_mu_that_the_second_side_disproves_voids_the_first():
    A = sp.diags(np.r_[1e-6, np.linspace(1, 50, 99)]).tocsr()
    B, C = signed(1, n=100), signed(2, 1, n=100)
    B[0] = 1e-9
    F = form(A, B, C, pc=None, mu=1.0, rtol=1e-4)
    assert_met(F, A, B, C, 1e-4)
    assert not F.certified and any("disproved" in warning for warning in F.warnings)


@KEEP
@pytest.mark.parametrize("other", [None, points(80)], ids=["square", "two sides"])
@pytest.mark.parametrize("column", [0, 64, 70])
def test_bounds_hold_after_a_stop(column, other, limit):
    B, mu = signed(70), 0.9 * smallest_eigenvalue(K, jacobi=True)

    def monitor(progress):
        assert progress.X is None
        return progress.columns.start >= min(column, len(progress.upper) - 6) and progress.iteration == 2

    F = form(K, B, other, monitor=monitor, block_size=8, mu=mu, memory_limit=limit)
    assert F.reason is Reason.STOPPED and not F.converged
    assert_bounded(F, K, B, other)


def test_the_time_limit_includes_the_set_up(monkeypatch):
    clock = itertools.count(step=100.0)
    monkeypatch.setattr(forms, "perf_counter", lambda: next(clock))
    F = form(K, signed(3), time_limit=99)
    assert F.reason is Reason.TIME_LIMIT and F.statistics.seconds >= F.statistics.setup >= 100


def test_no_claim_is_made_for_an_indefinite_matrix_or_an_unsettled_mu():
    F = form(K - 0.5 * sp.eye(N), signed(3))
    assert F.reason is Reason.INDEFINITE_MATRIX and (F.error == np.inf).all()
    F = form(K, signed(1), rtol=0.2, max_it=30)
    assert F.reason is Reason.ITERATION_LIMIT and F.risk == 1 and (F.error <= F.tolerance).all()


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"C": np.full((N, 2), np.inf)}, ValueError, "C holds NaN or Inf in column 0"),
        ({"C": np.zeros((N, 0))}, ValueError, "C has no columns"),
        ({"C": signed(1)[1:]}, ValueError, "C has .* rows"),
        ({"stop": "residual"}, ValueError, 'stop must be "error"'),
        ({"keep_coefficients": True}, ValueError, "keep_coefficients"),
        ({"x0": 1}, TypeError, "unknown option 'x0'"),
    ],
)
def test_bad_arguments(arguments, error, text):
    with pytest.raises(error, match=text):
        form(K, signed(2), **arguments)


@pytest.mark.skipif(WORLD.size > 1, reason="the truth is the same on any number of ranks")
@pytest.mark.parametrize("number", range(40, 50))
def test_a_slice_of_the_campaign(number):
    trial = FormTrial(number)
    for outcome in map(trial.run, ("amg", "auto")):
        assert not (outcome.false or outcome.outside), outcome
        assert outcome.reason == "CONVERGED" or "rtol 1e-11" in outcome.label, outcome
