import bz2
import gzip
import lzma
import re
import time

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import (
    GENERAL,
    SPD,
    SPD_TEXT,
    SYMMETRIC,
    block,
    matrix,
    no_doubts,
    put,
    refused,
    same,
    sparse,
    warned,
)
from support import COMPLEX

from distbcg.io import entries, limits
from distbcg.io.syntax import count_plain_lines

VARIATIONS = {
    "crlf": SPD_TEXT.replace("\n", "\r\n"),
    "cr": SPD_TEXT.replace("\n", "\r"),
    **{name: SPD_TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "latin-1": SPD_TEXT.replace("a comment", "Müller\x85 à Orléans").encode("latin-1"),
    "upper": SPD_TEXT.upper(),
    "lower": SPD_TEXT.lower(),
    "blank lines": "\n" + SPD_TEXT.replace("\n", "\n \n"),
    "tabs": SPD_TEXT.replace(" ", "\t"),
    "padded": SPD_TEXT.replace("\n", "  \n  "),
    "no newline after a comment": SPD_TEXT + "% end",
    "control-z": SPD_TEXT + "\x1a",
    "D exponents": SPD_TEXT.replace("e+3", "D+03").replace("e-3", "d-3"),
    "bare exponents": SPD_TEXT.replace("e+3", "+003").replace("e-3", "-003"),
    "plus signs": SPD_TEXT.replace(" 4\n", " +4\n"),
    "real indices": SPD_TEXT.replace("3 2 ", "3.0e+00 2.0e+00 "),
    "late comments": SPD_TEXT.replace("-1.5\n", "-1.5 % coupling\n% more\n") + "% end\n",
    "repeats": SPD_TEXT.replace("3 3 5", "3 3 7").replace("2 1 -1.5", "2 1 -1\n2 1 -0.25\n2 1 -.25"),
    "either triangle": SPD_TEXT.replace("2 1 -", "1 2 -"),
    "gz": gzip.compress(SPD_TEXT.encode()),
    "bz2": bz2.compress(SPD_TEXT.encode("utf-16")),
    "xz": lzma.compress(SPD_TEXT.encode()),
}


@no_doubts
@pytest.mark.parametrize("name", VARIATIONS)
@pytest.mark.parametrize("chunk", [64, entries.CHUNK])
def test_variations_give_the_same_matrix(tmp_path, monkeypatch, name, chunk):
    monkeypatch.setattr(entries, "CHUNK", chunk)
    same(matrix(put(tmp_path / "a", VARIATIONS[name])), SPD)


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())]
)
@pytest.mark.parametrize("chunk", [64, entries.CHUNK])
def test_no_last_newline_may_be_a_cut(tmp_path, monkeypatch, encode, chunk):
    monkeypatch.setattr(entries, "CHUNK", chunk)
    path = put(tmp_path / "a", encode(SPD_TEXT.rstrip()))
    same(warned("'3 3 3.0e-3', ends without a newline", matrix, path), SPD)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3 3 3.0e-3\n", "", "truncated: it ends after 4 of 5"),
        (" 3.0e-3\n", "", "truncated: line 8"),
        ("3.0e-3\n", "3.0e-", "line 8: '3.0e-' is not a number"),
        ("3 3 5", "3 3 4", "line 8: there are more entries"),
        ("3 2 0.25", "4 2 0.25", "line 7: the index 4 is out of range (1 to 3)"),
        ("3 2 0.25", "3 0 0.25", "line 7: the index 0 is out of range"),
        ("3 2 0.25", "3 4294967298 0.25", "out of range"),
        ("3 2 0.25", "3 2.5 1", "not a whole number"),
        ("3 2 0.25", "3 2.25", "line 7 should hold 3"),
        ("0.25", "0.25 1", "line 7 should hold 3"),
        *[
            ("0.25", word, f"line 7: '{word}' is not")
            for word in ("0,25", "1.2.3", "1-2", "2x", "1_0", "1e5e5")
        ],
        ("0.25", "NaN", "is " + ("(nan" if COMPLEX else "nan")),
        ("0.25", "1e999", "inf"),
        ("3 2 0.25", "1 2 -1.5", "stores both (1, 2) and (2, 1)"),
        ("symmetric", "general", "only the lower triangle"),
        ("symmetric", "symetric", "'symetric' in place of"),
        (" real symmetric", "", "the banner should name"),
        (SYMMETRIC, "", "banner is missing"),
        ("3 3 5", "3 3", "line 3 should give the sizes"),
        ("3 3 5", "3 -3 5", "line 3 should give the sizes"),
        ("3 3 5", "3 4 5", "not square"),
        (SPD_TEXT, SYMMETRIC, "truncated"),
        (SPD_TEXT, GENERAL.replace("coordinate", "array") + "2 2\n1\n2\n2\n", "ends after 3 of 4"),
        (SPD_TEXT, SYMMETRIC + "0 0 0\n", "empty"),
        (SPD_TEXT, "", "empty"),
        (SPD_TEXT, "<!DOCTYPE html>\n<html>", "web page"),
        (SPD_TEXT, "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (SPD_TEXT, "\0\1\2\3", "no known format"),
    ],
)
def test_faults_are_named(tmp_path, old, new, cause):
    refused(cause, matrix, put(tmp_path / "a.mtx", SPD_TEXT.replace(old, new)))


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_truncated_compressed_file(tmp_path, compress):
    refused("truncated", matrix, put(tmp_path / "a.mtx.z", compress(SPD_TEXT.encode())[:-6]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GENERAL + "3 3 1000000000000\n1 1 1\n", "bytes can hold"),
        (GENERAL + "100000000000000 100000000000000 1\n1 1 1\n", "GB of memory"),
        (gzip.compress(f"{GENERAL}3 3 100000000000000\n1 1 1\n".encode()), "GB of memory"),
        (GENERAL.replace("coordinate", "array") + "1000000 1000000\n1\n", "bytes can hold"),
    ],
    ids=["entries", "rows", "compressed", "array"],
)
def test_huge_claims_are_refused_at_once(tmp_path, content, cause):
    begun = time.process_time()
    refused(cause, matrix, put(tmp_path / "a.mtx", content))
    assert time.process_time() - begun < 1


def test_the_memory_limit_counts_a_dense_block(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**7)
    refused("a dense 3 x 1000000 array", block, put(tmp_path / "b.mtx", GENERAL + "3 1000000 1\n1 1 1\n"))


def test_line_numbers_run_on_through_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "CHUNK", 100)
    lines = [f"{k} {k} 1.5\n" for k in range(1, 301)]
    lines[100], lines[250] = lines[100] + "\n", "1 1 oops\n"
    refused("line 254: 'oops'", matrix, put(tmp_path / "a.mtx", f"{GENERAL}300 300 300\n{''.join(lines)}"))


@pytest.mark.parametrize(
    "text", [SPD_TEXT, VARIATIONS["crlf"], VARIATIONS["D exponents"], VARIATIONS["plus signs"]]
)
def test_ordinary_files_take_the_fast_path(tmp_path, monkeypatch, text):
    monkeypatch.delattr(entries.EntryReader, "_by_chunks")
    for ending in ("", "\n% the end\n"):
        same(matrix(put(tmp_path / "a.mtx", text + ending)), SPD)


def test_a_file_of_many_chunks(tmp_path):
    path, n = tmp_path / "a.mtx", 100_000
    A = sp.diags(list(np.random.default_rng(0).normal(size=(3, n))), [-1, 0, 1], shape=(n, n)).tocsr()
    scipy.io.mmwrite(path, A)
    text = path.read_bytes()
    assert (sparse(path) != A).nnz == 0
    late = text.rindex(b"\n", 0, -1000)
    assert (sparse(put(path, text[:late] + b"\n% late" + text[late:])) != A).nnz == 0
    line = text.count(b"\n", 0, late) + 2
    refused(f"line {line}: the index 0", sparse, put(path, text[:late] + b"\n0 1 1" + text[late:]))
    refused("truncated", sparse, put(path, gzip.compress(text, compresslevel=0)[:-5000]))


@pytest.mark.builds
@pytest.mark.parametrize("layout", [np.asarray, sp.coo_matrix])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
@pytest.mark.parametrize("spacing", ["\n", "\n\n"])
def test_every_field_and_symmetry(tmp_path, layout, symmetry, field, spacing):
    x, y = np.random.default_rng(0).normal(size=(2, 4, 4))
    M = {"real": x, "integer": (100 * x).astype(int), "complex": x + 1j * y}[field]
    M = M + {"general": 0, "symmetric": M.T, "skew-symmetric": -M.T, "hermitian": M.conj().T}[symmetry]
    path = tmp_path / "a.mtx"
    scipy.io.mmwrite(path, layout(M), symmetry=symmetry, precision=17)
    put(path, path.read_text().replace("\n", spacing))
    if field == "complex" and not COMPLEX:
        refused("complex values", matrix, path)
    else:
        same(matrix(path), M)
        same(block(path, 4), M)


def test_lis_vectors(tmp_path):
    path = put(tmp_path / "a.mtx", SPD_TEXT.replace("3 3 5", "3 3 5 1 1") + "1 7\n3 9\n2 8\n1 4\n2 5\n3 6\n")
    same(matrix(path), SPD)
    same(block(path), [[7], [8], [9]])
    same(block(f"{path}:x0"), [[4], [5], [6]])


VALUE = r"-?(?:[0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})(?:[eE][-+]?[0-9]{1,3})?"


@settings(max_examples=150)
@given(st.data(), st.sampled_from([(2, 1), (2, 2), (2, 0), (0, 1), (0, 2)]))
def test_the_line_check_agrees_with_a_regular_expression(data, kind):
    indices, reals = kind
    line = st.from_regex(
        "[ \t]{1,3}".join(["[0-9]{1,9}"] * indices + [VALUE] * reals) + " ?\r?", fullmatch=True
    )
    text = "\n".join(data.draw(st.lists(line, min_size=1, max_size=4))) + "\n"
    assert count_plain_lines(text.encode(), indices, reals) == text.count("\n")
    fields = ["[0-9]+"] * indices + [re.sub(r"\{(\d),\d+\}", r"{\1,}", VALUE)] * reals
    plain = re.compile("(?:[ \t]*" + "[ \t]+".join(fields) + "[ \t]*\r?\n)+")
    at = data.draw(st.integers(0, len(text) - 2))
    for character in ["", *"5 .-+eD,\n\r"]:
        changed = text[:at] + character + text[at + data.draw(st.integers(0, 1)) :]
        expected = changed.count("\n") if plain.fullmatch(changed) else None
        assert count_plain_lines(changed.encode(), indices, reals) == expected


def test_the_line_check_sees_a_fault_in_any_slice():
    good = b"12 345 -6.789e-10\n" * 40000
    assert count_plain_lines(good * 2, 2, 1) == 80000
    for text in (b"1 1 1e\n" + good, good + b"1 1 1e\n" + good, good + b"1 1 1e\n"):
        assert count_plain_lines(text, 2, 1) is None


def test_very_long_numbers(tmp_path):
    same(matrix(put(tmp_path / "a.mtx", f"{GENERAL}1 1 1\n1 1{' ' * 200}0.{'3' * 300}\n")), [[1 / 3]])
    refused("not a number", matrix, put(tmp_path / "a.mtx", f"{GENERAL}1 1 1\n1 1 0.{'3' * 300}.1\n"))
