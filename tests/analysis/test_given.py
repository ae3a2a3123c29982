"""`coordinates`, `near_null_space` and `null_space`; and the components of a bare elastic matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from harsh import conduction
from misjudged import hubs
from mocks import shell
from numpy.testing import assert_allclose
from reports import read_report
from support import COMPLEX, WORLD, cli, distribute, gather, gather_sparse, rows_of
from truth import assert_solved, laplacian, random_block, solve

import distbcg
from distbcg.analysis import reordering
from distbcg.analysis.fields import find_fields
from distbcg.blocks.null_vectors import attached_modes, rigid_body_modes
from distbcg.blocks.rows import LocalRows

mpi = pytest.mark.mpi
real = pytest.mark.skipif(COMPLEX, reason="GAMG has other counts")
_source = distbcg.gallery.elasticity3d(30, 6, 6)
BEAM, MODES = gather_sparse(_source).real, np.vstack(WORLD.allgather(attached_modes(_source))).real
_source.destroy()
N, B = BEAM.shape[0], random_block(BEAM.shape[0], 2)
POINTS = np.argwhere(np.ones((30, 6, 6))).astype(float)
BY_COMPONENT = np.argsort(np.arange(N) % 3, kind="stable")
SHUFFLED = (3 * np.random.default_rng(0).permutation(N // 3)[:, None] + np.arange(3)).ravel()


def fields_of(K, layout="even"):
    operator = distribute(K, layout)
    field = find_fields(LocalRows(operator), np.arange(*operator.getOwnershipRange()))
    return None if field is None else np.concatenate(WORLD.allgather(field))


@mpi
@pytest.mark.builds
@pytest.mark.parametrize("layout", ["even", "empty"])
def test_components_are_found_in_any_numbering(layout):
    for order in (np.arange(N), BY_COMPONENT, SHUFFLED):
        assert fields_of(BEAM[order][:, order], layout).tolist() == (order % 3).tolist()
    stays = np.flatnonzero((np.arange(N) % 3 != 1) | (POINTS[:, 1].repeat(3) > 0))  # a face on rollers
    assert np.mean(fields_of(BEAM[stays][:, stays], layout) == stays % 3) > 0.98


@mpi
def test_scalar_problems_have_no_components():
    plane, line = laplacian(36, 36), sp.diags([1.0, 4, 1], [-1, 0, 1], (36, 36))
    wide = sp.diags([1 / 12, -4 / 3, 5 / 2, -4 / 3, 1 / 12], range(-2, 3), (36, 36))
    for K in (
        plane,
        plane @ plane,
        sp.kron(line, line),
        sp.kronsum(wide, wide),
        hubs(600, np.random.default_rng(0)),
    ):
        assert fields_of(K) is None


@mpi
@real
@pytest.mark.parametrize("order", [np.arange(N), BY_COMPONENT])
def test_components_spare_iterations(order, monkeypatch):
    monkeypatch.setattr(reordering, "LEAST_ROWS", N)  # or a rank may have just one component
    K = BEAM[order][:, order]
    result, X = solve(K, B, "uneven", pc="amg")
    assert_solved(K, B, result, X)
    monkeypatch.setattr("distbcg.analysis.analyze.find_fields", lambda *arguments: None)
    assert result.iterations < 0.6 * solve(K, B, "uneven", pc="amg")[0].iterations


def test_the_modes_of_a_solid_and_of_a_shell():
    modes = rigid_body_modes(POINTS.repeat(3, axis=0), np.arange(N) % 3, 3)
    assert np.linalg.matrix_rank(modes) == np.linalg.matrix_rank(np.c_[modes, MODES], 1e-8) == 6
    point, turn = np.array([1.0, 2, 3]), np.array([0.3, -0.5, 0.7])
    assert_allclose(
        rigid_body_modes(np.tile(point, (6, 1)), np.arange(6), 6)[:, 3:] @ turn,
        np.r_[np.cross(turn, point), turn],
    )


@mpi
@real
@pytest.mark.parametrize("form", ["modes", "by nodes", "by rows"])
@pytest.mark.parametrize("order", [np.arange(N), BY_COMPONENT, SHUFFLED])
def test_modes_and_coordinates_do_what_an_attached_near_null_space_does(order, form, monkeypatch):
    monkeypatch.setattr(reordering, "LEAST_ROWS", 500)
    monkeypatch.setattr(reordering, "_WINDOW", 32)
    K = BEAM[order][:, order]
    operator = distribute(K, "uneven")
    given = {
        "modes": {"near_null_space": rows_of(operator, MODES[order])},
        "by nodes": {
            "coordinates": np.array_split(POINTS[order[order % 3 == 0] // 3], WORLD.size)[WORLD.rank]
        },
        "by rows": {"coordinates": rows_of(operator, POINTS[order // 3])},
    }[form]
    result = distbcg.solve(operator, rows_of(operator, B), pc="amg", **given)
    assert_solved(K, B, result, gather(result.X))
    assert result.iterations < 25 and not operator.getNearNullSpace()


@mpi
@pytest.mark.builds
def test_petscs_multigrid_gets_them_too():
    operator = distribute(BEAM, block=3)
    bare, told = (
        distbcg.solve(operator, rows_of(operator, B), pc="gamg", near_null_space=modes)
        for modes in (None, rows_of(operator, MODES))
    )
    assert told.converged and told.iterations < 0.7 * bare.iterations


WEIGHT = np.linspace(1, 2, 400)
SINGULAR = sp.diags(WEIGHT) @ conduction(np.ones((19, 19))) @ sp.diags(WEIGHT)


@mpi
@pytest.mark.builds
@pytest.mark.parametrize("pc", [None, "amg", "auto", "no entries"])
def test_a_given_null_space(pc):
    operator, rhs = distribute(SINGULAR, "empty"), random_block(400, 3)
    vectors = rows_of(operator, np.outer(1 / WEIGHT, [1, -3]))  # neither independent nor of unit length
    A, pc = (shell(operator), None) if pc == "no entries" else (operator, pc)
    result = distbcg.solve(A, rows_of(operator, rhs), pc=pc, null_space=vectors)
    assert result.converged and not A.getNullSpace()
    assert_allclose(
        gather(result.X), np.linalg.pinv(SINGULAR.toarray(), 1e-12, hermitian=True) @ rhs, atol=1e-5
    )


@mpi
@pytest.mark.parametrize(
    ("option", "value", "error", "words"),
    [
        ("null_space", np.ones(400), ValueError, "does not annihilate"),
        ("null_space", np.where(np.arange(400) == 399, np.nan, 1), ValueError, "NaN"),
        ("near_null_space", np.full(400, "x"), TypeError, "numbers"),
        ("coordinates", np.ones((400, 4)), ValueError, "1 to 3 numbers"),
        ("coordinates", np.ones((399, 2)), ValueError, "do not divide"),
        ("near_null_space", np.ones((399, 2)), ValueError, "rows"),
    ],
)
def test_bad_vectors_are_refused_on_all_ranks(option, value, error, words):
    operator = distribute(SINGULAR)
    with pytest.raises(error, match=words):
        distbcg.solve(operator, rows_of(operator, np.ones(400)), **{option: rows_of(operator, value)})


def test_a_kept_solver_follows_the_null_space_of_each_call():
    b = SINGULAR @ random_block(400, 1) + 1e-3 / WEIGHT[:, None]
    with distbcg.BlockCG(SINGULAR, pc="jacobi") as solver:
        first = solver.solve(b, null_space=1 / WEIGHT)
        assert first.converged and not solver.solve(b, mu=first.mu).converged


@real
@pytest.mark.parametrize("ranks", [1, 2])
def test_files_on_the_command_line_and_in_the_database(tmp_path, petsc_options, ranks):
    sp.save_npz(tmp_path / "A.npz", BEAM)
    np.savetxt(tmp_path / "points.csv", POINTS, delimiter=",")
    done = cli("solve A.npz --pc amg --coordinates points.csv --report run.json", ranks=ranks, cwd=tmp_path)
    report = read_report(tmp_path / "run.json")
    assert done.returncode == 0 and report["options"]["coordinates"] == "points.csv"
    np.save(tmp_path / "modes.npy", MODES)
    petsc_options(bcg_near_null_space=tmp_path / "modes.npy")
    assert max(report["iterations"], distbcg.solve(BEAM, B, pc="amg").iterations) < 25
    done = cli("solve A.npz --null-space modes.npy", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("--null-space has a vector") == 1
