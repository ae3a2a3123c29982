"""States that release 4d66f68 wrote in mid-solve, one for each kind of thing that a state can hold."""

import shutil

import pytest
from jobs import job, went_on_from_x
from reports import random_rhs
from support import ROOT, WORLD
from truth import assert_solved, laplacian

from distbcg.blocks import pseudo_block_directions
from distbcg.preconditioners import automatic

STORED = ROOT / "tests" / "stored"
# The grid, the columns, the options, the iterate that was saved, and the last one of that release.
SAMPLES = {
    "pseudo-block": ((18, 18), 5, {"pc": "amg"}, 2, 6),
    "one-reduction": ((9, 8), 2, {"pc": "jacobi", "reductions": 1}, 6, 21),
    "given-mu": ((9, 8), 2, {"mu": 0.2}, 6, 25),
    "disproved-mu": ((9, 8), 2, {"mu": 0.3, "rtol": 1e-2}, 8, 18),
    "passed": ((9, 8), 2, {"rtol": 1e-2}, 12, 15),  # X has passed, and waits for the probe
    "auto": ((18, 18), 2, {"pc": "auto"}, 2, 7),  # it has given up Jacobi
    "split": ((9, 8), 3, {}, 14, 38),  # a breakdown has left single columns
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", SAMPLES)
def test_a_stored_state_goes_on_where_it_was(shared_tmp, monkeypatch, name):
    monkeypatch.setattr(pseudo_block_directions, "LEAST_ROWS", 0)
    monkeypatch.setattr(automatic.Chooser, "first", lambda self: automatic.Choice("jacobi", 4))
    monkeypatch.setattr(automatic.Chooser, "_strong", lambda self: automatic.Choice("amg"))
    grid, columns, options, saved, last = SAMPLES[name]
    A, path, seen = laplacian(*grid), shared_tmp / "run.state", []
    B = random_rhs(A.shape[0], columns)
    if WORLD.rank == 0:
        shutil.copy(STORED / f"state-1-{name}.state", path)
    result, X = job(path, A, B, monitor=lambda progress: seen.append(progress.iteration), **options)
    assert_solved(A, B, result, X, options.get("rtol", 1e-8))
    assert seen[0] == saved
    assert any("from jacobi to amg" in warning for warning in result.warnings) == (name == "auto")
    assert any("is disproved" in warning for warning in result.warnings) == (name == "disproved-mu")
    # The bits of a multigrid cycle depend on the ranks, the processor and PETSc's packages.
    if not (result.statistics.pc_type == "amg" and went_on_from_x(result, "preconditioner")):
        assert not went_on_from_x(result) and result.iterations == pytest.approx(last, abs=1)
