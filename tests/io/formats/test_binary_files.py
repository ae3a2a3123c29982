"""PETSc binary and .npy on one rank."""

import gzip

import numpy as np
import pytest
import scipy.sparse as sp
from samples import BLOCK, SPD, block, matrix, petsc_bytes, put, refused, same
from support import COMPLEX, PETSc

from distbcg.io import has_rhs
from distbcg.io.formats import petsc_binary

A = sp.csr_matrix(SPD)


@pytest.mark.builds
@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f4", ">f8", ">c16"])
@pytest.mark.parametrize(
    "after", [(), (BLOCK,), tuple(BLOCK.T), (sp.csr_matrix(BLOCK),), (A, BLOCK)], ids=range(5)
)
def test_files_of_every_build(tmp_path, index, scalar, after):
    path = put(tmp_path / "a", petsc_bytes(A, *after, index=index, scalar=scalar))
    same(matrix(path), SPD.astype(scalar))
    assert has_rhs(path) == bool(after)
    if after:
        same(block(path), BLOCK.astype(scalar))
    else:
        refused("no right-hand sides", block, path)


def test_choosing_objects(tmp_path):
    path = put(tmp_path / "a.gz", gzip.compress(petsc_bytes(A, *BLOCK.T, 2 * A, np.ones(5))))
    same(block(path), BLOCK)
    same(block(f"{path}:b"), BLOCK[:, :1])
    same(block(f"{path}:x0"), BLOCK[:, 1:])
    same(matrix(f"{path}:4"), 2 * SPD)
    refused("is 5 x 1, but the matrix has 3 rows", block, f"{path}:5")
    refused("choose b, x0, a position from 1 to 5", block, f"{path}:6")
    refused("no matrix", matrix, put(path, petsc_bytes(np.ones(3))))


@pytest.mark.parametrize("values", [SPD, SPD / 7, np.round(SPD + 2)], ids=["short", "long", "whole"])
def test_a_cut_at_any_byte_is_noticed(tmp_path, values):
    alone, path = petsc_bytes(sp.csr_matrix(values)), tmp_path / "a"
    whole = alone + petsc_bytes(BLOCK[:, 0])
    for length in set(range(4, len(whole))) - {len(alone)}:
        refused("truncated", matrix, put(path, whole[:length]))


@pytest.mark.parametrize(
    ("word", "value", "cause"),
    [
        (1, -3, "negative"),
        (3, 2**31 - 2, "truncated"),
        (4, 3, "row lengths"),
        (4, -1, "row lengths"),
        (8, 3, "index 3 is out of range"),
    ],
)
def test_damaged_petsc_files(tmp_path, word, value, cause):
    words = np.frombuffer(petsc_bytes(A), ">i4").copy()
    words[word] = value
    refused(cause, matrix, put(tmp_path / "a", words.tobytes()))


@pytest.mark.parametrize(("index", "count"), [(">i4", 2**31 - 1), (">i8", 2**63 - 1)])
def test_an_entry_count_that_means_too_many(tmp_path, index, count):
    whole, size = petsc_bytes(A, BLOCK, index=index), np.dtype(index).itemsize
    whole = whole[: 3 * size] + count.to_bytes(size, "big") + whole[4 * size :]
    path = put(tmp_path / "a", whole)
    same(matrix(path), SPD)
    same(block(path), BLOCK)
    for length in (5 * size, 9 * size, len(whole) - 1):
        refused("truncated", matrix, put(path, whole[:length]))


@pytest.mark.builds
def test_too_many_entries_are_written_as_the_largest_integer():
    index = np.dtype(PETSc.IntType).newbyteorder(">")
    header = next(petsc_binary.matrix_pieces((A.indptr, A.indices, A.data), A.shape, 2**31 + 5, True))
    assert np.frombuffer(header, index)[3] == (2**31 - 1 if index.itemsize == 4 else 2**31 + 5)


@pytest.mark.builds
def test_complex_binary_files(tmp_path):
    Z = (1 + 2j) * BLOCK
    np.save(tmp_path / "b.npy", Z)
    for path in (tmp_path / "b.npy", put(tmp_path / "b", petsc_bytes(Z, scalar=">c16"))):
        if COMPLEX:
            same(block(path), Z)
        else:
            refused("complex values", block, path)


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f4", "f2", "i8", "u1", "?"])
def test_npy_types(tmp_path, dtype):
    values = np.array([[1, 2, 0], [2, 5, 1], [3, 0, 7]]).astype(dtype)
    np.save(tmp_path / "b.npy", values)
    same(block(tmp_path / "b.npy"), values)
    same(matrix(tmp_path / "b.npy"), values)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (BLOCK.T, "transposed"),
        (np.ones((3, 0)), "no columns"),
        (np.ones((3, 2, 2)), "3 dimensions"),
        (np.array(1.0), "0 dimensions"),
        (np.array(list("abc")), "not numbers"),
    ],
)
def test_unfit_npy(tmp_path, values, cause):
    np.save(tmp_path / "b.npy", values)
    refused(cause, block, tmp_path / "b.npy")


def test_truncated_npy(tmp_path):
    path = tmp_path / "b.npy"
    np.save(path, BLOCK)
    whole = path.read_bytes()
    for content in (whole[:20], whole[:-1], gzip.compress(whole[:-1])):
        refused("truncated", block, put(path, content))
