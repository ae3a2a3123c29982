"""`pc="auto"`: what it chooses, and how it recovers."""

import numpy as np
import pytest
import scipy.sparse as sp
from mocks import shell
from reports import read_report
from support import COMPLEX, WORLD, PETSc, cli, distribute, gather, rows_of, run
from truth import SMALL, assert_solved, laplacian, matrix, random_block, solve, with_phases

import distbcg
from distbcg import Reason
from distbcg.preconditioners import automatic, by_name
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
    monkeypatch.setattr(automatic, "memory", lambda: 1000)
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

    monkeypatch.setattr(automatic, "_CLEARLY_LARGE", {True: 0, False: 0})
    monkeypatch.setattr(FusedVCycle, "apply", broken)
    monkeypatch.setattr(FusedVCycle, "squares", lambda *arguments: None)
    with distbcg.BlockCG(operator := distribute(K), pc="auto") as solver:
        for _ in range(2):
            result = solver.solve(rows_of(operator, rhs))
            assert chosen(result) in FACTORS and "went from amg to cholesky" in result.warnings[0]
            assert_solved(K, rhs, result, gather(result.X))
    assert len(calls) < 120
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
