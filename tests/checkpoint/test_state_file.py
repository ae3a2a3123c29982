"""The file itself, and the command line around it."""

import json
import os
import resource
import shlex
import shutil
import signal

import numpy as np
import pytest
from jobs import job
from reports import assert_report_holds, random_rhs, read_report
from support import COMPLEX, ROOT, WORLD, run
from truth import assert_solved, laplacian, solve

A = laplacian(6, 6)
B = random_rhs(36, 3)
# Of `distbcg solve poisson2d:6x6 --rhs random:3 --pc jacobi --block-size 2 --max-it 6`.
SAMPLE = ROOT / "tests" / "stored" / "state-1.state"


@pytest.mark.mpi
@pytest.mark.builds
def test_the_stored_sample_goes_on(shared_tmp):
    path, options = shared_tmp / "run.state", {"pc": "jacobi", "block_size": 2}
    if WORLD.rank == 0:
        shutil.copy(SAMPLE, path)
    if COMPLEX:
        with pytest.raises(ValueError, match="float64 scalars, not complex128"):
            job(path, A, B, **options)
        return
    assert job(path, A, B, 1, **options)[0].iterations == 7
    result, X = job(path, A, B, **options)
    assert_solved(A, B, result, X)
    assert not result.warnings and result.iterations == solve(A, B, **options)[0].iterations


def test_a_file_that_is_not_whole_is_refused_and_stays(tmp_path):
    path, whole = tmp_path / "run.state", SAMPLE.read_bytes()

    def flipped(place):
        return whole[:place] + bytes([whole[place] ^ 2]) + whole[place + 1 :]

    cases = [(whole[:size], "truncated") for size in (20, 100, len(whole) - 1)]
    cases += [(flipped(place), "damaged") for place in range(32, len(whole), 499)]
    cases += [(whole + b"\n", "damaged"), (b"", "not a state"), (b"1 2 3\n", "not a state")]
    cases += [(flipped(14), "format version 3, and this release reads up to 1")]
    for content, text in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"run.state: .*{text}"):
            job(path, A, B)
        assert path.read_bytes() == content


@pytest.mark.mpi
def test_a_write_that_fails_leaves_the_earlier_state(shared_tmp):
    path, limits = shared_tmp / "run.state", resource.getrlimit(resource.RLIMIT_FSIZE)
    job(path, A, B, 2)
    stored = path.read_bytes()

    def fill_the_disk(progress):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(stored) - 200, limits[1]))
        return True

    usual = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        with pytest.raises(ValueError, match=r"run\.state: file too large"):
            job(path, A, B, monitor=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, usual)
    assert os.listdir(shared_tmp) == ["run.state"] and path.read_bytes() == stored


# Command lines in one process, for which more than one batch is wide. Some get a signal in the second batch.
COMMANDS = """
import json, os, sys
from distbcg.cli import main, solving, wide
from distbcg.cli.output import progress
wide.SMALL, update = 0, progress.Silent.update

def watch(self, state):
    update(self, state)
    if signal and state.columns.start and state.iteration == signal[1]:
        os.kill(os.getpid(), signal[0])

progress.Silent.update, solving._DISPLAY_PAUSE = watch, 0
for flags, *signal in json.loads(sys.argv[1]):
    status = main.main(f"solve poisson2d:9x9 --rhs random:70 --block-size 8 {flags}".split())
    print("status", status, flush=True)
"""


def in_turn(folder, *commands, ranks=1):
    return run(shlex.join(["-c", COMMANDS, json.dumps(commands)]), ranks=ranks, cwd=folder)


def test_a_wide_solve_outlives_a_signal_a_kill_and_a_change_of_ranks(tmp_path):
    done = in_turn(
        tmp_path,
        ["--report one.json"],
        ["--state S", signal.SIGUSR1, 3],
        ["--state S --seed 1"],
        ["--state X.npy --out X.npy"],
        ["--state S --checkpoint-every 0", signal.SIGKILL, 7],
    )
    assert [line[-1] for line in done.stdout.splitlines() if line.startswith("status")] == list("0122")
    assert "run the same command again" in done.stdout and "at iteration 4, with 64 columns" in done.stdout
    assert "S: the state belongs to a solve with another B" in done.stderr
    assert "--state would overwrite --out" in done.stderr
    assert sorted(os.listdir(tmp_path)) == ["S", "one.json"]

    done = in_turn(tmp_path, *[["--state S --out X.npy --report run.json"]] * 2, ranks=2)
    assert "at iteration 7" in done.stdout and "holds a solve that has ended" in done.stdout
    report, one = (read_report(tmp_path / name) for name in ("run.json", "one.json"))
    assert (report["converged"], report["warnings"], report["state"]) == (True, [], "S")
    assert report["column_iterations"] == one["column_iterations"]
    assert_report_holds(report, laplacian(9, 9), np.load(tmp_path / "X.npy"))
