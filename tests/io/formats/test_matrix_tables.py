"""Matrices as dense tables, and matrices and blocks as lists of entries."""

import numpy as np
import pytest
from samples import SPD, block, matrix, no_doubts, put, refused, same, warned
from support import COMPLEX

pytestmark = no_doubts
ENTRIES = [(i, j, SPD[i, j]) for i, j in np.argwhere(SPD)]
ROWS = [",".join(map(str, row)) for row in SPD.tolist()]


def listed(form="{i} {j} {v}", base=1, entries=ENTRIES):
    return "".join(
        form.format(k=k, i=i + base, j=j + base, v=v) + "\n" for k, (i, j, v) in enumerate(entries)
    )


def dense(labels=("", "", "")):
    return "".join(f"{label}{row}\n" for label, row in zip(labels, ROWS, strict=True))


MATRICES = {
    "from 1": listed(),
    "from 0": listed(base=0),
    "backwards": listed(entries=ENTRIES[::-1]),
    "repeats": listed(entries=[(i, j, v / 2) for i, j, v in ENTRIES] * 2),
    "MATLAB's save -ascii": listed("   {i:.7e}   {j:.7e}   {v:.7e}"),
    "spconvert's last line": listed() + "3 3 0\n",
    "a line of sizes": "3 3 7\n" + listed(),
    "sizes, from 0": "3 3 7\n" + listed(base=0),
    "header": "row,col,value\n" + listed("{i},{j},{v}"),
    "header in another order": "data,col,row\n" + listed("{v},{j},{i}"),
    "pandas": ",row,col,data\n" + listed("{k},{i},{j},{v}", 0),
    "pandas without names": "0,1,2\n" + listed("{i},{j},{v}", 0),
    "pandas without a header": listed("{k},{i},{j},{v}"),
    "decimal commas": listed("{i};{j};{v}").replace(".", ","),
    "dense": dense(),
    "dense with names": "u,v,w\n" + dense(),
    "dense from pandas": ",0,1,2\n" + dense(("0,", "1,", "2,")),
    "dense from pandas without index": "0,1,2\n" + dense(),
    "dense from pandas without header": dense(("0,", "1,", "2,")),
    "dense from R": '"","u","v","w"\n' + dense(('"u",', '"v",', '"w",')),
}


@pytest.mark.parametrize("name", MATRICES)
def test_variations_give_the_same_matrix(tmp_path, name):
    same(matrix(put(tmp_path / "a", MATRICES[name])), SPD)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 1 4\n2 2 5\n3 3 6\n", np.diag([4, 5, 6])),
        ("1 1 4\n2 2 5\n", np.diag([4, 5])),
        ("1 1 4\n", [[4]]),
        ("1 1 4\n1 2 1\n2 1 1\n2 2 5\n", [[4, 1], [1, 5]]),
        ("4 1 0\n1 4 1\n0 1 4\n", [[4, 1, 0], [1, 4, 1], [0, 1, 4]]),
        ("1 2 3\n2 9 1\n3 1 20\n", [[1, 2, 3], [2, 9, 1], [3, 1, 20]]),
        ("4 1\n1 4\n", [[4, 1], [1, 4]]),
    ],
)
def test_small_tables(tmp_path, text, expected):
    same(matrix(put(tmp_path / "a", text)), expected)


def test_a_table_that_is_both_needs_a_word(tmp_path):
    path = put(tmp_path / "a", "1 1 2\n1 2 2\n2 2 9\n")
    refused("write FILE:triplets or FILE:dense", matrix, path)
    same(matrix(f"{path}:dense"), [[1, 1, 2], [1, 2, 2], [2, 2, 9]])
    same(matrix(f"{path}:triplets", mirror=True), [[2, 2], [2, 9]])


def test_one_triangle_needs_mirror(tmp_path):
    lower = listed(entries=[entry for entry in ENTRIES if entry[0] >= entry[1]])
    path = put(tmp_path / "a", lower)
    refused("--mirror", matrix, path)
    same(matrix(path, mirror=True), SPD)
    refused("banner is missing", matrix, put(path, "3 3 5\n" + lower))
    same(matrix(f"{path}:triplets", mirror=True), SPD)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("3 3 8\n" + listed(), "7 entries follow, not 8"),
        ("3 3 7\n0 0 1\n" + listed(entries=ENTRIES[1:]), "start at 0 and reach 3"),
        ("i j v\n1 1 n/a\n" + listed(), "line 2 is not all numbers"),
        ("#REF! 1 4\n" + listed(), "line 1 is not all numbers"),
        (listed() + "2.5 1 1\n", "line 8 does not start with the two indices"),
        (listed() + "1 -1 1\n", "line 8 does not start with the two indices"),
        (listed() + "3 3\n", "line 8 has 2 column(s)"),
        (listed() + "1e14 1e14 1\n", "need"),
        ("1.5 2\n3 4\n5 6\n", "3 x 2, which is not square"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    refused(cause, matrix, put(tmp_path / "a", text))


@pytest.mark.builds
def test_complex_entries(tmp_path):
    path = put(tmp_path / "a", "1 1 4 0\n1 2 1 2\n2 1 1 -2\n2 2 5 0\n")
    if COMPLEX:
        same(matrix(path), [[4, 1 + 2j], [1 - 2j, 5]])
    else:
        refused("complex values", matrix, path)


def test_blocks_as_entries(tmp_path):
    path = tmp_path / "b"
    for text in ("1 1 1.5\n3 2 -2\n", "0 0 1.5\n2 1 -2\n", "col,row,value\n1,1,1.5\n2,3,-2\n"):
        same(block(put(path, text)), [[1.5, 0], [0, 0], [0, -2]])
    same(warned("read as entries", block, put(path, "2 1 5\n")), [[0], [5], [0]])
    put(path, "3 1 1\n2 1 5\n")
    same(block(f"{path}:triplets"), [[0], [5], [0]])
    refused("line 3: the row is out of range", block, put(path, "i,j,x\n1,1,1.5\n4,1,2\n"))
    refused("is 2 x 3", block, put(path, "1 7 1.5\n2 9 2.5\n"))
    refused("points of a grid", block, put(path, "i,j,u\n0,0,1.5\n0,1,2.5\n0,2,3.5\n"))


def test_entries_of_a_block_that_could_be_three_columns(tmp_path):
    path = put(tmp_path / "b", "1 1 1.5\n2 1 2.5\n3 1 3.5\n")
    same(warned("could be 3 columns", block, path), [[1.5], [2.5], [3.5]])
    same(block(f"{path}:dense,noindex"), np.loadtxt(path))
    put(path, "3 1 1.5\n1 2 2.5\n3 2 3.5\n")
    same(warned("could list entries", block, path), np.loadtxt(path))
    same(block(f"{path}:triplets"), [[0, 2.5], [0, 0], [1.5, 3.5]])
    same(block(put(path, "3.0,1.0,1.5\n1.0,2.0,2.5\n3.0,2.0,3.5\n")), np.loadtxt(path, delimiter=","))
