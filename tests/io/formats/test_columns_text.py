import numpy as np
import pytest
from samples import BLOCK, block, no_doubts, put, refused, same, warned
from support import COMPLEX

pytestmark = no_doubts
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
    "fenced": f"```csv\n{CSV}```\n",
    "no newline after a comment": CSV + "# end",
    "quoted numeric names": '"0.5","1.5"\n' + CSV,
    "names that start with digits": "10,20 kN\n" + CSV,
    "index last": "a,b,id\n1.5,-2.25,1\n0.003,4000,2\n-7,0.125,3\n",
    "pandas": ",0,1\n0,1.5,-2.25\n1,0.003,4000\n2,-7,0.125\n",
    "pandas without index": "0,1\n" + CSV,
    "R": '"","V1","V2"\n"1",1.5,-2.25\n"2",0.003,4000\n"3",-7,0.125\n',
    "R table": '"V1" "V2"\n"1" 1.5 -2.25\n"2" 0.003 4000\n"3" -7 0.125\n',
}


def labelled(header, labels=(0, 1, 2), delimiter=","):
    rows = "".join(f"{label},{line}\n" for label, line in zip(labels, CSV.split(), strict=True))
    return header + "\n" * bool(header) + rows.replace(",", delimiter)


TWICE = ("0,0", "1,1", "2,2")
VARIATIONS |= {
    "pandas, named index": labelled("dof,a,b"),
    "pandas, index from 101": labelled("Node ID,a,b", (101, 102, 103)),
    "pandas, read and written again": labelled("Unnamed: 0,a,b"),
    "pandas, written again with its index": labelled(",Unnamed: 0,a,b", TWICE),
    "pandas, reset_index": labelled("level_0,index,a,b", TWICE),
    "pandas, reset_index of a selection": labelled(",index,a,b", ("0,2", "1,5", "2,9")),
    "pandas, index_label=False": labelled("a,b"),
    "pandas, numeric names": labelled(",0.5,100"),
    "pandas, tabs": labelled("\t100\t200", delimiter="\t"),
    "pandas, spaces": labelled(" 100 200", delimiter=" "),
    "pandas, to_string": labelled("      0    1", delimiter="   "),
    "pandas, to_string with a named index": labelled("     a    b\ndof", delimiter="   "),
    "pandas, levels of rows": labelled(",,a,b", ("0,0", "0,1", "1,0")),
    "pandas, levels of columns": labelled(",f,f\n,1,2"),
    "pandas, levels of columns and a named index": labelled(",1,1\n,10,20\nk,,"),
    "pandas, dates": labelled(",a,b", [f"2024-01-0{day} 12:00:00" for day in (1, 2, 3)]),
    "pandas, names of rows and numeric names": labelled(",100,200", "uvw"),
    "pandas, named text index and numeric names": labelled("node,100,200", "uvw"),
    "R, quote=FALSE": labelled("V1 V2", (1, 2, 3), " "),
    "R, names with spaces": labelled('"load 1" "load 2"', ('"1"', '"2"', '"3"'), " "),
    "R, col.names=FALSE": labelled("", ('"1"', '"2"', '"3"'), " "),
    "R, row names": labelled('"a" "b"', ('"top left"', '"n2"', '"n3"'), " "),
    "R, read and written again": labelled('"","X","a","b"', ('"1",1', '"2",2', '"3",3')),
    "R, write.csv2": '"";"a";"b"\n"1";1,5;-2,25\n"2";0,003;4000\n"3";-7;0,125\n',
    "readr": labelled("...1,a,b", (1, 2, 3)),
    "savetxt's header": labelled("# node a b", delimiter=" "),
    "units": labelled("dof,a,b\n-,kN,kN"),
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_variations_give_the_same_block(tmp_path, name):
    same(block(put(tmp_path / "b.csv", VARIATIONS[name])), BLOCK)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n3\n", [[1], [2], [3]]),
        ("b\n1,5\n2\n3,25\n", [[1.5], [2], [3.25]]),
        ("1,5\n2,05\n3,25\n", [[1.5], [2.05], [3.25]]),
        ("b1,b2\n1,5\n2,0\n4,25\n", [[1, 5], [2, 0], [4, 25]]),
        ("1,5\n2,-1\n4,25\n", [[1, 5], [2, -1], [4, 25]]),
        ("0,1,2\n1,0,0\n7,0,0\n", [[0, 1, 2], [1, 0, 0], [7, 0, 0]]),
        ("0\n1.5\n2.5\n3.5\n", [[1.5], [2.5], [3.5]]),
        ("n,id\n0.5,7\n2,8\n3,9\n", [[0.5, 7], [2, 8], [3, 9]]),
        (",k,b\n0,1,5\n1,2,6\n2,3,7\n", [[1, 5], [2, 6], [3, 7]]),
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
        (labelled(",a,b", (2, 0, 1)), "does not count them in order"),
        (labelled("node,a,b", (7, 12, 40)), "FILE:index drops it"),
        (labelled("price,a,b", ("$1", "$2", "$3")), "line 2: '$1' is not a number"),
        ("0.5,1.5\n" + CSV, "if line 1 names the columns, write FILE:header"),
        (CSV + "total,1\nmean,1\n", "line 4: 'total' is not a number"),
        ("1.0\n#N/A\n2\n3\n", "line 2: '#N/A' is not a number"),
        ("just words\n", "no rows of numbers"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    refused(cause, block, put(tmp_path / "b.csv", text))


@pytest.mark.parametrize(
    ("text", "doubt", "first"),
    [
        (labelled(""), "is 0, ..., 2 and may number the rows", [0, 1, 2]),
        (labelled("k2,a,b", (1, 2, 3)), "is 1, ..., 3 and may number the rows", [1, 2, 3]),
        (labelled("", ("0.0e+00", "1.0e+00", "2.0e+00")), "may number the rows", [0, 1, 2]),
        (labelled("a b", (4, 9, 11), " "), "has no name", [4, 9, 11]),
    ],
)
def test_a_column_that_may_be_an_index_is_kept_with_a_warning(tmp_path, text, doubt, first):
    path, whole = put(tmp_path / "b.csv", text), np.column_stack([first, BLOCK])
    same(warned(doubt, block, path), whole)
    same(block(f"{path}:noindex"), whole)
    same(block(f"{path}:index"), BLOCK)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("100,200\n" + CSV, "taken for the columns' names"),
        (CSV[:-1], "may be cut"),
        ("a,b,c\n" + CSV, "names 3"),
    ],
)
def test_other_doubts(tmp_path, text, doubt):
    same(warned(doubt, block, put(tmp_path / "b.csv", text)), BLOCK)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.5,1.5\n" + CSV, "header"),
        (labelled(",a,b", (2, 0, 1)), "index"),
        (labelled("", "uvw"), "index"),
        (labelled("9,0.5,1.5"), "header,index"),
    ],
)
def test_words_settle_a_table(tmp_path, text, words):
    path = put(tmp_path / "b.csv", text)
    same(block(f"{path}:{words}"), BLOCK)
    refused("contradict", block, f"{path}:index,noindex")
    refused("a table takes header, index", block, f"{path}:b")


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


def remarked(*remarks, text=CSV, mark=","):
    return "".join(f"{line}{mark}{its}\n" for line, its in zip(text.splitlines(), remarks, strict=True))


REMARKS = {
    "in each row": remarked("wind", "snow load", "see 3"),
    "under a header": "b1,b2,why\n" + remarked("wind", "snow", "ice"),
    "under a header without a name for them": "b1,b2\n" + remarked("wind", "snow", "ice"),
    "in the first row only": CSV.replace("\n", ",checked\n", 1),
    "in the last row only": remarked("", "", "checked"),
    "with the delimiter in quotes": remarked('"wind, gusts"', '"a ""bad"" one; 2"', ""),
    "with the delimiter": remarked("wind, gusts", "snow; ice", "ice, 3, thick"),
    "with a number under a telling name": "b1,b2,Remarks\n" + remarked("wind", "42", "ice"),
    "dates": remarked("2024-01-05", "2024-02-05", "12:30 on Monday"),
    "decimal commas": remarked("Wind, böig", "Schnee", "", text=GERMAN, mark=";"),
    "spaces": remarked("wind at 3 m", "snow", "", text=CSV.replace(",", " "), mark="  "),
    "spaces and numbers": remarked("case 1", "case 2", "case 3", text=CSV.replace(",", " "), mark=" "),
    "tabs": remarked("wind, gusts", "snow load", "ice", text=CSV.replace(",", "\t"), mark="\t"),
    "between the numbers": CSV.replace(",", ",wind,"),
    "pandas": ",0,1,note\n" + remarked("a", "b", "c", text=labelled("")),
    "R table": '"V1" "V2" "why"\n"1" 1.5 -2.25 "a b"\n"2" 0.003 4000 "c"\n"3" -7 0.125 ""\n',
    "with row labels": "id,a,b,why\n" + remarked("x", "y", "z", text=labelled("", "pqr")),
}


@pytest.mark.parametrize("name", REMARKS)
def test_a_column_of_text_is_dropped_with_a_warning(name, tmp_path):
    same(warned("holds text, as", block, put(tmp_path / "B.csv", REMARKS[name])), BLOCK)


@pytest.mark.parametrize("cells", [("1", "oops", "3"), ("NA", "NA", "#N/A"), ("1.5 V", "2 V", "3 V")])
def test_a_column_of_bad_numbers_is_no_remark(cells, tmp_path):
    refused("", block, put(tmp_path / "B.csv", "a,b,c\n" + remarked(*cells)))
