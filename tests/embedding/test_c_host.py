"""The type "distbcg" in a C program, beside KSPCG in the same program."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import programs
import pytest
from numpy.testing import assert_allclose
from support import PETSc
from truth import laplacian

Converged = PETSc.KSP.ConvergedReason
OURS = "-ksp_type distbcg"
#: No column of the solution has a larger A-norm.
NORM = 33


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    return programs.build(Path(__file__).with_name("host.c"), tmp_path_factory.mktemp("host"))


def lines(host, words, ranks=1):
    found = defaultdict(list)
    for name, *values in map(
        str.split, programs.output(host, f"-pc_type jacobi {words}", ranks).splitlines()
    ):
        found[name].append(list(map(float, values)))
    return {name: np.array(rows) for name, rows in found.items()}


def assert_bounded(found, columns, rtol=1e-5):
    lower, error, upper = found["error"].T
    assert len(error) == columns and found["outcome"][0, 0] == Converged.CONVERGED_RTOL
    assert (lower <= error).all() and (error <= upper).all() and (upper <= rtol * NORM).all()


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_block_solve_takes_fewer_iterations_and_bounds_each_column(host, ranks):
    ours = lines(host, f"{OURS} -columns 12 -ksp_rtol 1e-9", ranks)
    assert_bounded(ours, 12, 1e-9)
    assert 5 < ours["outcome"][0, 1] < 0.6 * lines(host, "-ksp_type cg -ksp_rtol 1e-9")["outcome"][0, 1]


@pytest.mark.parametrize("ranks", [1, 3])
def test_batches_give_one_outcome(host, ranks):
    assert_bounded(lines(host, f"{OURS} -columns 7 -ksp_matsolve_batch_size 3 -pc_type distbcg", ranks), 7)


def test_a_batch_that_fails_is_not_hidden_by_a_later_one(host):
    """The wide batch needs fewer iterations than the limit, and the narrow one more."""
    found = lines(host, f"{OURS} -columns 13 -ksp_matsolve_batch_size 12 -ksp_rtol 1e-9 -ksp_max_it 45")
    assert found["outcome"].tolist() == [[Converged.DIVERGED_MAX_IT, 45]]
    assert (found["error"][:12, 2] < 1e-9 * NORM).all()


def test_a_block_solve_starts_from_the_guess(host):
    found = lines(host, f"{OURS} -columns 4 -guess 0.99999999 -ksp_norm_type unpreconditioned")
    assert found["outcome"].tolist() == [[Converged.CONVERGED_RTOL, 0]]
    assert (found["error"][:, 1] > 1e-9 * NORM).all()


def test_a_block_solve_can_be_an_error_if_it_does_not_converge(host):
    done = programs.run(host, f"{OURS} -pc_type none -columns 2 -ksp_max_it 2 -ksp_error_if_not_converged")
    assert done.returncode != 0 and "has not converged" in done.stderr and "outcome" not in done.stdout


@pytest.mark.parametrize("words", ["", "-ksp_norm_type unpreconditioned", "-columns 5 -pc_type distbcg"])
def test_monitors_can_build_the_iterate(host, words):
    found = lines(host, f"{OURS} -watch {words}")
    iteration, reported, true = found["monitor"].T
    assert iteration.tolist() == list(range(int(found["outcome"][0, 1]) + 1))
    assert_allclose(reported, true, rtol=1e-4)


@pytest.mark.parametrize(
    "words", ["", "-ksp_norm_type natural", "-ksp_norm_type unpreconditioned -columns 2"]
)
def test_a_convergence_test_sees_and_decides_what_it_does_under_kspcg(host, words):
    """Its limit is far under the KSP's own tolerance."""
    theirs, ours = (
        lines(host, f"{kind} -limit 1e-7 -ksp_rtol 0.1 {words}") for kind in ("-ksp_type cg", OURS)
    )
    assert ours["outcome"][0, 0] == theirs["outcome"][0, 0] == Converged.CONVERGED_ATOL
    assert_allclose(ours["test"], theirs["test"], rtol=1e-3)


@pytest.mark.parametrize("words", ["-ksp_converged_use_initial_residual_norm", "-ksp_min_it 9 -columns 2"])
def test_variants_of_petscs_test_hold_too(host, words):
    theirs, ours = (lines(host, f"{kind} -guess 0.9999999 {words}") for kind in ("-ksp_type cg", OURS))
    if "min_it" in words and theirs["outcome"][0, 1] == 0:
        pytest.skip("this PETSc has no -ksp_min_it")
    assert ours["outcome"].tolist() == theirs["outcome"].tolist() and ours["outcome"][0, 1] >= 9


def test_estimates_of_the_spectrum(host):
    ends = np.linalg.eigvalsh(laplacian(20, 20).toarray() / 4)[[0, -1]]
    assert_allclose(
        lines(host, f"{OURS} -estimate -ksp_rtol 1e-10", 3)["spectrum"][0], [*ends, *ends], rtol=1e-4
    )


def test_view_help_and_log(host):
    words = "-columns 3 -pc_type distbcg -ksp_view -ksp_converged_reason -help -log_view -options_left"
    text = programs.output(host, f"{OURS} {words}")
    assert (
        text.count("type: distbcg") == 2 and "operator complexity" in text and "largest A-norm error" in text
    )
    assert "CONVERGED_RTOL" in text and "-bcg_risk" in text and "-amg_precision" in text
    assert re.search(r"^BCGSolve +1 ", text, re.MULTILINE) and re.search(
        r"^KSPMatSolve +1 ", text, re.MULTILINE
    )
    assert "no unused options" in text


def test_a_bad_option_is_named_once(host):
    done = programs.run(host, f"{OURS} -bcg_stop soon", 2)
    assert done.returncode != 0 and done.stderr.count("distbcg: error: -bcg_stop") == 1


@pytest.mark.parametrize("kind", ["distbcg", "cg"])
def test_the_program_keeps_its_handlers_and_traps_and_needs_no_environment(host, kind):
    text = programs.output(
        host, f"-ksp_type {kind} -pc_type distbcg -columns 2 -fp_trap", PATH="/usr/bin:/bin"
    )
    assert f"outcome {Converged.CONVERGED_RTOL}" in text and "changed" not in text
