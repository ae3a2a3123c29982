import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from samples import BLOCK, GENERAL, SPD, SPD_TEXT, block, matrix, petsc_bytes, put, refused, same, sparse
from support import COMPLEX, MPI, WORLD, PETSc, distribute, gather, gather_sparse, rows_of

from distbcg._base.dense import create_dense, local_rows
from distbcg.cli.commands import convert
from distbcg.cli.main import make_parser
from distbcg.io import check_block_output, funnel, has_rhs, load_block, load_matrix, save_block, scatter
from distbcg.io.formats import matlab, matrix_market, npy, petsc_binary

pytestmark = pytest.mark.mpi
LAYOUTS = ["even", "uneven", "empty"]
N = 11


def numbers(*shape):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return real + 1j * imaginary if COMPLEX else real


def spread(values, layout="even"):
    like = distribute(sp.identity(len(values)), layout)
    if values.ndim == 1:
        X = like.createVecLeft()
        X.array[:] = rows_of(like, values)
    else:
        X = create_dense(like, values.shape[1])
        local_rows(X)[...] = rows_of(like, values)
    like.destroy()
    return X


@pytest.fixture
def X():
    X = spread(BLOCK)
    yield X
    X.destroy()


def listing(folder):
    WORLD.barrier()
    names = sorted(os.listdir(folder))
    WORLD.barrier()
    return names


def by_petsc(path, *kinds):
    viewer, found = PETSc.Viewer().createBinary(str(path), "r"), []
    for kind in kinds:
        item = PETSc.Vec().create() if kind == "vec" else PETSc.Mat().create()
        if kind != "vec":
            item.setType(kind)
        item.load(viewer)
        found.append(gather_sparse(item).toarray() if kind == "aij" else gather(item))
        item.destroy()
    viewer.destroy()
    return found


def by_h5py(path):
    with h5py.File(path, "r", locking=False) as file:
        return file["X"][()]


MATRIX_WRITERS = {
    "a.mtx": lambda path, M: scipy.io.mmwrite(path, sp.coo_matrix(M), precision=17),
    "a.npy": np.save,
    "a.bin": lambda path, M: path.write_bytes(
        petsc_bytes(sp.csr_matrix(M), scalar=M.dtype.newbyteorder(">"))
    ),
}


@pytest.mark.builds
@pytest.mark.parametrize("name", MATRIX_WRITERS)
@pytest.mark.parametrize("n", [2, N])
def test_triangles_mirror_and_missing_diagonals(shared_tmp, monkeypatch, name, n):
    monkeypatch.setattr(scatter, "MESSAGE", 40)
    lower = np.tril(numbers(n, n), -1) + np.diag(np.arange(n) % 2)
    lower[3:6] = 0
    full = lower + np.tril(lower, -1).conj().T
    for side, stored in (("lower", lower), ("upper", lower.conj().T), (None, full)):
        path = put(shared_tmp / name, lambda path, M=stored: MATRIX_WRITERS[name](path, M))
        if side:
            refused(f"only the {side} triangle; complete it with --mirror", matrix, path)
        A = sparse(path, mirror=True).tocoo()
        same(A.toarray(), full)
        assert sorted(A.row[A.row == A.col]) == list(range(n))


def test_diagonal_and_empty_matrices_need_no_mirror(shared_tmp):
    same(matrix(put(shared_tmp / "a", GENERAL + "2 2 2\n1 1 5\n2 1 0\n")), [[5, 0], [0, 0]])
    assert sparse(put(shared_tmp / "a", GENERAL + "2 2 0\n")).nnz == 2


@pytest.mark.builds
@pytest.mark.parametrize("layout", LAYOUTS)
def test_blocks_follow_the_layout(shared_tmp, monkeypatch, layout):
    monkeypatch.setattr(scatter, "MESSAGE", 40)
    B = numbers(N, 3)
    writers = {
        "c.npy": lambda path: np.save(path, B),
        "f.npy": lambda path: np.save(path, np.asfortranarray(B)),
        "b.txt": lambda path: np.savetxt(path, B),
        "b.mat": lambda path: scipy.io.savemat(path, {"loads": B}),
        "b.bin": petsc_bytes(B[:, 0], sp.csr_matrix(B[:, 1:]), scalar=B.dtype.newbyteorder(">")),
    }
    for name, writer in writers.items():
        same(block(put(shared_tmp / name, writer), N, layout), B)


@pytest.mark.builds
@pytest.mark.parametrize("form", ["DEFAULT", "NATIVE"])
@pytest.mark.parametrize("columns", [2, N])
def test_reads_what_petsc_writes(shared_tmp, form, columns):
    M, B = numbers(N, N) * (np.add.outer(range(N), range(N)) % 3 == 0), numbers(N, columns)
    A, X = distribute(M, "uneven"), spread(B, "uneven")
    for name, items in (("system", (A, X)), ("block", (X,))):
        viewer = PETSc.Viewer().createBinary(str(shared_tmp / name), "w")
        viewer.pushFormat(getattr(PETSc.Viewer.Format, form))
        for item in items:
            item.view(viewer)
        viewer.destroy()
        WORLD.barrier()
        same(block(shared_tmp / name, N), B)
    same(matrix(shared_tmp / "system"), M)
    A.destroy()
    X.destroy()


@pytest.mark.builds
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(N,), (N, 3)])
def test_saving_loses_no_digit(shared_tmp, monkeypatch, layout, shape):
    monkeypatch.setattr(funnel, "WINDOW", 100)
    values = numbers(*shape)
    values.flat[:5] = 5e-324, np.finfo(float).max, 0.1 + 0.2, 1e22, -2.2250738585072014e-308
    X = spread(values, layout)
    readers = {
        "x.mtx": lambda path: scipy.io.mmread(path).reshape(shape),
        "x.mtx.gz": lambda path: scipy.io.mmread(path).reshape(shape),
        "x.NPY": np.load,
        "x.csv": lambda path: np.loadtxt(path, values.dtype, delimiter=","),
        "x.csv.gz": lambda path: np.loadtxt(path, values.dtype, delimiter=","),
        "x.mat": lambda path: scipy.io.loadmat(path, squeeze_me=True)["X"],
        "x.h5": by_h5py,
        "x.petsc": lambda path: by_petsc(path, "vec" if len(shape) == 1 else "dense")[0],
    }
    for name, reader in readers.items():
        save_block(shared_tmp / name, X)
        same(reader(shared_tmp / name), values)
        same(block(shared_tmp / name, N), values.reshape(N, -1))
    assert listing(shared_tmp) == sorted(readers)
    X.destroy()


@pytest.mark.builds
def test_a_large_block_becomes_matlab_73(shared_tmp, monkeypatch):
    monkeypatch.setattr(matlab, "LARGEST_CLASSIC", 100)
    values, path = numbers(N, 3), shared_tmp / "x.mat"
    X = spread(values, "empty")
    save_block(path, X)
    X.destroy()
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    same(by_h5py(path).view(values.dtype).T, values)
    same(block(path, N), values)


def test_hdf5_without_its_library_is_refused_beforehand(shared_tmp, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused("pip install h5py", check_block_output, shared_tmp / "x.h5", WORLD)


def test_only_rank_0_touches_the_folder(shared_tmp, X):
    path = (shared_tmp if WORLD.rank == 0 else shared_tmp / "not mounted here") / "x.npy"
    check_block_output(path, WORLD)
    save_block(path, X)
    same(np.load(shared_tmp / "x.npy"), BLOCK)


def test_each_rank_reads_only_its_rows(shared_tmp, monkeypatch):
    counts = []
    for module in (npy, petsc_binary):

        def counting(stream, offset, dtype, count, skip=0, read=module.read_array):
            counts.append(count * (np.dtype(dtype).kind == "f"))
            return read(stream, offset, dtype, count, skip)

        monkeypatch.setattr(module, "read_array", counting)
    ones = np.ones((12, 12))
    block(put(shared_tmp / "b.npy", lambda path: np.save(path, ones)), 12)
    matrix(put(shared_tmp / "a.bin", petsc_bytes(sp.csr_matrix(ones))))
    assert 2 * 12 * (12 // WORLD.size) <= sum(counts) <= 2 * 12 * -(-12 // WORLD.size)


def test_text_is_parsed_once(shared_tmp, monkeypatch):
    calls, read = [], matrix_market.read_matrix
    monkeypatch.setattr(matrix_market, "read_matrix", lambda source: calls.append(1) or read(source))
    same(matrix(put(shared_tmp / "a.mtx", SPD_TEXT)), SPD)
    assert WORLD.allreduce(len(calls)) == 1


def test_a_fault_on_one_rank_is_raised_on_all(shared_tmp):
    for call in (matrix, block, has_rhs):
        assert isinstance(refused("no such file", call, shared_tmp / "absent.mat:A"), FileNotFoundError)
        refused("is a directory", call, shared_tmp)
    refused("truncated", matrix, put(shared_tmp / "a", SPD_TEXT[:-11]))
    refused("transposed", block, put(shared_tmp / "b", petsc_bytes(BLOCK.T)))
    last = np.diag([1, 1, np.inf])
    refused("row 3, column 3", matrix, put(shared_tmp / "a", petsc_bytes(sp.csr_matrix(last))))
    refused("row 3, column 3", block, put(shared_tmp / "b", petsc_bytes(last)))
    damaged = sp.csr_matrix(SPD)
    damaged.indices[-1] = 7
    refused("index 7 is out of range", matrix, put(shared_tmp / "a", petsc_bytes(damaged)))


def test_other_communicators(shared_tmp):
    path = put(shared_tmp / "a.mtx", SPD_TEXT)
    half = WORLD.Split(WORLD.rank % 2)
    for comm, size in ((half, half.size), (PETSc.COMM_SELF, 1), (MPI.COMM_SELF, 1)):
        A = load_matrix(path, comm)
        B = load_block(path, like=A)
        assert A.getComm().size == size
        same(gather(B), SPD)
        same(gather_sparse(A).toarray(), SPD)
        A.destroy()
        B.destroy()
    half.Free()


def test_wrong_types(shared_tmp):
    with pytest.raises(TypeError, match="like must be"):
        load_block(shared_tmp / "b", like=SPD)
    with pytest.raises(TypeError, match="X must be"):
        save_block(shared_tmp / "x.npy", BLOCK)


@pytest.mark.parametrize(
    ("name", "cause"), [("x.xlsx", "extension"), ("absent/x.mtx", "no folder"), ("d.npy", "a folder")]
)
def test_bad_output_paths(shared_tmp, X, name, cause):
    put(shared_tmp / "d.npy", os.mkdir)
    refused(cause, check_block_output, shared_tmp / name, WORLD)
    refused(cause, save_block, shared_tmp / name, X)
    check_block_output(shared_tmp / "x.mtx", WORLD)
    assert listing(shared_tmp) == ["d.npy"]


def test_a_failed_write_keeps_the_old_file(shared_tmp, X, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = put(shared_tmp / "x.npy", "old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        refused("no space left", save_block, path, X)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda path, mode: open("/dev/full", mode, buffering=16))  # noqa: SIM115
        refused("no space left", save_block, path, X)
    assert listing(shared_tmp) == ["x.npy"] and path.read_text() == "old"


def run_convert(*words):
    return convert.run(make_parser().parse_args(["convert", *map(str, words)]))


@pytest.mark.builds
def test_convert_writes_what_petsc_loads(shared_tmp, capsys):
    source, out = put(shared_tmp / "a.mtx", SPD_TEXT.replace("symmetric", "general")), shared_tmp / "a.petsc"
    refused("--mirror", run_convert, source, out)
    assert not out.exists()
    rhs = put(shared_tmp / "b.csv", lambda path: np.savetxt(path, BLOCK, delimiter=","))
    assert run_convert(source, out, "--mirror", "--rhs", rhs) == 0
    assert capsys.readouterr().out == (
        f"{out}: 3 x 3, 7 entries, 2 right-hand sides\n" if WORLD.rank == 0 else ""
    )
    for found, expected in zip(by_petsc(out, "aij", "dense"), (SPD, BLOCK), strict=True):
        same(found, expected)
    assert run_convert(source, out, "--mirror") == 0
    assert not has_rhs(out)


def test_convert_keeps_the_right_hand_side(shared_tmp):
    variables = {"K": sp.csc_matrix(SPD), "M": sp.identity(3, format="csc"), "b": BLOCK[:, :1]}
    source, out = put(shared_tmp / "a.mat", lambda path: scipy.io.savemat(path, variables)), shared_tmp / "a"
    assert run_convert(f"{source}:K", out) == 0
    for found, expected in zip(by_petsc(out, "aij", "vec"), (SPD, BLOCK[:, 0]), strict=True):
        same(found, expected)
    refused("replace the input", run_convert, out, out)
    refused("PETSc binary", lambda path: run_convert(source, path), shared_tmp / "a.mtx")
