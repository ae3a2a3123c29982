"""Files that PETSc itself writes or reads: ASCII, block sizes, block triangles and a DMDA's ordering."""

import gzip
import zipfile
from contextlib import ExitStack

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from samples import block, matrix, no_doubts, petsc_bytes, put, refused, same, warned
from support import COMPLEX, ROOT, WORLD, PETSc, distribute, gather, gather_sparse, rows_of

from distbcg import solve
from distbcg._base.dense import create_dense, local_rows
from distbcg.cli.commands import convert
from distbcg.cli.main import make_parser
from distbcg.io import has_rhs, load_block, load_matrix, save_block

pytestmark = [pytest.mark.mpi, no_doubts]
LINE = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(5, 5))
BLOCKED = sp.kron(LINE, [[4, 1, 0.5], [1, 4, 1], [0.5, 1, 4]]).toarray()
N = len(BLOCKED)
LOADS = np.arange(2.0 * N).reshape(N, 2) / 4 * (1 - 2j if COMPLEX else 1)


@pytest.fixture
def owned():
    with ExitStack() as stack:
        yield lambda item: stack.callback(item.destroy) and item


def view(path, *items, form=None):
    viewer = (PETSc.Viewer().createASCII if form else PETSc.Viewer().createBinary)(str(path), "w")
    viewer.pushFormat(getattr(PETSc.Viewer.Format, form or "DEFAULT"))
    for item in items:
        item.view(viewer)
    viewer.destroy()
    WORLD.barrier()
    return path


def by_petsc(path, *items):
    viewer = PETSc.Viewer().createBinary(str(path), "r")
    for item in items:
        item.load(viewer)
    viewer.destroy()
    for kind in ("mat", "vec"):
        PETSc.Options().delValue(f"{kind}load_block_size")
    return items[0]


def vectors(A, values):
    if values.ndim == 1:
        X = A.createVecLeft()
        X.array[:] = rows_of(A, values)
    else:
        X = create_dense(A, values.shape[1])
        local_rows(X)[...] = rows_of(A, values)
    return X


def blocked(kind):
    A = distribute(BLOCKED, block=3)
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return A.convert(kind)


@pytest.mark.builds
@pytest.mark.parametrize("form", ["DEFAULT", "ASCII_MATLAB"])
@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
def test_ascii_systems(shared_tmp, owned, form, kind):
    A = owned(blocked(kind))
    b, B = owned(vectors(A, LOADS[:, 1])), owned(vectors(A, LOADS))
    path = view(shared_tmp / "system.txt", A, b, B, form=form)
    same(matrix(path), BLOCKED)
    assert has_rhs(path)
    same(block(path, N, "empty"), LOADS[:, [1, 0, 1]])
    same(block(f"{path}:b", N), LOADS[:, 1:])
    same(block(view(path, B, form=form), N), LOADS)
    assert not has_rhs(view(path, A, form=form))


def test_ascii_digits_cuts_and_logs(shared_tmp, owned):
    A = owned(distribute(BLOCKED / 3))
    path = view(shared_tmp / "a.txt", A, form="ASCII_MATLAB")
    same(matrix(path), BLOCKED / 3)
    refused("'];' is missing", matrix, put(path, path.read_text().partition("];")[0]))
    text = view(path, A, form="DEFAULT").read_text()
    log = put(path, f"starting 2 solves\n{text}  0 KSP Residual norm 1.5\n")
    np.testing.assert_allclose(warned("6 digits", matrix, log), BLOCKED / 3, rtol=5e-6)
    refused("truncated", matrix, put(path, text[: text.index("row 14")]))
    refused("should be like 'row 14", matrix, put(path, text[:-5]))
    refused("should be like 'row 3", matrix, put(path, text.replace("row 3:", "row 4:")))
    refused("no values", matrix, view(path, A, form="ASCII_INFO"))
    cut = put(path, "Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n0: 1.\nProcess [1]\n1: 2.\n2: 3.")
    same(warned("may be cut", block, cut), [[1], [2], [3]])


def test_the_block_size_is_read_and_converted(shared_tmp, owned):
    path, out = view(shared_tmp / "a", owned(blocked("aij")), owned(distribute(BLOCKED))), shared_tmp / "b"
    assert [owned(load_matrix(f"{path}:{k}")).getBlockSize() for k in (1, 2)] == [3, 1]
    rhs = put(shared_tmp / "b.npy", lambda path: np.save(path, LOADS))
    assert convert.run(make_parser().parse_args(["convert", str(path), str(out), "--rhs", str(rhs)])) == 0
    B = owned(PETSc.Mat().create())
    B.setType("dense")
    ours, theirs = owned(load_matrix(out)), by_petsc(out, owned(PETSc.Mat().create()), B)
    assert ours.getBlockSize() == theirs.getBlockSize() == 3
    assert ours.getOwnershipRange() == theirs.getOwnershipRange()
    same(gather_sparse(ours).toarray(), BLOCKED)
    same(gather(B), LOADS)

    info = put(shared_tmp / "b.info", "-matload_block_size 3\n-pc_type gamg\n")
    assert convert.run(make_parser().parse_args(["convert", f"{path}:2", str(out)])) == 0
    assert info.read_text() == "-pc_type gamg\n"
    put(info, "-matload_block_size 4\n")
    assert owned(warned("does not divide 15 rows", load_matrix, out)).getBlockSize() == 1


def test_the_block_size_of_packed_files(shared_tmp, owned):
    content, info = petsc_bytes(sp.csr_matrix(BLOCKED)), "-matload_block_size 3\n"

    def pack(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a.bin", content)
            archive.writestr("a.bin.info", info)

    put(shared_tmp / "a.info", info)
    for path in (put(shared_tmp / "a.gz", gzip.compress(content)), put(shared_tmp / "b.zip", pack)):
        assert owned(load_matrix(path)).getBlockSize() == 3


@pytest.mark.builds
def test_what_sbaij_writes_can_be_mirrored(shared_tmp, owned):
    A = owned(load_matrix(view(shared_tmp / "a", owned(blocked("sbaij"))), mirror=True))
    same(gather_sparse(A).toarray(), BLOCKED)
    assert A.getBlockSize() == 3


def test_block_triangles(shared_tmp):
    blocks = np.arange(N) // 3
    upper = BLOCKED * (blocks[:, None] <= blocks)
    for side, stored in (("upper", upper), ("lower", upper.T)):
        path = put(shared_tmp / "a.mtx", lambda path, M=stored: scipy.io.mmwrite(path, sp.coo_matrix(M)))
        refused(f"only the {side} triangle of 3 x 3 blocks; complete it with --mirror", matrix, path)
        same(matrix(path, mirror=True), BLOCKED)
    # PETSc's product ignores what is below the diagonal. Only the .info file can show that this is SBAIJ.
    stale = upper + 7 * np.tril(upper, -1)
    path = put(shared_tmp / "a", petsc_bytes(sp.csr_matrix(stale)))
    same(matrix(path, mirror=True), stale)
    put(shared_tmp / "a.info", "-matload_block_size 3\n")
    same(matrix(path, mirror=True), BLOCKED)
    skewed = BLOCKED + np.triu(BLOCKED)
    same(matrix(put(path, petsc_bytes(sp.csr_matrix(skewed))), mirror=True), skewed)


@pytest.fixture(params=[((7, 3), 1), ((5, 2, 3), 2)], ids=["2d", "3d with two fields"])
def grid(request, owned):
    """A DMDA that is cut along x, its matrix, and a Vec that holds each entry's natural position."""
    sizes, dof = request.param
    cuts = (WORLD.size, 1, 1)[: len(sizes)]
    da = owned(PETSc.DMDA().create(sizes=sizes, dof=dof, proc_sizes=cuts, stencil_width=1))
    v = owned(da.createGlobalVec())
    positions = np.arange(v.getSize()).reshape(*sizes[::-1], dof)
    v.array[:] = positions[tuple(slice(*ends) for ends in da.getRanges()[::-1])].ravel()
    return da, owned(da.createMat()), v


def doubted(doubt, call, *arguments, **options):
    """One rank has the natural ordering, and so no doubt."""
    return warned(doubt, call, *arguments, **options) if WORLD.size > 1 else call(*arguments, **options)


@pytest.mark.builds
def test_a_dmda_vector_goes_to_petsc_and_back(shared_tmp, owned, grid):
    da, A, v = grid
    same(gather(owned(load_block(view(shared_tmp / "theirs", v), like=A)))[:, 0], gather(v))
    save_block(shared_tmp / "ours.petsc", v)
    same(gather(by_petsc(shared_tmp / "ours.petsc", owned(da.createGlobalVec()))), gather(v))
    same(gather(owned(load_block(shared_tmp / "ours.petsc", like=A)))[:, 0], gather(v))


@pytest.mark.parametrize("name", ["x.npy", "x.csv", "x.petsc"])
def test_files_of_a_dmda_do_not_depend_on_the_ranks(shared_tmp, owned, grid, name):
    _, A, v = grid
    natural, path = np.outer(np.arange(v.getSize()), [2, -1]), shared_tmp / name
    source = put(shared_tmp / "b.npy", lambda path: np.save(path, natural))
    B = owned(doubted("natural=True confirms", load_block, source, like=A))
    same(gather(B), np.outer(gather(v), [2, -1]))
    save_block(path, B, **{"natural": True} if name == "x.petsc" else {})
    same(block(path, len(natural)), natural)
    same(gather(owned(load_block(path, like=A, natural=True))), gather(B))


def test_a_solution_is_saved_in_natural_ordering(shared_tmp, owned, grid):
    _, A, v = grid
    A.shift(2)
    b, B = owned(vectors(A, gather(v))), owned(vectors(A, gather(v)[:, None]))
    for X in (solve(A, b).X, solve(A, B).X, solve(A, B, out=create_dense(A, 1)).X):
        save_block(shared_tmp / "x.npy", owned(X))
        saved = np.load(shared_tmp / "x.npy").ravel()
        np.testing.assert_allclose(saved, np.arange(v.getSize()) / 2, atol=1e-12)


def test_a_dense_mat_of_a_dmda_goes_to_petsc_and_back(shared_tmp, owned, grid):
    da, A, v = grid
    values = np.outer(gather(v), [2, -1])
    X, Y = owned(vectors(A, values)), owned(create_dense(A, 2))
    X.setDM(da)
    same(gather(owned(doubted("as MatLoad does", load_block, view(shared_tmp / "x", X), like=A))), values)
    doubted("as MatLoad expects", save_block, shared_tmp / "x.petsc", X)
    same(gather(by_petsc(shared_tmp / "x.petsc", Y)), values)


@pytest.mark.parametrize("name", ["dmda-1.npy", "dmda-1.petsc", "dmda-1.mtx"])
def test_a_dmda_vector_from_the_first_release_opens(shared_tmp, owned, name):
    """It holds each point's natural position on a 4 x 2 grid, in the order of 2 ranks side by side."""
    path = ROOT / "tests" / "stored" / "dmda" / name
    pair = WORLD.Split(WORLD.rank // 2)
    if pair.size == 2:
        da = PETSc.DMDA().create(sizes=(4, 2), proc_sizes=(2, 1), stencil_width=1, comm=pair)
        A = da.createMat()
        with pytest.raises(UserWarning, match="natural=False reads what was saved"):
            load_block(path, like=A)
        B = load_block(path, like=A, natural=False)
        assert local_rows(B)[:, 0].tolist() == [[0, 1, 4, 5], [2, 3, 6, 7]][pair.rank]
        save_block(shared_tmp / f"{WORLD.rank // 2}.npy", B)
        same(np.load(shared_tmp / f"{WORLD.rank // 2}.npy"), np.arange(8)[:, None])
        for item in (B, A, da):
            item.destroy()
    pair.Free()
    same(block(path, 8)[:, 0], [0, 1, 4, 5, 2, 3, 6, 7])
