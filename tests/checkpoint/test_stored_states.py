"""States that release 4d66f68 wrote in mid-solve, one for each kind of thing that a state can hold."""

import shutil
from functools import partial

import numpy as np
import pytest
from jobs import job, went_on_from_x
from mocks import jacobi_then_multigrid
from reports import random_rhs
from support import ROOT, WORLD
from truth import assert_solved, laplacian

from distbcg.checkpoint import schema
from distbcg.io import state_file
from distbcg.io.errors import FileError, Refusal
from distbcg.iteration import plan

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
    monkeypatch.setattr(plan, "PSEUDO_BLOCK_ROWS", 0)
    jacobi_then_multigrid(monkeypatch)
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


def stored_tree(name):
    file = state_file.StateFile(str(STORED / f"state-1-{name}.state"), WORLD)
    tree = file.tree(np.array([0, np.prod(SAMPLES[name][0])]))
    return tree, file


def dictionaries(tree, path=""):
    if isinstance(tree, dict):
        yield path, tree
        for key, value in tree.items():
            yield from dictionaries(value, f"{path}{key}.")
    for item in tree if isinstance(tree, list) else ():
        yield from dictionaries(item, path)


def schema_paths(kind, path=""):
    if isinstance(kind, list | tuple):
        return {found for each in kind for found in schema_paths(each, path)}
    keys = kind.keys if isinstance(kind, schema.Record) else ()
    return {
        found for key in keys for found in (path + key.name, *schema_paths(key.type, f"{path}{key.name}."))
    }


@pytest.fixture(scope="module")
def trees():
    trees, files = zip(*map(stored_tree, SAMPLES), strict=True)
    yield trees
    for file in files:
        file.close()


def test_the_samples_hold_every_key_of_the_schema_and_no_other(trees):
    stored = {path + key for tree in trees for path, node in dictionaries(tree) for key in node}
    assert stored == schema_paths(schema.STATE)


def test_a_state_is_written_with_the_keys_that_it_was_read_from(trees):
    for tree in trees:
        again = schema.encode(schema.decode(tree, schema.STATE, 1), schema.STATE, lambda block: block)
        np.testing.assert_equal(again, tree)


def test_any_missing_key_or_wrong_type_is_named(trees):
    for tree in trees:
        for path, node in list(dictionaries(tree)):
            for key in node.keys() - {"T", "pauses"}:
                value = node.pop(key)
                with pytest.raises(Refusal, match=f"lacks the key {path}{key}:"):
                    schema.decode(tree, schema.STATE, 1)
                node[key] = [[None]]
                with pytest.raises(Refusal, match=f"wrong kind of value under {path}{key}:"):
                    schema.decode(tree, schema.STATE, 1)
                node[key] = value


def test_a_file_without_a_key_is_refused_and_stays(tmp_path):
    def spread(read):
        read(rows := np.empty((72, 2)))
        return state_file.Spread(2, partial(np.copy, rows))

    (tree, file), path = stored_tree("given-mu"), tmp_path / "run.state"
    tree = schema.encode(schema.decode(tree, schema.STATE, 1), schema.STATE, spread)
    file.close()
    del tree["solve"]["batches"][0]["groups"][0]["is_apart"]
    state_file.write(str(path), tree, np.array([0, 72]), WORLD)
    stored = path.read_bytes()
    with pytest.raises(FileError, match=r"run\.state: .* solve\.batches\.groups\.is_apart"):
        job(path, laplacian(9, 8), random_rhs(72, 2), mu=0.2)
    assert path.read_bytes() == stored
