"""Real signals and faults under mpiexec: nothing is lost and nothing hangs."""

import os
import signal
import time

import numpy as np
import pytest
from reports import assert_report_holds, read_report
from support import ENVIRONMENT, cli, finish, start
from truth import laplacian

# The command line with each rank's process id on file and slow iterations, so that a signal finds it at work.
WRAPPED = """
import os, sys, time
from distbcg.cli import job, main, solving
from distbcg.cli.output import progress
rank, update = job.launcher_rank(), progress.Silent.update

def slow(self, state):
    update(self, state)
    if state.iteration == 3:
        with open(f"pid{rank}.tmp", "w") as file:
            file.write(str(os.getpid()))
        os.rename(f"pid{rank}.tmp", f"pid{rank}")
    time.sleep(0.1 * (state.iteration >= 3))

progress.Silent.update, solving._DISPLAY_PAUSE = slow, 0
if "FAULT" in os.environ and rank == 1:
    from distbcg.blocks.operators import BlockOperators
    BlockOperators.update_directions = lambda *_: exec(os.environ["FAULT"])
sys.exit(main.main())
"""
SOLVE = "solve poisson2d:60x60 --rhs random:3 --mu 5e-3 --out X.npy --report run.json"
A = laplacian(60, 60)


def running(folder, flags=""):
    (folder / "wrapped.py").write_text(WRAPPED)
    process, deadline = start("wrapped.py", SOLVE, flags, ranks=2, cwd=folder), time.monotonic() + 60
    while not all((folder / f"pid{rank}").exists() for rank in range(2)):
        if process.poll() is not None or time.monotonic() > deadline:
            pytest.fail(f"the solve did not start: {finish(process, 1).stderr}")
        time.sleep(0.02)
    return process, [int((folder / f"pid{rank}").read_text()) for rank in range(2)]


def assert_continues(folder, reason):
    report = read_report(folder / "run.json")
    assert (report["converged"], report["reason"]) == (False, reason) and report["iterations"] >= 2
    if reason != "checkpoint":  # a kill may fall between the two files
        assert_report_holds(report, A, np.load(folder / "X.npy"))
    assert cli(SOLVE, "--x0 X.npy", ranks=3, cwd=folder).returncode == 0
    assert_report_holds(read_report(folder / "run.json"), A, np.load(folder / "X.npy"))


@pytest.mark.parametrize(
    ("number", "target"),
    [
        (signal.SIGTERM, "one rank"),
        (signal.SIGUSR1, "launcher"),
        (signal.SIGTERM, "launcher"),
        (signal.SIGINT, "all"),
    ],
)
@pytest.mark.slow
def test_a_signal_stops_all_ranks_and_saves(number, target, tmp_path):
    process, ranks = running(tmp_path)
    for pid in {"one rank": ranks[1:], "all": ranks, "launcher": [process.pid]}[target]:
        os.kill(pid, number)
    assert finish(process).returncode != 0
    assert_continues(tmp_path, "stopped")


@pytest.mark.slow
def test_the_time_limit_saves(tmp_path):
    process, _ = running(tmp_path, "--time-limit 3")
    assert finish(process).returncode == 1
    assert_continues(tmp_path, "time_limit")


@pytest.mark.slow
def test_a_checkpoint_survives_a_hard_kill(tmp_path):
    process, ranks = running(tmp_path, "--checkpoint-every 0")
    os.kill(ranks[0], signal.SIGKILL)
    assert finish(process).returncode != 0
    assert_continues(tmp_path, "checkpoint")


@pytest.mark.slow
def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "wrapped.py").write_text(WRAPPED)
    faulty = {**ENVIRONMENT, "FAULT": "raise ValueError('a bug')"}
    done = finish(start("wrapped.py", SOLVE, ranks=2, cwd=tmp_path, env=faulty), timeout=40)
    assert done.returncode == 3 and "a bug" in done.stderr
    assert not (tmp_path / "X.npy").exists()
