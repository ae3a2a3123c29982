"""`distbcg.pymatsolver.Solver` beside pymatsolver's direct solver, alone and inside SimPEG."""

import pickle
import weakref

import numpy as np
import pymatsolver
import pytest
import scipy.sparse as sp
from truth import laplacian

from distbcg.pymatsolver import Solver

pytestmark = pytest.mark.filterwarnings(
    "ignore:The 'pymatsolver.SolverLU'", "ignore:splu", "ignore:Unused.*splu"
)

A = sp.lil_matrix(laplacian(7, 8))
A[0] = np.eye(1, 56)
A = A.tocsr()
B = np.random.default_rng(0).standard_normal((2, 56, 3))


def assert_close(ours, theirs, rtol=1e-6):
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours, theirs, atol=rtol * np.abs(theirs).max(), rtol=0)


@pytest.mark.filterwarnings("ignore:In Future pymatsolver")
def test_it_behaves_like_the_direct_solver():
    ours, theirs = Solver(A, pc="amg"), pymatsolver.SolverLU(A.tocsc())
    for rhs in B, B[0], B[0, :, :1], B[0, :, 0]:
        assert_close(ours * rhs, theirs * rhs)
        assert_close(ours.T @ rhs, theirs.T @ rhs)
    assert_close(B[0].T @ ours, B[0].T @ theirs)
    transposed = ours.T
    for solver in ours, transposed:
        solver.clean()
    assert_close(ours * B[0], theirs * B[0])
    assert_close(pickle.loads(pickle.dumps(transposed)) * B[0], theirs.T * B[0])


def test_it_meets_the_accuracy_that_it_checks_and_takes_a_sparse_column():
    matrix, b = laplacian(30, 30), sp.identity(900, format="csc")[:, [7]]
    x = Solver(matrix, pc="jacobi", rtol=1e-3, check_accuracy=True, check_rtol=1e-11) @ b
    assert np.linalg.norm(matrix @ x.ravel() - b.toarray().ravel()) <= 1e-11


@pytest.mark.skipif(not hasattr(Solver, "factor"), reason="needs pymatsolver 0.5")
def test_it_takes_a_new_matrix():
    ours, theirs = Solver(A), pymatsolver.SolverLU(2 * A.tocsc())
    transposed = ours.T
    ours.factor(2 * A)
    assert_close(ours * B[0], theirs * B[0])
    assert_close(transposed * B[0], theirs.T * B[0])


def test_the_set_up_outlives_a_transpose():
    solver = Solver(A)
    inverse = weakref.ref(solver._shared.inverse)
    assert (solver.T * B[0]).any() and inverse() is solver._shared.inverse is not None
    del solver
    assert inverse() is None


def test_options_reach_both_libraries():
    assert (Solver(A, check_accuracy=True).T * B[0]).any()
    with pytest.raises(pymatsolver.solvers.SolverAccuracyError):
        Solver(A, pc=None, rtol=1e-2, check_accuracy=True, check_rtol=1e-20) * B[0]
    with pytest.raises(RuntimeError, match="iteration limit"):
        Solver(A, pc=None, max_it=1) * B[0]
    with pytest.warns(pymatsolver.solvers.UnusedArgumentWarning, match="n_threads"):
        assert Solver(A, n_threads=2, rtol=1e-3).get_attributes()["rtol"] == 1e-3


def simulation(name, boundary, solver, **options):
    """Dipoles on a line over a padded mesh."""
    import discretize
    from simpeg import maps
    from simpeg.electromagnetics.static import resistivity as dc

    dimension = 2 if "2D" in name else 3
    across, down = [(5, 3, -1.5), (5, 8), (5, 3, 1.5)], [(5, 3, -1.5), (5, 4)]
    mesh = discretize.TensorMesh([across] * (dimension - 1) + [down], "C" * (dimension - 1) + "N")
    places = np.outer(np.linspace(-18, 18, 7), np.eye(dimension)[0])
    sources = [
        dc.sources.Dipole([dc.receivers.Dipole(places[i + 2 : -1], places[i + 3 :])], *places[i : i + 2])
        for i in range(3)
    ]
    options |= {"survey": dc.Survey(sources), "sigmaMap": maps.ExpMap(mesh), "bc_type": boundary}
    return getattr(dc, name)(mesh, solver=solver, **options, **({"nky": 3} if dimension == 2 else {}))


@pytest.mark.parametrize(
    ("name", "boundary", "options"),
    [
        ("Simulation3DNodal", "Robin", {}),
        ("Simulation3DNodal", "Neumann", {"pc": "amg"}),  # what a mesh of a useful size gets
        ("Simulation3DCellCentered", "Robin", {"pc": "amg"}),
        ("Simulation3DCellCentered", "Neumann", {}),
        ("Simulation2DNodal", "Robin", {}),
    ],
)
def test_simpeg_gives_the_data_and_sensitivities_of_its_direct_solver(name, boundary, options):
    ours = simulation(name, boundary, Solver, **({"solver_opts": options} if options else {}))
    theirs, rng = simulation(name, boundary, pymatsolver.SolverLU), np.random.default_rng(0)
    model, step = rng.normal(-4, 1, (2, ours.mesh.n_cells))
    fields, expected = ours.fields(model), theirs.fields(model)
    data = ours.dpred(model, fields)
    np.testing.assert_allclose(data, theirs.dpred(model, expected), rtol=1e-5)
    assert_close(ours.Jvec(model, step, fields), theirs.Jvec(model, step, expected))
    assert_close(ours.Jtvec(model, data, fields), theirs.Jtvec(model, data, expected))
    assert_close(ours.getJ(model, fields), theirs.getJ(model, expected))


def test_a_regularisation_without_smallness_can_precondition_an_inversion():
    import discretize
    from simpeg import regularization

    mesh = discretize.TensorMesh([9, 8, 7])
    model = np.random.default_rng(0).random(mesh.n_cells)
    hessian = regularization.WeightedLeastSquares(mesh, alpha_s=0).deriv2(model)
    with pytest.warns(RuntimeWarning, match="pseudo-inverse"):
        step = Solver(hessian) * model
    assert np.allclose(hessian @ step, model - model.mean(), atol=1e-6) and step.mean() > 0
