"""`pc="auto"`: what it chooses, and how it recovers."""

import numpy as np
import pytest
import scipy.sparse as sp
from misjudged import hubs
from mocks import shell
from reports import read_report
from scipy.sparse.linalg import splu
from support import COMPLEX, WORLD, PETSc, cli, distribute, gather, refill, rows_of, run
from truth import SMALL, assert_solved, laplacian, matrix, random_block, solve, with_phases

import distbcg
from distbcg import Reason
from distbcg.analysis.dissection import factor_size
from distbcg.blocks.rows import LocalRows
from distbcg.iteration.forecast import iterations_left
from distbcg.preconditioners import automatic, by_name, times
from distbcg.preconditioners.multigrid.fused import FusedVCycle

mpi = pytest.mark.mpi
builds = pytest.mark.builds
FACTORS = ("cholesky", "lu", "redundant")
A = laplacian(25, 24)
B = random_block(600, 6)


def chosen(result):
    assert len(set(WORLD.allgather(result.statistics.pc_type))) == 1
    return result.statistics.pc_type


@pytest.mark.parametrize("name", [*SMALL, "bcsstk18", "s3rmt3m3"])
def test_small_matrices_get_a_factor(name):
    K = matrix(name)
    rhs = random_block(K.shape[0], 4)
    result, X = solve(K, rhs, pc="auto")
    assert chosen(result) in FACTORS and result.iterations <= 3 and not result.warnings
    assert_solved(K, rhs, result, X)


@mpi
@builds
@pytest.mark.parametrize("layout", ["even", "empty"])
def test_each_kind_on_any_layout(layout):
    for K, kinds in [(with_phases(A), FACTORS), (with_phases(A) + 20 * sp.eye(600), ["jacobi"])]:
        result, X = solve(K, B, layout, pc="auto")
        assert chosen(result) in kinds
        assert_solved(K, B, result, X)
    operator = distribute(A, layout)
    assert chosen(distbcg.solve(shell(operator), rows_of(operator, B), pc="auto")) == "none"


@mpi
def test_a_large_solid_gets_multigrid():
    operator = distbcg.gallery.poisson3d(32, 32, 33)
    result = distbcg.solve(operator, np.ones(operator.getLocalSize()[0]), pc="auto")
    assert result.converged and chosen(result) == "amg"


@mpi
def test_a_factor_that_would_not_fit_is_not_chosen(monkeypatch):
    monkeypatch.setattr(times, "memory", lambda: 1000)
    result, X = solve(A, B, pc="auto")
    assert chosen(result) == "amg"
    assert_solved(A, B, result, X)


@mpi
def test_mu_must_suit_the_choice():
    result, _ = solve(A, B, pc="auto", mu="certify")
    assert result.certified and chosen(result) == "jacobi"
    with pytest.raises(ValueError, match="cannot take a number"):
        solve(A, B, pc="auto", mu=0.01)
    K = A + 20 * sp.eye(600)  # gets Jacobi: a factor by MUMPS may differ in its last bits, and is probed anew
    assert not solve(K, B, pc="auto", mu=solve(K, B, pc="auto")[0].mu)[0].statistics.probe


@mpi
def test_a_set_up_that_fails_is_replaced(petsc_options):
    for prefix in ("bcg", "bcg_redundant"):  # the latter in parallel without MUMPS
        petsc_options(**{f"{prefix}_pc_factor_mat_solver_type": "no such package"})
    result, X = solve(A, B, pc="auto")
    assert chosen(result) == "amg" and "its set-up failed" in result.warnings[0]
    assert_solved(A, B, result, X)


@mpi
@pytest.mark.skipif(COMPLEX, reason="needs no other build")
@pytest.mark.parametrize("fault", ["nan", "slow"])
def test_a_cycle_that_fails_or_dawdles_is_replaced(fault, monkeypatch):
    K, calls = laplacian(1500), []
    rhs = random_block(1500, 2)

    def broken(self, W, Z, unit, gram):
        calls.append(1)
        Z.array[...] = W.array * (np.nan if fault == "nan" and len(calls) > 3 else 1)
        if gram is not None:
            gram[...] = W.array.T @ Z.array

    monkeypatch.setattr(automatic.Chooser, "first", lambda self: "amg")
    monkeypatch.setattr(FusedVCycle, "apply", broken)
    monkeypatch.setattr(FusedVCycle, "squares", lambda *arguments: None)
    with distbcg.BlockCG(operator := distribute(K), pc="auto") as solver:
        for _ in range(2):
            result = solver.solve(rows_of(operator, rhs))
            assert chosen(result) in FACTORS and "went from amg to cholesky" in result.warnings[0]
            assert_solved(K, rhs, result, gather(result.X))
    assert len(calls) < 40
    calls.clear()
    assert solve(K, rhs, pc="auto", max_it=1)[0].reason is Reason.ITERATION_LIMIT


@mpi
def test_an_indefinite_matrix_is_still_called_so(capfd):
    assert solve(A - 0.5 * sp.eye(600), B, pc="auto")[0].reason is Reason.INDEFINITE_MATRIX
    assert capfd.readouterr() == ("", "")


@mpi
def test_an_attached_null_space_rules_out_the_factor():
    operator = distribute(A - sp.diags(A @ np.ones(600)))
    operator.setNullSpace(PETSc.NullSpace().create(constant=True))
    result = distbcg.solve(operator, rows_of(operator, B), pc="auto")
    assert result.converged and chosen(result) == "amg"


def test_the_command_line_says_what_was_chosen(tmp_path):
    done = cli("solve ground:12 --rhs electrodes:5 --pc auto --report run.json", ranks=2, cwd=tmp_path)
    report = read_report(tmp_path / "run.json")
    assert done.returncode == 0 and report["options"]["pc"] == "auto"
    assert f"pc auto chose {report['statistics']['pc_type']}" in done.stdout


@pytest.mark.parametrize(("pc", "hints"), [("none", 1), ("jacobi", 0)])
def test_a_slow_solve_without_a_preconditioner_gets_a_hint(pc, hints):
    impatient = (
        "from distbcg.cli import main, solving; import distbcg.cli.output.progress as p; "
        "p._SLOW = solving._DISPLAY_PAUSE = 0; main.main()"
    )
    assert run(f"-c '{impatient}' solve poisson2d:40x40 --pc {pc}").stdout.count("--pc auto") == hints


@pytest.mark.mpi
@pytest.mark.skipif(COMPLEX or not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS's Cholesky")
def test_a_factor_that_outgrows_its_work_space(petsc_options):
    K, rhs, starved = laplacian(20, 20, 20), random_block(8000, 4), {"mat_mumps_icntl_14": "-90"}
    operator, choice = distribute(K), {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    pc = by_name.configured_pc(operator, "cholesky", "retried_", choice | starved)
    result = distbcg.solve(operator, rows_of(operator, rhs), pc=pc)
    pc.destroy()
    assert result.converged and result.iterations == 1
    petsc_options(**{f"bcg_{name}": value for name, value in (choice | starved).items()})  # the user's own
    assert solve(K, rhs, pc="cholesky")[0].reason is Reason.PC_FAILED


@pytest.mark.parametrize("shape", [(2000,), (90, 90), (300, 12), (16, 16, 16)])
def test_the_factors_size_is_near_that_under_minimum_degree(shape):
    K = laplacian(*shape)
    L = splu(K.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    size = factor_size(LocalRows(distribute(K)), len(shape) == 3)
    assert 0.5 < size.entries / L.nnz < 8
    assert len(shape) == 1 or 0.2 < size.flops / (np.diff(L.indptr) ** 2.0).sum() < 8


def test_a_forecast_is_for_the_slowest_column_that_is_still_open():
    gains = [np.array([0.25, 0.81, 1.0]) ** k for k in range(13)]
    assert iterations_left(gains, np.array([2.0**30, 0.9**-20, 0.5])) == pytest.approx(30)
    assert iterations_left(gains, np.array([2.0**3, 0.9**-20, 0.5])) == pytest.approx(20)
    assert iterations_left(gains, np.array([1.0, 1.0, 2.0])) == np.inf


@mpi
@pytest.mark.skipif(COMPLEX, reason="the times are for the compiled cycle")
def test_positive_entries_do_not_rule_out_multigrid():
    K = laplacian(28, 28, 28) + 2 * sp.kron(laplacian(28, 28), laplacian(28))
    assert (K.maximum(0).sum() - K.trace()) / K.trace() > 0.3
    result, _ = solve(K, random_block(28**3, 4), pc="auto")
    assert result.converged and chosen(result) == "amg" and not result.warnings


@mpi
def test_a_graph_with_hubs_gets_no_factor():
    K = hubs(20_000, np.random.default_rng(0)) + 1e-4 * sp.eye(20_000)
    result, _ = solve(K, random_block(20_000, 1), pc="auto")
    assert result.converged and chosen(result) in ("jacobi", "amg")


@pytest.fixture
def factor_worth(monkeypatch):
    """Multigrid comes first, and the factor costs so many of its iterations."""

    def set_price(iterations):
        monkeypatch.setattr(times.Times, "set_up", lambda self, name: iterations * (name == "cholesky"))
        monkeypatch.setattr(times.Times, "solve", lambda self, name, columns, steps: steps * (columns > 0))
        monkeypatch.setattr(automatic.Chooser, "_jacobi_iterations", lambda self: np.inf)

    return set_price


PLATE = laplacian(60, 60) @ laplacian(60, 60)


@mpi
@pytest.mark.skipif(COMPLEX, reason="GAMG has other counts")
def test_multigrid_is_kept_when_nearly_done_and_dropped_early_when_hopeless(factor_worth, petsc_options):
    rhs = random_block(3600, 1)
    needed = solve(PLATE, rhs, pc="amg")[0].iterations
    factor_worth(4 * needed)
    result, X = solve(PLATE, rhs, pc="auto")
    assert chosen(result) == "amg" and result.iterations == needed > 40
    petsc_options(bcg_amg_pc_mg_levels=1)
    factor_worth(150)
    result, X = solve(PLATE, rhs, pc="auto")
    assert chosen(result) in FACTORS and "too slow after 12 iterations" in result.warnings[0]
    assert_solved(PLATE, rhs, result, X)


@mpi
def test_a_kept_solver_takes_the_factor_once_that_has_been_paid_for(factor_worth):
    factor_worth(100)
    operator, choices = distribute(A), []
    with distbcg.BlockCG(operator, pc="auto") as solver:
        while len(choices) < 40:
            result = solver.solve(rows_of(operator, B[:, :1]))
            assert result.converged and not result.warnings
            choices.append(chosen(result))
        assert 5 < choices.count("amg") < 30 and choices[-1] in FACTORS
        refill(operator, A + 0.1 * sp.eye(600))  # as many solves are expected again
        assert chosen(solver.solve(rows_of(operator, B[:, :1]))) in FACTORS
    with distbcg.BlockCG(operator, pc="auto") as solver:
        solver.setup(columns=1)
        assert chosen(solver.solve(rows_of(operator, B[:, :1]))) == "amg"


@mpi
@builds
def test_the_factor_by_name_is_that_of_auto(petsc_options):
    named, automatic_one = (solve(A, B, pc=pc)[0].statistics for pc in ("cholesky", "auto"))
    assert (named.pc_type, named.pc_application) == (automatic_one.pc_type, automatic_one.pc_application)
    if WORLD.size == 1:
        petsc_options(bcg_pc_factor_mat_solver_type="petsc")
        result, X = solve(A, B, pc="cholesky")
        assert result.statistics.pc_application == "by columns"
        assert_solved(A, B, result, X)
