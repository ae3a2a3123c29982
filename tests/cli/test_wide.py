"""Solves whose X, and B if it is random or sparse, are never in memory as a whole."""

import os
import re
import shlex

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from reports import assert_report_holds, random_rhs, read_report
from support import cli, run
from truth import Truth, laplacian

from distbcg.cli.output.pace import Pace, duration

# The command line, for which more than one batch is wide. The first word is run when the second batch begins.
WRAPPED = """
import os, signal, sys
from distbcg.cli import main, solving, wide
from distbcg.cli.output import progress
wide.SMALL, update, event = 0, progress.Silent.update, sys.argv.pop(1)

def watch(self, state):
    update(self, state)
    if 0 < state.columns.start <= 64 and state.iteration == 2:
        exec(event)

progress.Silent.update, solving._DISPLAY_PAUSE = watch, 0
sys.exit(main.main())
"""
SOLVE = "solve poisson2d:12x12 --rhs random:150 --report run.json"
A = laplacian(12, 12)


def wide(folder, *words, event="pass", ranks=1):
    return run(shlex.join(["-c", WRAPPED, event]), *words, ranks=ranks, cwd=folder)


def test_a_signal_saves_and_the_solve_goes_on_in_place(tmp_path):
    done = wide(tmp_path, SOLVE, "--out X.mtx", event="os.kill(os.getpid(), signal.SIGTERM)")
    report, X = read_report(tmp_path / "run.json"), scipy.io.mmread(tmp_path / "X.mtx")
    assert done.returncode == 1 and report["column_reasons"][::149] == ["converged", "stopped"]
    assert X[:, 70].any() and not X[:, -1].any()
    assert report["residual"][-1] == pytest.approx(np.linalg.norm(random_rhs(144, 150)[:, -1]))
    assert_report_holds({**report, "upper": [np.inf if u is None else u for u in report["upper"]]}, A, X)

    done = wide(tmp_path, SOLVE, "--out X.mtx --x0 X.mtx --mu 0.1 -ksp_monitor", ranks=2)
    report = read_report(tmp_path / "run.json")
    assert done.returncode == 0 and report["column_iterations"][0] < report["column_iterations"][-1]
    assert_report_holds(report, A, scipy.io.mmread(tmp_path / "X.mtx"))
    assert sorted(os.listdir(tmp_path)) == ["X.mtx", "run.json"]
    shares = [int(share) for share in re.findall(r"(\d+)%  iteration 0,.* of 150", done.stdout)]
    assert (
        len(shares) == 3 and shares == sorted(shares) and re.search(r"of 150, about \d+ s left", done.stdout)
    )


@pytest.mark.slow
def test_a_kill_leaves_the_checkpoint_and_nothing_else(tmp_path):
    done = wide(
        tmp_path, SOLVE, "--out X.npy --checkpoint-every 0", event="os.kill(os.getpid(), signal.SIGKILL)"
    )
    assert done.returncode < 0 and sorted(os.listdir(tmp_path)) == ["X.npy", "run.json"]
    truth = Truth(A, random_rhs(144, 150))
    error = truth.error(np.load(tmp_path / "X.npy")) / truth.norm
    assert error[0] < 1e-8 < error[70] < 0.9 and error[-1] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("out", ["--out X.npy", ""])
def test_a_mu_that_a_later_batch_disproves(tmp_path, out):
    diagonal = np.r_[np.linspace(1, 50, 199), 1e-3]
    loads = np.random.default_rng(0).random((200, 140))
    loads[-1, :100] = 0
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.diags(diagonal))
    sp.save_npz(tmp_path / "B.npz", sp.csc_array(loads))
    done = wide(tmp_path, "solve A.mtx --rhs B.npz --mu 0.9 --report run.json", out)
    report = read_report(tmp_path / "run.json")
    assert (done.returncode, report["mu_source"]) == (0, "estimate")
    truth = Truth(sp.diags(diagonal), loads)
    assert (report["upper"] <= 1e-8 * truth.norm).all()
    assert not out or (truth.error(np.load(tmp_path / "X.npy")) <= report["upper"]).all()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_columns(tmp_path):
    peaks = []
    sp.save_npz(tmp_path / "A.npz", sp.identity(22_500, format="csr"))
    for columns in (200, 450):  # 45 MB more of B, and as much of X
        flags = f"--rhs random:{columns} --block-size 4 --mu 1 --out X.npy --report r"
        cli("solve A.npz", flags, cwd=tmp_path)
        peaks += read_report(tmp_path / "r")["statistics"]["peak_memory_bytes"]
    assert np.load(tmp_path / "X.npy", "r")[-1].all() and peaks[1] - peaks[0] < 20e6


def test_a_doubt_about_a_file_reaches_the_report(tmp_path):
    (tmp_path / "b.mtx").write_text("%%MatrixMarket matrix coordinate real general\n4 2 2\n1 1 1\n4 2 1.5")
    done = cli("solve poisson2d:2x2 --rhs b.mtx --report run.json --out X.npy", cwd=tmp_path)
    (warning,) = read_report(tmp_path / "run.json")["warnings"]
    assert done.stderr == f"distbcg: warning: {warning}\n" and "may be cut" not in done.stdout
    np.testing.assert_allclose(
        laplacian(2, 2) @ np.load(tmp_path / "X.npy"), np.eye(4)[:, [0, 3]] * [1, 1.5], atol=1e-9
    )


def test_the_time_left_at_an_even_pace():
    pace, batches = Pace(), [range(40), range(40, 80), range(80, 100)]
    steps = [(batch, done) for batch in batches for done in (0, 0.25, 0.5, 1)]
    seconds = [batch.start + done * len(batch) for batch, done in steps]
    left = [
        pace.seconds_left(7 + now, batch, 100, done)
        for now, (batch, done) in zip(seconds, steps, strict=True)
    ]
    assert left == [None, *(pytest.approx(100 - now) for now in seconds[1:])]
    assert [duration(s) for s in (0.2, 42, 600, 9000)] == ["1 s", "42 s", "10 min", "2.5 h"]
