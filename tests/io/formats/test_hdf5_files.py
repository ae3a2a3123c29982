import sys

import numpy as np
import pytest
import scipy.sparse as sp
from samples import BLOCK, SPD, block, matrix, put, refused, same
from support import COMPLEX

from distbcg.io import has_rhs

h5py = pytest.importorskip("h5py")
SKEWED = SPD + np.triu(SPD)


def write(path, datasets, attributes=(), **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in datasets.items():
            file[name] = values
        for name, values in dict(attributes).items():
            file[name].attrs.update(values)
    return path


def parts(group, A):
    return {f"{group}/{key}": getattr(A, key) for key in ("data", "indices", "indptr")}


@pytest.mark.parametrize("options", [{}, {"userblock_size": 1024}])
def test_datasets(tmp_path, options):
    datasets = {
        "run/A": SKEWED,
        "run/b": BLOCK,
        "x0": BLOCK[:, 0].astype(">f4"),
        "note": "words",
        "tol": 1e-8,
    }
    path = write(tmp_path / "a", datasets, **options)
    same(matrix(path), SKEWED)
    assert has_rhs(path)
    for name in ("", ":b", ":run/b", ":/run/b"):
        same(block(f"{path}{name}"), BLOCK)
    same(block(f"{path}:x0"), BLOCK[:, :1].astype("f4"))
    refused("among run/A (3 x 3), run/b (3 x 2), x0 (3)", block, f"{path}:note")


@pytest.mark.parametrize(
    ("group", "kind", "attributes"),
    [
        ("K", sp.csr_matrix, {}),
        ("K", sp.csc_matrix, {"h5sparse_format": "csc", "h5sparse_shape": (3, 3)}),
        ("model/K", sp.csc_matrix, {"encoding-type": "csc_matrix", "shape": (3, 3)}),
        ("/", sp.csr_matrix, {"shape": (3, 3)}),
    ],
)
def test_sparse_groups(tmp_path, group, kind, attributes):
    path = write(tmp_path / "a", {**parts(group, kind(SKEWED)), "b": BLOCK}, {group: attributes})
    same(matrix(path), SKEWED)
    same(block(path), BLOCK)


def test_a_vector_in_the_shape_of_its_grid(tmp_path):
    same(block(write(tmp_path / "u", {"u": np.arange(12.0).reshape(2, 3, 2)}), 12), np.arange(12)[:, None])


@pytest.mark.builds
def test_complex_datasets(tmp_path):
    z = BLOCK[:, 0] + 1j * BLOCK[:, 1]
    path = write(tmp_path / "z", {"numpy": z, "petsc": BLOCK}, {"petsc": {"complex": 1}})
    for name in ("numpy", "petsc"):
        if COMPLEX:
            same(block(f"{path}:{name}"), z[:, None])
        else:
            refused("complex values", block, f"{path}:{name}")
    refused("by rows or by columns", matrix, write(path, parts("A", sp.csr_matrix(1j * SPD))))


def test_faults(tmp_path, monkeypatch):
    path = tmp_path / "a.h5"
    refused("transposed", block, write(path, {"loads": BLOCK.T}))
    refused("several variables", block, write(path, {"wind": BLOCK, "snow": BLOCK}))
    refused("out of range", matrix, write(path, {**parts("A", sp.csr_matrix(SPD)), "A/indices": [9] * 7}))
    refused("truncated", block, put(path, write(path, {"b": BLOCK}).read_bytes()[:-10]))
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused("need h5py", block, path)
