"""The bilinear command as users run it."""

import os
from decimal import Decimal

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from reports import random_rhs, read_report
from support import ROOT, cli
from truth import laplacian

from distbcg.cli import main
from distbcg.cli.output.entries import rounded_up

A = laplacian(9, 9).toarray()
B = sp.csc_array(np.eye(81)[:, 3:80:11] - np.eye(81)[:, [0]])


def test_the_value_its_bounds_and_the_report(tmp_path):
    scipy.io.mmwrite(tmp_path / "B.mtx", B)
    flags = "--rhs B.mtx --left random:3 --pc jacobi --rtol 1e-4 --out F.csv --report run.json"
    done = cli("bilinear poisson2d:9x9", flags, ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(os.listdir(tmp_path)) == ["B.mtx", "F.csv", "F.error.csv", "run.json"]
    value, error = (np.loadtxt(tmp_path / name, delimiter=",") for name in ("F.csv", "F.error.csv"))
    report = read_report(tmp_path / "run.json")
    assert (report["value"], report["error"]) == (value.tolist(), error.tolist())
    truth = random_rhs(81, 3).T @ np.linalg.solve(A, B.toarray())
    assert (abs(value - truth) <= error).all() and (error <= report["tolerance"]).all()
    assert (report["converged"], report["kept"], report["left"]["columns"]) == (True, True, 3)

    rows = [line.split() for line in done.stdout.splitlines() if line.endswith("within")]
    printed = np.array([row[2:4] for row in rows], float).T.reshape(2, 3, 7)
    assert (printed[0] == value).all() and (error <= printed[1]).all()
    manual = (ROOT / "docs" / "report.md").read_text()
    assert [key for key in report if f"`{key}`" not in manual] == []


def test_a_stop_writes_what_is_known(tmp_path):
    flags = "--B electrodes:70 --time-limit 0 --memory-limit 0 --out F.npy --bounds E.mtx --report run.json"
    done = cli("bilinear ground:10", flags, cwd=tmp_path)
    report, error = read_report(tmp_path / "run.json"), scipy.io.mmread(tmp_path / "E.mtx")
    assert done.returncode == 1 and "--x0" not in done.stdout and "worst of 70 x 70" in done.stdout
    assert (report["reason"], report["kept"], report["options"]["pc"]) == ("time_limit", False, "auto")
    assert np.load(tmp_path / "F.npy").shape == (70, 70) and (error[-1, -1], report["error"][-1][-1]) == (
        np.inf,
        None,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--left F.error.npy --out F.npy", "--error would overwrite --left"),
        ("--rhs random:999999", "999999 x 999999 entries"),
        ("--mu none", "--mu none"),
    ],
)
def test_bad_input(words, cause, tmp_path):
    done = cli("bilinear poisson2d:2x2", words, cwd=tmp_path)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout, os.listdir(tmp_path)) == (2, "", []) and cause in line


def test_sizes_in_bytes(capsys):
    sizes = {"0": 0, "5e8": 5e8, "1.5k": 1536, "500MB": 500 * 2**20, "4GiB": 2**32}
    assert {
        text: main._parse(["bilinear", "A", "--memory-limit", text]).memory_limit for text in sizes
    } == sizes
    assert main.main(["bilinear", "A", "--memory-limit", "4Q"]) == 2 and "500M" in capsys.readouterr().err


def test_a_printed_bound_is_never_under_the_true_one():
    for bound in [0.0, 1.0, 1.0001, 9.9991e-300, *10 ** np.random.default_rng(0).uniform(-30, 30, 200)]:
        assert Decimal(bound) <= Decimal(rounded_up(bound)) <= Decimal(bound * 1.001)
