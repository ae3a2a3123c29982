"""What the command line says about its input files."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from samples import BLOCK, SPD, SPD_TEXT, no_doubts, petsc_bytes, put
from support import cli

from distbcg.cli import problem
from distbcg.cli.main import make_parser

VARIABLES = {"K": sp.csc_matrix(SPD), "M": sp.csc_matrix(SPD), "F": BLOCK, "g": BLOCK[:, 0], "t": np.ones(7)}


@no_doubts
@pytest.mark.parametrize(
    ("word", "write", "names"),
    [
        ("a.mat:K", lambda path: scipy.io.savemat(path, VARIABLES), ["F", "g"]),
        ("a.npz", lambda path: np.savez(path, A=SPD, loads=BLOCK), ["loads"]),
        ("a.bin", petsc_bytes(sp.csr_matrix(SPD), np.ones(5), BLOCK), ["3"]),
        ("a.mtx", SPD_TEXT, []),
    ],
    ids=["mat", "npz", "petsc", "mtx"],
)
def test_a_random_right_hand_side_names_the_candidates(tmp_path, monkeypatch, capsys, word, write, names):
    monkeypatch.chdir(tmp_path)
    name = put(tmp_path / word.partition(":")[0], write).name
    args = make_parser().parse_args(["solve", word])
    A = problem.load_matrix(args)
    problem.load_rhs(args, A).destroy()
    said = capsys.readouterr().err
    assert args.rhs == "random:1" and ("right-hand side is random" in said) == bool(names)
    assert [part.split()[0] for part in said.split("--rhs ")[2:]] == [f"{name}:{each}" for each in names]
    for each in names:
        args.rhs = f"{name}:{each}"
        problem.load_rhs(args, A).destroy()
    A.destroy()


@pytest.mark.slow
def test_each_warning_is_one_line_on_several_ranks(tmp_path):
    put(tmp_path / "a.mtx", SPD_TEXT.rstrip())
    put(tmp_path / "b.csv", "0,1.5\n1,2.5\n2,3.5\n")
    for words in ("solve a.mtx --rhs b.csv --x0 b.csv", "convert a.mtx a.petsc --rhs b.csv"):
        done = cli(words, ranks=2, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        cut, index = done.stderr.splitlines()
        assert cut.startswith("distbcg: warning: a.mtx: ") and "may be cut" in cut
        assert index.startswith("distbcg: warning: b.csv: ") and "may number the rows" in index


@pytest.mark.slow
def test_the_heading_says_that_the_right_hand_side_is_random(tmp_path):
    done = cli("solve", put(tmp_path / "a.mtx", SPD_TEXT))
    assert "1 random right-hand side" in done.stdout and done.stderr == ""
