"""Blocks whose files list entries stay sparse, if that is asked for."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from samples import GENERAL, no_doubts, petsc_bytes, put, refused, same
from support import COMPLEX, distribute, gather, gather_sparse

from distbcg.cli.commands import convert
from distbcg.cli.main import make_parser
from distbcg.io import load_block

pytestmark = pytest.mark.mpi
N = 9
B = sp.coo_array(([1.5, -1, 2.25, -1, 0.5], ([0, 8, 3, 8, 4], [0, 0, 1, 1, 2])), shape=(N, 3))
B = B * (1 + 2j) if COMPLEX else B


def loaded(path, layout="even", rows=N):
    """Whole, and sparse if the Mat is."""
    like = distribute(sp.identity(rows), layout)
    try:
        block = load_block(path, like=like, sparse=True)
        assert block.getOwnershipRange() == like.getOwnershipRange()
        whole = gather_sparse(block) if "aij" in block.getType() else gather(block)
        block.destroy()
        return whole
    finally:
        like.destroy()


def write_group(path):
    with h5py.File(path, "w") as file:
        group = file.create_group("B")
        group.update({name: getattr(B.tocsc(), name) for name in ("data", "indices", "indptr")})
        group.attrs.update(shape=B.shape, format="csc")


@no_doubts
@pytest.mark.builds
@pytest.mark.parametrize("layout", ["uneven", "empty"])
def test_every_sparse_format(shared_tmp, layout):
    entries = zip(B.row, B.col, B.data.tolist(), strict=True)
    writers = {
        "b.mtx": lambda path: scipy.io.mmwrite(path, B),
        "b.npz": lambda path: sp.save_npz(path, B.tocsc()),
        "b.mat": lambda path: scipy.io.savemat(path, {"B": B.tocsc()}),
        "b.h5": write_group,
        "b.petsc": petsc_bytes(B, scalar=B.dtype.newbyteorder(">")),
        "b.csv": "row,col,value\n" + "".join(f"{i},{j},{value}\n" for i, j, value in entries),
    }
    for name, writer in writers.items():
        found = loaded(put(shared_tmp / name, writer), layout)
        assert found.nnz == B.nnz, name
        same(found.toarray(), B.toarray())


def test_dense_files_stay_dense(shared_tmp):
    full = np.arange(1.0, 2 * N + 1).reshape(N, 2)
    same(loaded(put(shared_tmp / "b.npy", lambda path: np.save(path, full))), full)
    same(loaded(put(shared_tmp / "b.petsc", petsc_bytes(sp.csr_array(full)))), full)


def test_a_block_that_could_never_be_dense(shared_tmp):
    path = put(shared_tmp / "b.mtx", GENERAL + "100000 1000000 3\n7 999999 2\n99999 1 1\n7 999999 3\n")
    found = loaded(path, rows=10**5)
    assert (found.shape, found.nnz, found[6, 999998], found[99998, 0]) == ((10**5, 10**6), 2, 5, 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GENERAL + "9 2 2\n1 1 1\n8 2 nan\n", "row 8, column 2 is"),
        (GENERAL + "9 2 2\n9 1 1e308\n9 1 1e308\n", "row 9, column 1 is"),
        (GENERAL + "2 9 1\n1 1 1\n", "transposed"),
        (GENERAL + "9 0 0\n", "no columns"),
        (GENERAL + f"9 {10**15} 1\n1 1 1\n", "columns"),
        (petsc_bytes(sp.coo_array(([np.inf], ([8], [1])), shape=(9, 2))), "row 9, column 2 is"),
    ],
    ids=["nan", "overflow", "transposed", "empty", "wide", "petsc"],
)
def test_bad_files(shared_tmp, content, cause):
    refused(cause, loaded, put(shared_tmp / "b", content))


@pytest.mark.parametrize("columns", [1, 3, N])
def test_convert_keeps_them_sparse_where_they_read_back(shared_tmp, columns):
    loads = sp.eye(N, columns, format="coo")
    words = [
        put(shared_tmp / "a.mtx", lambda path: scipy.io.mmwrite(path, sp.eye(N))),
        shared_tmp / "system.petsc",
        "--rhs",
        put(shared_tmp / "b.mtx", lambda path: scipy.io.mmwrite(path, loads)),
    ]
    assert convert.run(make_parser().parse_args(["convert", *map(str, words)])) == 0
    found = loaded(words[1])
    assert sp.issparse(found) == (columns == 3)
    same(sp.coo_array(found).toarray(), loads.toarray())
