import numpy as np
import pytest
from samples import BLOCK, block, put, refused, same
from support import COMPLEX

CSV = "1.5,-2.25\n0.003,4000\n-7,0.125\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
VARIATIONS = {
    "commas": CSV,
    "spaces": CSV.replace(",", "   "),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "comma and space": CSV.replace(",", ", "),
    "trailing commas": CSV.replace("\n", ",\n"),
    "empty margin": ",,\n,b1,b2\n" + "".join(f",{line}\n" for line in CSV.split()),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": '"1,5","-2,25"\n"0,003",4000\n-7,"0,125"\n',
    "excel": ("sep=;\nLastfälle, 2024;\n;\nb1;b2\n" + GERMAN + ";\n").replace("\n", "\r\n").encode("cp1252"),
    "utf-16": ("x\ty\n" + CSV.replace(",", "\t")).encode("utf-16"),
    "bom": CSV.encode("utf-8-sig"),
    "header": "load 1,load 2\n" + CSV,
    "title that starts with a number": "2 load cases\n" + CSV.replace(",", " "),
    "comments": "# b\n% c\n\n" + CSV.replace("\n", "\n\n"),
    "fortran": " 0.15D+01 -0.225d1\n 0.3-002 4.0E3\n -7. +.125\n",
    "typographic minus": CSV.replace("-", "\N{MINUS SIGN}"),
    "pandas": ",0,1\n0,1.5,-2.25\n1,0.003,4000\n2,-7,0.125\n",
    "pandas without index": "0,1\n" + CSV,
    "R": '"","V1","V2"\n"1",1.5,-2.25\n"2",0.003,4000\n"3",-7,0.125\n',
    "R table": '"V1" "V2"\n"1" 1.5 -2.25\n"2" 0.003 4000\n"3" -7 0.125\n',
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_variations_give_the_same_block(tmp_path, name):
    same(block(put(tmp_path / "b.csv", VARIATIONS[name])), BLOCK)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n3", [[1], [2], [3]]),
        ("b\n1,5\n2\n3,25\n", [[1.5], [2], [3.25]]),
        ("1,5\n2,05\n3,25\n", [[1.5], [2.05], [3.25]]),
        ("b1,b2\n1,5\n2,0\n3,25\n", [[1, 5], [2, 0], [3, 25]]),
        ("1,5\n2,-1\n3,25\n", [[1, 5], [2, -1], [3, 25]]),
        ("0,1,2\n1,0,0\n2,0,0\n", [[0, 1, 2], [1, 0, 0], [2, 0, 0]]),
        (",0\n0,1.5\n1,2.5\n2,3.5\n", [[1.5], [2.5], [3.5]]),
    ],
)
def test_near_ambiguities(tmp_path, text, expected):
    same(block(put(tmp_path / "b.csv", text)), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,5\n3,25\n", "two columns or one decimal number"),
        ("1,500\t1\n2,250\t2\n3\t3\n", "decimals or thousands"),
        ('"1,500.5",1\n2,2\n3,3\n', "mix commas and points"),
        ("1.500;1,5\n2;2\n3;3\n", "mix commas and points"),
        ("1 2 3\n4 5 6\n", "transposed"),
        ("1\n2\n", "is 2 x 1, but the matrix has 3 rows"),
        ("1\n1\n1\n1\n", "is 4 x 1"),
        ("1.0,2\n3\n4,5\n", "line 2 has 1 column(s)"),
        ("1.0,,2\n3,3,3\n4,5,6\n", "line 1: a cell is empty"),
        (",1.0,2\n3,3,3\n4,5,6\n", "line 1: a cell is empty"),
        ("1.0\nn/a\n2\n", "line 2: 'n/a' is not a number"),
        ("1.0\nnan\n2\n", "row 2, column 1 is"),
        (",b\n10,1.5\n20,2.5\n30,3.5\n", "may label the rows"),
        ("3 2\n1\n2\n3\n4\n5\n6\n", "banner is missing"),
        ("3 1 2\n1 1 1.5\n3 1 2.5\n", "banner is missing"),
        ("b,c\nN/A,1.5\n2,2\n3,3\n", "line 2 is not all numbers and was taken for a header"),
        ("just words\n", "no rows of numbers"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    refused(cause, block, put(tmp_path / "b.csv", text))


@pytest.mark.builds
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_complex_columns(tmp_path, delimiter):
    Z, path = BLOCK + 1j * BLOCK[::-1], tmp_path / "b.txt"
    np.savetxt(path, Z, delimiter=delimiter)
    if COMPLEX:
        same(block(path), Z)
        same(block(put(path, "1+2i\n3\n-4.5i\n")), [[1 + 2j], [3], [-4.5j]])
    else:
        refused("complex values", block, path)
