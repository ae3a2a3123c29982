"""Every file of the public test data, against its catalogue entry and other readers."""

import csv
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from samples import block, matrix, refused, same, sparse
from support import COMPLEX, WORLD, PETSc, data, gather, gather_sparse

from distbcg.io import has_rhs

REFUSED = {
    "formats/mm/bcsstk01_nobanner_crlf.mtx": "banner is missing",
    "formats/hb/lock1074.pse": "unassembled",
    "formats/mat/bcsstk14_triangle_only.mat": "--mirror (mirror=True in Python)",
    "formats/mm/vector_array.mtx": "4 x 1, which is not square",
    "formats/mm/vector_coordinate.mtx": "4 x 1, which is not square",
}
UNREADABLE_BY_SCIPY = ("lis_testmat.mtx", "tiny_system_with_x0.mat")


def catalogue(folder):
    with data("SOURCES.tsv").open(newline="") as stream:
        entries = [row for row in csv.DictReader(stream, delimiter="\t") if row["file"].startswith(folder)]
    assert {row["file"] for row in entries} == {f"{folder}/{path.name}" for path in data(folder).iterdir()}
    return entries


def by_scipy(path):
    if path.suffix == ".mat":
        found = scipy.io.loadmat(path)
        return sp.csr_matrix(found["Problem"]["A"].item() if "Problem" in found else found["A"])
    return sp.csr_matrix(scipy.io.mmread(path))


def check(entry):
    path, note = data(entry["file"]), entry["note"]
    is_complex = re.search("complex|type cha", f"{path.name} {note}") and path.name != "eye3_complex.mtx"
    if entry["file"] in REFUSED:
        return refused(REFUSED[entry["file"]], sparse, path)
    if "x" in entry["n"]:
        return refused(f"{entry['n'].replace('x', ' x ')}, which is not square", sparse, path)
    if is_complex and not COMPLEX:
        return refused("complex values", sparse, path)
    A = sparse(path)
    if entry["n"]:
        assert A.shape == (int(entry["n"]),) * 2
    if path.suffix in (".mtx", ".gz", ".mat") and path.name not in UNREADABLE_BY_SCIPY:
        assert (by_scipy(path) != A).nnz == 0
    elif entry["nnz"]:
        assert A.count_nonzero() == int(entry["nnz"])
    if stored := re.search(r"type (.)(.)a, (\d+) stored", note, re.IGNORECASE):
        part = A if stored[2] in "uU" else sp.tril(A)
        # The loader adds the diagonal positions that the file lacks.
        assert part.count_nonzero() <= int(stored[3]) <= part.nnz <= int(stored[3]) + A.shape[0]
    if entry["lambda_max"] and A.shape[0] < 700:
        expected = float(entry["lambda_min"]), float(entry["lambda_max"])
        actual = np.linalg.eigvalsh(A.toarray())[[0, -1]]
        np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-14 * abs(expected[1]))


@pytest.mark.builds
@pytest.mark.parametrize(
    "folder", ["matrices", *(f"formats/{f}" for f in ("mm", "hb", "mat", "petsc", "nonspd"))]
)
def test_every_file_loads_or_is_refused_with_its_cause(folder):
    for entry in catalogue(folder):
        print(entry["file"])
        check(entry)


@pytest.mark.mpi
@pytest.mark.parametrize("folder", ["formats/mm", "formats/petsc"])
def test_the_same_on_several_ranks(folder):
    for entry in catalogue(folder):
        check(entry)


@pytest.mark.parametrize(
    ("name", "twin", "rtol"),
    [
        ("hb/bcsstk01.rsa", "matrices/bcsstk01.mtx", 1e-11),
        ("hb/bcsstk01.rb", "matrices/bcsstk01.mtx", 1e-11),
        ("hb/west0067.rua", "formats/nonspd/west0067.mtx", 0),
        ("hb/can_24.psa", "formats/mm/can___24.mtx", 0),
        *[("hb/mhd1280b.rb", "matrices/mhd1280b.mtx", 1e-8)] * bool(COMPLEX),
    ],
)
@pytest.mark.builds
def test_harwell_boeing_equals_its_matrix_market_twin(name, twin, rtol):
    np.testing.assert_allclose(matrix(data(f"formats/{name}")), by_scipy(data(twin)).toarray(), rtol=rtol)


@pytest.mark.parametrize("name", ["arc130.rua", "fs_183_6.rua", "west0479.rb", "utm300.rua"])
def test_harwell_boeing_values_are_the_numbers_in_the_file(name):
    path = data(f"formats/hb/{name}")
    lines = path.read_text().split("\n", 4)
    words = re.findall(r"-?\d?\.\d+[DE][-+]\d\d", lines[4])
    values = np.array([float(word.replace("D", "E")) for word in words])
    count = int(lines[2].split()[3])
    loaded = sparse(path).tocsc().data
    same(np.sort(loaded[loaded != 0]), np.sort(values[:count][values[:count] != 0]))
    if name == "utm300.rua":
        same(block(path, 300), values[count:, None])


def test_mirror_completes_the_triangle():
    A = sparse(data("formats/mat/bcsstk14_triangle_only.mat"), mirror=True)
    assert (by_scipy(data("matrices/bcsstk14.mtx")) != A).nnz == 0


def test_lis_file_is_the_laplacian_with_a_solution_of_ones():
    path = data("formats/mm/lis_testmat.mtx")
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(10, 10))
    laplacian = sp.kronsum(line, line).toarray()
    same(matrix(path), laplacian)
    same(block(path, 100), laplacian @ np.ones((100, 1)))
    refused("no vector 'x'", block, f"{path}:x0", 100)


def test_matlab_73_equals_its_petsc_twin():
    new, old = data("formats/mat/tiny_system_with_x0.mat"), data("formats/petsc/tiny_system_with_x0")
    same(matrix(new), matrix(old))
    same(block(new, 4), block(f"{old}:b", 4))
    same(block(f"{new}:x0", 4), block(f"{old}:x0", 4))


@pytest.mark.mpi
@pytest.mark.builds
def test_petsc_sample_equals_what_petsc_loads():
    kind = "hpd-complex" if COMPLEX else "spd-real"
    path = data(f"formats/petsc/{kind}-int{8 * np.dtype(PETSc.IntType).itemsize}-float64")
    viewer = PETSc.Viewer().createBinary(str(path), "r")
    A, b = PETSc.Mat().load(viewer), PETSc.Vec().load(viewer)
    for bits in (32, 64):
        other = data(f"formats/petsc/{kind}-int{bits}-float64")
        same(matrix(other), gather_sparse(A).toarray())
        same(block(other, 12, "uneven"), gather(b)[:, None])
    for item in (A, b, viewer):
        item.destroy()


def test_rectangular_files_load_as_blocks():
    for name in ("2col_array", "matrix_array_real_general", "ginkgo_b", "../nonspd/lp_afiro"):
        path = data(f"formats/mm/{name}.mtx")
        expected = by_scipy(path).toarray()
        same(block(path, len(expected)), expected)
    for name in ("vector_array", "vector_coordinate"):
        same(block(data(f"formats/mm/{name}.mtx"), 4), [[101], [202], [0], [404]])
    for name in ("6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"):
        same(
            block(data(f"formats/mat/testsparse_{name}.mat")),
            [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]],
        )
    assert np.count_nonzero(block(data("formats/hb/farm.rb"), 7)) == 41
    path = data("formats/mat/pyamg_bar.mat")
    same(block(path, 600), scipy.io.loadmat(path)["B"])


def test_has_rhs():
    carrying = ["hb/utm300.rua", "mm/lis_testmat.mtx", "petsc/tiny_system", "mat/tiny_system_with_x0.mat"]
    bare = ["hb/bcsstk01.rsa", "hb/bcsstk01.rb", "mm/eye3.mtx", "mat/494_bus.mat"]
    assert [name for name in carrying + bare if has_rhs(data(f"formats/{name}"), WORLD)] == carrying
