"""Small files, and what the loaders make of them."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, distribute, gather, gather_sparse

from distbcg.io import load_block, load_matrix
from distbcg.io.notes import FileWarning

#: Fails a test in which a file gives a warning that `warned` does not expect.
no_doubts = pytest.mark.filterwarnings("error::distbcg.io.notes.FileWarning")
SPD = np.array([[4.0, -1.5, 0.0], [-1.5, 2500.0, 0.25], [0.0, 0.25, 0.003]])
BLOCK = np.array([[1.5, -2.25], [0.003, 4000.0], [-7.0, 0.125]])
GENERAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = "%%MatrixMarket matrix coordinate real symmetric\n"
SPD_TEXT = SYMMETRIC + "% a comment\n3 3 5\n1 1 4\n2 1 -1.5\n2 2 2.5e+3\n3 2 0.25\n3 3 3.0e-3\n"


def put(path, content):
    """Write text or bytes, or call a writer, on rank 0."""
    WORLD.barrier()
    if WORLD.rank == 0:
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    WORLD.barrier()
    return path


def sparse(path, **options):
    A = load_matrix(path, **options)
    whole = gather_sparse(A)
    A.destroy()
    return whole


def matrix(path, **options):
    return sparse(path, **options).toarray()


def block(path, rows=3, layout="even"):
    like = distribute(sp.identity(rows), layout)
    try:
        B = load_block(path, like=like)
        assert B.getOwnershipRange() == like.getOwnershipRange()
        whole = gather(B)
        B.destroy()
        return whole
    finally:
        like.destroy()


def refused(cause, call, path, *arguments, **options):
    """The call raises one line that names the file and the cause, the same on every rank."""
    with pytest.raises(ValueError) as caught:
        call(path, *arguments, **options)
    message = str(caught.value)
    assert WORLD.allgather((type(caught.value), message)) == [(type(caught.value), message)] * WORLD.size
    assert message.startswith(f"{path}: ") and "\n" not in message
    assert cause in message.removeprefix(f"{path}: ")
    return caught.value


def warned(doubt, call, path, *arguments, **options):
    """The call's result. It gives one warning, on rank 0, that names the file and the doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FileWarning)
        result = call(path, *arguments, **options)
    messages = [str(warning.message) for warning in caught if warning.category is FileWarning]
    (message,), *others = WORLD.allgather(messages)
    assert message.startswith(f"{path}: ") and doubt in message and not any(others)
    return result


def same(actual, expected):
    assert actual.shape == np.shape(expected)
    np.testing.assert_array_equal(actual, expected)


def petsc_bytes(*objects, index=">i4", scalar=">f8"):
    """The format as PETSc's manual page of MatLoad describes it."""
    parts = []
    for item in objects:
        if sp.issparse(item):
            item = sp.csr_matrix(item)
            integers, values = (
                [1211216, *item.shape, item.nnz, *np.diff(item.indptr), *item.indices],
                item.data,
            )
        else:
            integers, values = [1211214, len(item)] if item.ndim == 1 else [1211216, *item.shape, -1], item
        parts += [np.array(integers, index).tobytes(), values.astype(scalar).tobytes()]
    return b"".join(parts)
