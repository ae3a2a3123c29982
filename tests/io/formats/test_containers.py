"""Harwell-Boeing, MATLAB, .npz, tar and zip files."""

import gzip
import io
import pickle
import sys
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from samples import BLOCK, SPD, SPD_TEXT, block, matrix, put, refused, same, warned
from support import COMPLEX

from distbcg.io import has_rhs

HB = """\
A title                                                                 KEY
             7             1             1             2             3
RSA                        3             3             5             0
(4I1)           (5I1)           (1P,3D9.2)          (3F6.1)
FGX                        1             0
1356
12233
 4.00D+00-1.50D+00 2.50D 03
     2.50 3.00-003
   1.0   2.0   3.0
-100.5-200.5-300.5
   7.0   8.0   9.0
"""


@pytest.mark.parametrize(
    "content",
    [HB, HB.lower(), HB.replace("\n", "\r\n").encode("utf-16"), "\n" + HB.split("\n", 1)[1]],
    ids=range(4),
)
def test_harwell_boeing_fixed_fields_and_vectors(tmp_path, content):
    path = put(tmp_path / "a", content)
    same(matrix(path), SPD)
    same(block(path), [[1], [2], [3]])
    same(block(f"{path}:x0"), [[-100.5], [-200.5], [-300.5]])
    same(block(f"{path}:x"), [[7], [8], [9]])


def test_harwell_boeing_without_a_last_newline(tmp_path):
    same(warned("may be cut", block, f"{put(tmp_path / 'a', HB[:-1])}:x"), [[7], [8], [9]])


def test_harwell_boeing_sparse_right_hand_sides(tmp_path):
    head = HB[: HB.index("   1.0")].replace("FGX                        1             0", "MNN   2   2")
    same(block(put(tmp_path / "a", head + "123\n31\n   1.5   2.5\n")), [[0, 2.5], [0, 0], [1.5, 0]])


def test_harwell_boeing_from_scipy(tmp_path):
    scipy.io.hb_write(tmp_path / "a.rua", sp.csc_matrix(SPD))
    same(matrix(tmp_path / "a.rua"), SPD)
    refused("no right-hand sides", block, tmp_path / "a.rua")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("12233", "12234", "index 4 is out of range"),
        ("1356", "1536", "column pointers"),
        ("1356", "13x6", "'x' is not an index"),
        (HB[HB.index("     2.50") :], "", "truncated"),
        (HB[HB.index("-003") :], "", "truncated"),
        ("     2.50", "      250", "needs a decimal point"),
        ("(5I1)", "(5A1)", "'(5A1)' is not supported"),
        ("             5             0", "  500000000000             0", "bytes can hold"),
        ("RSA", "RUA", "--mirror"),
        ("RSA", "QSA", "another file"),
    ],
)
def test_harwell_boeing_faults(tmp_path, old, new, cause):
    refused(cause, matrix, put(tmp_path / "a.rsa", HB.replace(old, new)))


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_variables(tmp_path, options):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"K": sp.csc_matrix(SPD), "b": BLOCK, "x0": BLOCK[:, 0], "note": "hi"}, **options)
    same(matrix(path), SPD)
    same(block(path), BLOCK)
    same(block(f"{path}:x0"), BLOCK[:, :1])
    assert has_rhs(f"{path}:K")
    refused(
        "no numeric variable 'note'; choose with FILE:NAME among K (3 x 3), b (3 x 2)", block, f"{path}:note"
    )
    refused("truncated", block, f"{put(path, path.read_bytes()[:-40])}:x0")


def test_damaged_matlab_file(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": sp.csc_matrix(SPD), "b": BLOCK})
    whole = path.read_bytes()
    for length in (100, 200, len(whole) - 8):
        refused("truncated", has_rhs, put(path, whole[:length]))
    # The last 56 bytes are the tag and the values of b.
    refused("no known type", block, put(path, whole[:-56] + b"\x63" + whole[-55:]))


def test_matlab_struct_and_ambiguity(tmp_path):
    path = tmp_path / "a.mat"
    A = sp.csc_matrix(SPD)
    scipy.io.savemat(
        path, {"Problem": {"name": "x", "A": A, "Zeros": 0 * A, "b": BLOCK, "aux": {"M": 2 * A}}}
    )
    same(matrix(path), SPD)
    same(matrix(f"{path}:Problem.aux.M"), 2 * SPD)
    same(block(path), BLOCK)
    scipy.io.savemat(path, {"K": A, "B": 2 * A, "x": BLOCK})
    refused("several variables could be the matrix", matrix, path)
    refused("no right-hand sides named b or B", block, path)
    assert not has_rhs(path)
    same(matrix(f"{path}:B"), 2 * SPD)
    scipy.io.savemat(path, {"loads": BLOCK.T})
    refused("transposed", block, path)


def write_matlab_73(path, A, B):
    h5py = pytest.importorskip("h5py")

    def stored(values):
        return (
            np.rec.fromarrays([values.real, values.imag], names="real,imag")
            if np.iscomplexobj(values)
            else values
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        A = sp.csc_matrix(A)
        file["Problem/A/data"], file["Problem/b"] = stored(A.data), stored(B.T)
        file["Problem/A/ir"], file["Problem/A/jc"] = A.indices.astype("u8"), A.indptr.astype("u8")
        file["Problem/A"].attrs["MATLAB_sparse"] = np.uint64(A.shape[0])
        for name, kind in (("Problem", "struct"), ("Problem/A", "double"), ("Problem/b", "double")):
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.builds
def test_matlab_73(tmp_path, monkeypatch):
    path, unit = tmp_path / "a.mat", 1 + 2j if COMPLEX else 1
    A = unit * (SPD + np.triu(SPD))
    write_matlab_73(path, A, unit * BLOCK)
    same(matrix(path), A)
    same(block(path), unit * BLOCK)
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused("need h5py", matrix, path)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_npz(tmp_path, kind):
    path, A = tmp_path / "a.npz", SPD + np.triu(SPD)
    sp.save_npz(path, sp.coo_matrix(A).asformat(kind))
    same(matrix(path), A)
    assert not has_rhs(path)
    refused("truncated", matrix, put(path, path.read_bytes()[:-30]))


def test_numpy_npz(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, A=SPD, b=BLOCK, x=BLOCK[:, 1])
    same(matrix(path), SPD)
    same(block(path), BLOCK)
    same(block(f"{path}:x"), BLOCK[:, 1:])
    np.savez(path, format="csr", shape=(2, 2), data=[1.0, 1.0], indices=[0, 9], indptr=[0, 1, 2])
    refused("out of range", matrix, path)


class Marker:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Marker(tmp_path / "unpickled")] * 3)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", b=objects)
    np.savez(tmp_path / "s.npz", format="csr", shape=(3, 3), data=objects, indices=[0, 1, 2], indptr=range(4))
    refused("pickled", block, tmp_path / "a.npy")
    refused("no numeric arrays", block, tmp_path / "a.npz")
    refused("pickle", matrix, tmp_path / "s.npz")
    refused("no known format", block, put(tmp_path / "a.pkl", pickle.dumps(objects)))
    assert not (tmp_path / "unpickled").exists()


def tar(path, members):
    with tarfile.open(path, "w:gz") as archive:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return path


def test_suitesparse_archive(tmp_path):
    vector = "%%MatrixMarket matrix array real general\n3 1\n1\n2\n{}\n"
    members = {"m_1/m_1_b.mtx": vector.format(3), "m_1/m_1_x.mtx": vector.format(4), "m_1/m_1.mtx": SPD_TEXT}
    path = tar(tmp_path / "renamed.tar.gz", {**members, "m_1/README.txt": "words", "m_1/._m_1.mtx": "\0"})
    same(matrix(path), SPD)
    assert has_rhs(path)
    same(block(path), [[1], [2], [3]])
    for name in ("x", "m_1_x.mtx", "m_1/m_1_x.mtx"):
        same(block(f"{path}:{name}"), [[1], [2], [4]])
    refused("no member 'y'", block, f"{path}:y")
    refused("truncated", matrix, put(path, path.read_bytes()[:-20]))


def test_other_archives(tmp_path):
    path = tar(tmp_path / "a.tgz", {"a/a.mtx": SPD_TEXT})
    assert not has_rhs(path)
    refused("no right-hand sides", block, path)
    same(block(tar(path, {"a/a.rb": HB})), [[1], [2], [3]])
    refused("several files", matrix, tar(path, {"k.mtx": SPD_TEXT, "m.mtx": SPD_TEXT}))
    same(matrix(f"{path}:m"), SPD)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "members",
    [
        {"m/": "", "m/m.mtx": SPD_TEXT, "m/m_b.csv": saved(np.savetxt, BLOCK), "__MACOSX/m/._m.mtx": "\0"},
        {"A.mtx.gz": gzip.compress(SPD_TEXT.encode()), "b.npy": saved(np.save, BLOCK), "notes.txt": "words"},
        {"A.txt": saved(np.savetxt, SPD), "B.txt": saved(np.savetxt, BLOCK), "README": "words"},
        {"stiffness.mtx": SPD_TEXT, "rhs.txt": saved(np.savetxt, BLOCK)},
        {"run/A.npy": saved(np.save, SPD), "run/b.npy": saved(np.save, BLOCK)},
        {"model.mat": saved(scipy.io.savemat, {"A": sp.csc_matrix(SPD), "b": BLOCK})},
    ],
    ids=range(6),
)
def test_zip_archives_of_a_system(tmp_path, members):
    path = zipped(tmp_path / "a.zip", members)
    same(matrix(path), SPD)
    assert has_rhs(path)
    same(block(path), BLOCK)


def test_choosing_within_a_zip_archive(tmp_path):
    model = saved(scipy.io.savemat, {"K": sp.csc_matrix(SPD), "F": BLOCK})
    path = zipped(tmp_path / "a.zip", {"loads.csv": saved(np.savetxt, BLOCK)})
    same(block(path), BLOCK)
    same(block(f"{zipped(path, {'model.mat': model})}:F"), BLOCK)
    zipped(path, {"model.mat": model, "mass.mtx": SPD_TEXT})
    refused("several files; choose with FILE:NAME among model, mass", matrix, path)
    same(matrix(f"{path}:mass"), SPD)
    same(block(f"{path}:model.mat:F"), BLOCK)


def test_bad_zip_archives(tmp_path):
    path = tmp_path / "a.zip"
    refused("export the table as CSV", block, zipped(path, {"[Content_Types].xml": "<Types/>"}))
    refused("no files", matrix, zipped(path, {}))
    refused("within an archive", matrix, zipped(path, {"a.zip": saved(zipped, {"a.mtx": SPD_TEXT})}))
    refused("truncated", matrix, put(path, zipped(path, {"a.mtx": SPD_TEXT}).read_bytes()[:-30]))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.mtx", SPD_TEXT)
    refused("Bad CRC", matrix, put(path, path.read_bytes().replace(b"0.25", b"0.35")))


def test_names_with_colons(tmp_path):
    path = put(tmp_path / "run 12:30.mtx", SPD_TEXT)
    same(matrix(path), SPD)
    refused("nothing named 'A'", matrix, f"{path}:A")
