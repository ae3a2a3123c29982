"""distbcg behind PETSc's KSP interface, and the options database."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import HOST, cubic_snes
from numpy.testing import assert_allclose
from support import COMPLEX, WORLD, PETSc, distribute, gather, rows_of, run
from truth import Truth, assert_solved, laplacian, random_block, solve, with_phases

import distbcg
from distbcg._base.dense import create_dense, local_rows

mpi = pytest.mark.mpi
builds = pytest.mark.builds
Converged = PETSc.KSP.ConvergedReason
N = 132
A = with_phases(laplacian(11, 12))
B = random_block(N, 4)
OURS = {"ksp_type": "python", "ksp_python_type": "distbcg.KSP"}


@pytest.fixture
def make(petsc_options):
    """A KSP set up from options under a prefix, with x and b."""
    made = []

    def make(matrix=A, **options):
        petsc_options(**{f"k_{name}": value for name, value in {**OURS, **options}.items()})
        operator, ksp = distribute(matrix), PETSc.KSP().create()
        ksp.setOptionsPrefix("k_")
        ksp.setOperators(operator)
        ksp.setFromOptions()
        x, b = operator.createVecs()
        b.setArray(rows_of(operator, B[:, 0]))
        made.append(ksp)
        return ksp, x, b

    yield make
    for ksp in made:
        ksp.destroy()


@mpi
@builds
@pytest.mark.parametrize(
    "pc", [{}, {"pc_type": "jacobi"}, {"pc_type": "sor" if COMPLEX else "gamg"}], ids=str
)
def test_rtol_bounds_the_error_and_monitors_run(make, pc):
    ksp, x, b = make(ksp_rtol=1e-7, **pc)
    seen, truth = [], Truth(A, B[:, 0])
    ksp.setMonitor(
        lambda ksp, k, norm: seen.append((k, norm, truth.residual(gather(ksp.buildSolution()))[0]))
    )
    ksp.setConvergenceHistory()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() == Converged.CONVERGED_RTOL
    assert_solved(A, B[:, 0], ksp.getPythonContext().result, gather(x), 1e-7)
    steps, norms, true_norms = zip(*seen, strict=True)
    assert steps == tuple(range(ksp.getIterationNumber() + 1))
    assert_allclose(norms, true_norms, rtol=1e-4)
    assert_allclose(ksp.getConvergenceHistory(), norms)
    assert ksp.getResidualNorm() == norms[-1]


@mpi
def test_the_unpreconditioned_norm_means_the_residual_test_of_kspcg(make):
    counts = []
    for kind in ("python", "cg"):
        ksp, x, b = make(ksp_type=kind, ksp_norm_type="unpreconditioned", pc_type="sor")
        ksp.solve(b, x)
        counts.append(ksp.getIterationNumber())
    assert counts[0] == counts[1]


@mpi
def test_the_guess_counts_only_when_flagged_and_changes_are_noticed(make):
    ksp, x, b = make(pc_type="jacobi", bcg_mu=0.01, ksp_rtol=1e-9)
    ksp.solve(b, x)
    count = ksp.getIterationNumber()
    ksp.solve(b, x)
    assert ksp.getIterationNumber() == count
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(rtol=1e-6)
    ksp.solve(b, x)
    assert ksp.getIterationNumber() == 0
    ksp.getOperators()[0].shift(1)
    ksp.solve(b, x)
    assert_solved(A + sp.eye(N), B[:, 0], ksp.getPythonContext().result, gather(x), 1e-6)
    ksp.setOperators(distribute(2 * A))
    ksp.getPC().setType("sor")
    ksp.solve(b, x)
    assert_solved(2 * A, B[:, 0], ksp.getPythonContext().result, gather(x), 1e-6)


@mpi
@pytest.mark.parametrize(
    ("matrix", "options", "reason"),
    [
        (A, {"ksp_max_it": 2}, "DIVERGED_MAX_IT"),
        (A, {"ksp_atol": 1e-2, "ksp_rtol": 1e-12}, "CONVERGED_ATOL"),
        (A, {"ksp_rtol": 1e-18}, "DIVERGED_BREAKDOWN"),
        (A - sp.eye(N), {}, "DIVERGED_INDEFINITE_MAT"),
        (sp.tril(A), {}, "DIVERGED_NONSYMMETRIC"),
        (A * np.nan, {}, "DIVERGED_NANORINF"),
        (A, {"pc_type": "asm", "pc_asm_blocks": 4}, "DIVERGED_NONSYMMETRIC"),
    ],
)
def test_converged_reasons(make, matrix, options, reason):
    ksp, x, b = make(matrix, **{"pc_type": "none", **options})
    ksp.solve(b, x)
    assert ksp.getConvergedReason() == getattr(Converged, reason)


@mpi
def test_no_norm_means_a_fixed_number_of_iterations(make):
    ksp, x, b = make(ksp_type="cg", ksp_norm_type="none", ksp_max_it=3)
    assert distbcg.mat_solve(ksp, b, x).iterations == 3
    assert ksp.getConvergedReason() == Converged.CONVERGED_ITS


def test_every_reason_has_a_petsc_name():
    from distbcg.embedding.reasons import DIVERGED

    assert set(DIVERGED) == set(distbcg.Reason) - {distbcg.Reason.CONVERGED}
    assert all(getattr(Converged, name) < 0 for name in DIVERGED.values())


def test_error_if_not_converged(tmp_path):
    """In a new process: once any KSPSolve has raised, PETSc takes all later ones for inner solves."""
    (tmp_path / "host.py").write_text(HOST)
    flags = "-ksp_type python -ksp_python_type distbcg.KSP -pc_type none -ksp_max_it 2"
    done = run(tmp_path / "host.py", flags, "-ksp_error_if_not_converged", ranks=2)
    assert done.returncode != 0 and "error code 91" in done.stderr


@mpi
def test_mat_solve_raises_if_not_converged(make):
    ksp, x, b = make(ksp_max_it=2, ksp_error_if_not_converged=True)
    with pytest.raises(PETSc.Error):
        distbcg.mat_solve(ksp, b, x)


@mpi
def test_a_convergence_test_of_the_hosts_can_end_the_solve(make):
    ksp, x, b = make(ksp_rtol=1e-12)
    ksp.setConvergenceTest(lambda ksp, k, norm: Converged.CONVERGED_ITS if k == 3 else 0)
    ksp.solve(b, x)
    assert (ksp.getConvergedReason(), ksp.getIterationNumber()) == (Converged.CONVERGED_ITS, 3)


@mpi
@builds
def test_a_transposed_solve(make):
    ksp, x, b = make(ksp_rtol=1e-10, pc_type="jacobi")
    ksp.solveTranspose(b, x)
    assert_allclose(A.T @ gather(x), B[:, 0], atol=1e-8)


@mpi
@builds
@pytest.mark.parametrize("kind", ["python", "cg"])
def test_mat_solve(make, kind):
    ksp, _, _ = make(ksp_type=kind, pc_type="sor", ksp_rtol=1e-9, bcg_block_size=2)
    operator, steps = ksp.getOperators()[0], []
    ksp.setMonitor(lambda ksp, k, norm: steps.append(k))
    rhs, X = create_dense(operator, 4), create_dense(operator, 4)
    local_rows(rhs)[...], local_rows(X)[...] = rows_of(operator, B), np.nan
    result = distbcg.mat_solve(ksp, rhs, X)
    assert_solved(A, B, result, gather(X), 1e-9)
    assert (result.statistics.groups, result.statistics.pc_type) == (2, "sor")
    assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() == result.iterations == steps[-1]


@mpi
@pytest.mark.skipif(COMPLEX, reason="a real problem")
def test_under_snes_and_ts(petsc_options):
    operator = distribute(A)

    petsc_options(**OURS, pc_type="jacobi")
    (snes, x), f = cubic_snes(operator), operator.createVecLeft()
    snes.setFromOptions()
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0 and snes.getKSP().getPythonContext().result.converged
    assert_allclose(A @ gather(x) + gather(x) ** 3, 1, atol=1e-7)

    ts, decay = PETSc.TS().create(), distribute(-A)
    ts.setType("beuler")
    ts.setRHSFunction(lambda ts, t, u, f: decay.mult(u, f), f)
    ts.setRHSJacobian(lambda ts, t, u, J, P: decay.copy(P), decay.duplicate(copy=True))
    ts.setTimeStep(0.5)
    ts.setMaxSteps(3)
    ts.setMaxTime(10)
    ts.setFromOptions()
    x.set(1)
    ts.solve(x)
    step = np.linalg.inv(np.eye(N) + 0.5 * A.toarray())
    assert_allclose(gather(x), np.linalg.matrix_power(step, 3) @ np.ones(N), atol=1e-7)
    assert ts.getSNES().getKSP().getPythonContext().result.converged
    snes.destroy(), ts.destroy()


@mpi
def test_the_database_overrides_arguments_under_its_prefix_only(petsc_options, capfd):
    petsc_options(p_bcg_mu="none", p_bcg_stop="residual", p_bcg_max_it=3, p_bcg_pc="sor", p_bcg_monitor=None)
    petsc_options(pc_type="gamg")
    result, _ = solve(A, B, max_it=50, options_prefix="p_")
    assert (result.mu, result.iterations, result.statistics.pc_type) == (None, 3, "sor")
    assert capfd.readouterr().out.count("BCG error") == (4 if WORLD.rank == 0 else 0)
    assert solve(A, B, pc="jacobi")[0].statistics.pc_type == "jacobi"
    petsc_options(bcg_delay="soon")
    with pytest.raises(ValueError, match="delay"):
        solve(A, B)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_unmodified_program_with_petscs_viewers(tmp_path, ranks):
    (tmp_path / "host.py").write_text(HOST)
    flags = "-ksp_view -ksp_converged_reason -ksp_monitor_true_residual -log_view -help -pc_type sor"
    done = run(tmp_path / "host.py", "-ksp_type python -ksp_python_type distbcg.KSP", flags, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    for text in ("CONVERGED_RTOL", "true resid norm", "applied: by columns", "(estimate)", "-bcg_mu <auto>"):
        assert text in done.stdout
    assert done.stdout.count("-bcg_block_size") == 1
    for event in ("BCGProduct", "BCGDense", "BCGSolve"):
        (line,) = (line.split() for line in done.stdout.splitlines() if line.startswith(event))
        assert int(line[1]) > 0 and float(line[5]) > 0  # calls and flops
