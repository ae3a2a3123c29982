"""A block that passes through a spool gives the file that it would give from memory."""

import gzip
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from samples import put, refused, same, warned
from support import COMPLEX, WORLD, distribute, rows_of

from distbcg._base.dense import create_dense, local_rows
from distbcg.io import load, parts, save_block, spool, streamed, tiles
from distbcg.io.formats import columns, matlab

pytestmark = pytest.mark.mpi
N, M = 23, 7
NAMES = ["x.npy", "x.petsc", "x.h5", "x.mat", "x.mtx", "x.mtx.gz", "x.csv", "x.csv.gz"]
_real, _imaginary = np.random.default_rng(0).normal(size=(2, N, M))
VALUES = _real + 1j * _imaginary if COMPLEX else _real


@pytest.fixture
def A(request, monkeypatch):
    """By default a tile holds several rows, and over one column."""
    layout, tile = getattr(request, "param", ("empty", 38))
    monkeypatch.setattr(parts, "TILE", tile)
    monkeypatch.setattr(columns, "TILE", 10 * tile)
    monkeypatch.setattr(streamed, "_TEXT_PART", 8)
    A = distribute(sp.identity(N), layout)
    yield A
    A.destroy()


@pytest.fixture
def make(A):
    made = []
    yield lambda path: made.append(streamed.StreamedBlock(str(path), A, M)) or made[-1]
    for block in made:
        block.destroy()


def from_memory(path, A, values):
    X = create_dense(A, values.shape[1])
    local_rows(X)[...] = rows_of(A, values)
    save_block(path, X)
    X.destroy()
    return content(path)


def content(path):
    found = path.read_bytes()
    WORLD.barrier()
    return gzip.decompress(found) if path.suffix == ".gz" else found


def assert_holds(block, A, values):
    for span in (range(3), range(3, M)):
        block.load(span, found := np.full((A.getLocalSize()[0], len(span)), np.nan, VALUES.dtype))
        same(found, rows_of(A, values)[:, span])


@pytest.mark.builds
@pytest.mark.parametrize(
    ("name", "A"),
    [*((name, ("empty", 38)) for name in NAMES), ("x.npy", ("uneven", 5)), ("large.mat", ("uneven", 15))],
    indirect=["A"],
)
def test_the_same_bytes_and_back_without_the_whole(shared_tmp, A, make, name, monkeypatch):
    if name == "large.mat":
        monkeypatch.setattr(matlab, "LARGEST_CLASSIC", 100)
    path = shared_tmp / name
    block = make(path if WORLD.rank == 0 else shared_tmp / "not mounted here" / name)
    block.save(range(2, 5), rows_of(A, VALUES)[:, :3])
    assert not os.listdir(shared_tmp)
    WORLD.barrier()
    block.write(is_final=False)
    checkpoint, early = content(path), np.zeros_like(VALUES)
    early[:, 2:5] = VALUES[:, :3]
    for span in (range(4, M), range(4)):
        block.save(span, np.asfortranarray(rows_of(A, VALUES)[:, span]))
    assert_holds(block, A, VALUES)
    block.write(is_final=True)
    assert content(path) == from_memory(path, A, VALUES)

    monkeypatch.setattr(tiles, "as_block", None)
    again = make(path)
    assert again.read(str(path)) == M
    assert_holds(again, A, VALUES)
    assert checkpoint == from_memory(path, A, early) and os.listdir(shared_tmp) == [name]


def test_a_guess_from_other_programs(shared_tmp, A, make):
    table = "".join(",".join(map(str, row)) + "\n" for row in VALUES.tolist())
    writers = {
        "f.npy": lambda path: np.save(path, np.asfortranarray(VALUES)),
        "z.mat": lambda path: scipy.io.savemat(path, {"guess": VALUES}, do_compression=True),
        "s.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(VALUES), precision=17),
        "named.csv": ",".join("abcdefg") + "\n" + table,
        "late.csv": table + "# a comment\n",
    }
    for name, writer in writers.items():
        block = make(shared_tmp / "x.mtx")
        assert block.read(str(put(shared_tmp / name, writer))) == M
        assert_holds(block, A, VALUES)
    assert warned("may be cut", block.read, str(put(shared_tmp / "cut.csv", table[:-1]))) == M


@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.mat", "x.mtx", "x.csv"])
def test_a_bad_guess(shared_tmp, A, make, name):
    path, block, spoilt = shared_tmp / name, make(shared_tmp / "out.npy"), VALUES.copy()
    from_memory(path, A, VALUES[:, 1:])
    assert block.read(str(path)) == M - 1
    spoilt[20, 5] = np.inf
    whole = from_memory(path, A, spoilt)
    refused("row 21, column 6", block.read, str(path))
    put(path, whole[: len(whole) // 2])
    with pytest.raises(ValueError) as as_a_whole:
        load.load_block(path, like=A)
    refused(str(as_a_whole.value).partition(": ")[2], block.read, str(path))


@pytest.mark.parametrize("name", ["x.npy", "x.mat"])
def test_the_spool_shrinks_as_the_file_grows(shared_tmp, make, name, monkeypatch):
    def drop(self, count, drop=spool.Spool.drop):
        drop(self, count)
        left.append(os.fstat(self._file.fileno()).st_size)
        assert not os.listdir(shared_tmp)  # so a kill would leave nothing

    block, left = make(shared_tmp / name), []
    monkeypatch.setattr(spool.Spool, "drop", drop)
    block.write(is_final=True)
    steps = -np.diff([VALUES.nbytes, *WORLD.bcast(left)])
    assert steps.sum() == VALUES.nbytes and steps.max() <= max(parts.TILE, M) * VALUES.itemsize


def test_a_full_disk_keeps_the_old_file(shared_tmp, A, make, monkeypatch):
    path = str(put(shared_tmp / "x.csv", "old"))
    block = make(path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda path, mode: open("/dev/full", mode, buffering=16))  # noqa: SIM115
        refused("no space left", lambda _: block.write(is_final=False), path)
    if WORLD.rank == 0:
        with open("/dev/full", "wb") as full:
            os.dup2(full.fileno(), block._spool._file.fileno())
    refused("no space left", lambda _: block.save(range(M), rows_of(A, VALUES)), path)
    assert os.listdir(shared_tmp) == ["x.csv"] and Path(path).read_text() == "old"


def test_a_file_system_without_unnamed_files(shared_tmp, A, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(95, "Operation not supported")

    monkeypatch.setattr(os, "link", unsupported)
    from_memory(shared_tmp / "x.npy", A, VALUES)
    same(np.load(shared_tmp / "x.npy"), VALUES)
    assert os.listdir(shared_tmp) == ["x.npy"]
