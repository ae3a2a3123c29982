"""One output's failure costs no other, and a lack of space shows before the solve."""

import csv
import json
import os
import re
import resource
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from reports import assert_report_holds, read_report
from support import PETSc, cli, finish, run, start
from truth import laplacian, random_block

import distbcg
from distbcg.cli.output import room, writers

SOLVE = "solve poisson2d:9x9 --rhs random:3"
# The command line, with the folder `gone` removed once the solve has begun.
LOSES_A_FOLDER = """
import re
import shutil, sys
from distbcg.cli import main
from distbcg.cli.output import progress
progress.Silent.update = lambda *_: shutil.rmtree("gone", ignore_errors=True)
sys.exit(main.main())
"""


def test_a_failed_solution_leaves_the_table_and_the_report(tmp_path):
    (tmp_path / "gone").mkdir()
    (tmp_path / "wrapped.py").write_text(LOSES_A_FOLDER)
    flags = "--out gone/X.npy --report run.json --checkpoint-every 0"
    done = run("wrapped.py", SOLVE, flags, ranks=2, cwd=tmp_path)
    assert done.returncode == 2 and done.stdout.count("converged") == 4
    assert [done.stderr.count(text) for text in ("a checkpoint failed", "error: gone/X.npy")] == [1, 1]
    report = read_report(tmp_path / "run.json")
    assert report["converged"] and "not saved" in report["warnings"][-1]


@pytest.mark.slow
def test_a_failed_report_leaves_the_solution_the_table_and_the_plot(tmp_path):
    done = cli(SOLVE, "--out X.npy --report /dev/full --plot run.svg", ranks=3, cwd=tmp_path)
    assert done.returncode == 2 and done.stdout.count("converged") == 4
    assert done.stderr.count("error: /dev/full: no space") == 1 and "Traceback" not in done.stderr
    assert sorted(os.listdir(tmp_path)) == ["X.npy", "run.svg"]


@pytest.mark.slow
def test_a_full_log_leaves_the_files(tmp_path):
    with open("/dev/full", "w") as log:
        done = finish(start("-m distbcg", SOLVE, "--out X.npy --report run.json", cwd=tmp_path, stdout=log))
    assert done.returncode == 2 and done.stderr.startswith("distbcg: error: standard output: no space")
    assert_report_holds(read_report(tmp_path / "run.json"), laplacian(9, 9), np.load(tmp_path / "X.npy"))


def test_a_file_over_the_size_limit_is_refused_before_the_solve(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, 2**24))

    done = cli("solve poisson2d:100x100 --rhs random:300 --out X.npy", cwd=tmp_path, preexec_fn=limit)
    assert (done.returncode, done.stdout) == (2, "") and "X.npy: no space for about 24 MB" in done.stderr
    assert not os.listdir(tmp_path)


def test_outputs_on_one_disk_must_fit_together(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=5000))
    room.check({str(tmp_path / "X.npy"): 3000, "/dev/null": 10**12})
    with pytest.raises(ValueError, match=r"run.json: no space: .* 6 kB, .* 5 kB free"):
        room.check({str(tmp_path / "X.npy"): 3000, str(tmp_path / "run.json"): 3000})
    with pytest.raises(ValueError, match=r"state: no space: .* 6 kB"):
        room.check({str(tmp_path / "state"): (3000, 3000)})  # with a temporary file


@pytest.mark.parametrize("name", ["X.npy", "X.petsc", "X.mtx", "X.mtx.gz"])
def test_the_expected_size_is_a_little_under_the_true_one(name, tmp_path):
    X = PETSc.Mat().createDense((500, 4), array=random_block(500, 4), comm=PETSc.COMM_SELF)
    X.assemble()
    distbcg.save_block(tmp_path / name, X)
    X.destroy()
    assert 0.7 < room.block_bytes(name, 500, 4) / (tmp_path / name).stat().st_size <= 1


def test_long_lists_are_the_json_that_the_library_writes(tmp_path):
    numbers = np.r_[np.nan, -np.inf, np.random.default_rng(0).random(20_000), np.full(40_000, np.inf)]
    rest = {"words": ["NaN", 'a "b",'] * 9000, "none": [], "nested": {"a": [1, {"b": "x\ny"}]}}
    writers.write_json(str(tmp_path / "r.json"), {"numbers": numbers, "counts": np.zeros(3, int), **rest})
    plain = {"numbers": [x if np.isfinite(x) else None for x in numbers], "counts": [0] * 3, **rest}
    assert (tmp_path / "r.json").read_text() == json.dumps(plain, indent=1) + "\n"


def test_no_text_in_a_csv_is_a_formula(tmp_path):
    texts = ["=1+2.mtx", "+a", "-a", "@a", "\ta", " =a"]
    writers.write_csv(str(tmp_path / "s.csv"), [{"value": value} for value in (*texts, "a=1.mtx", -1.5)])
    with open(tmp_path / "s.csv") as file:
        found = [row["value"] for row in csv.DictReader(file)]
    assert found == [*(f"'{text}" for text in texts), "a=1.mtx", "-1.5"]


@pytest.mark.slow
def test_a_million_skipped_columns_are_reported(tmp_path):
    np.save(tmp_path / "B.npy", np.ones((4, 10**6), np.float32))
    done = cli("solve poisson2d:2x2 --rhs B.npy --time-limit 0 --report run.json", cwd=tmp_path)
    report = read_report(tmp_path / "run.json")
    assert done.returncode == 1 and "(1000000 time limit)" in done.stdout
    last = [report[key][10**6 - 1] for key in ("column_reasons", "lower", "upper", "residual")]
    assert last == ["time_limit", 0, None, 2]


def test_a_plot_explains_its_shading_and_counts_whole_iterations(tmp_path):
    pytest.importorskip("matplotlib")
    assert (
        cli("solve poisson2d:9x9 --rhs random:3 --pc cholesky --plot run.svg", cwd=tmp_path).returncode == 0
    )
    texts = re.findall("<!-- (.*?) -->", (tmp_path / "run.svg").read_text())
    assert "shaded: range over the columns" in texts
    assert {text for text in texts if re.fullmatch(r"[\d.]+", text)} == {"0", "1"}
