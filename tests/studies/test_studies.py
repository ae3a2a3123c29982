"""The bench and scaling commands. Nothing here asserts a speed."""

import csv
import os
import subprocess
import sys
from dataclasses import replace

import pytest
import scipy.io
from numpy.testing import assert_allclose
from reports import read_report
from support import ENVIRONMENT, ROOT, PETSc, cli, distribute, gather, run
from truth import laplacian, random_block

from distbcg._base.dense import create_dense, local_rows
from distbcg.iteration import reduction_count
from distbcg.studies import traffic
from distbcg.studies.contenders import mat_solve
from distbcg.studies.model import Model, fit, project
from distbcg.studies.setup_model import fit_setup

LAUNCHER = f"--launcher '{ROOT}/scripts/mpiexec -n {{ranks}}'"
CORES = len(os.sched_getaffinity(0))


@pytest.mark.parametrize("ranks", [1, 2])
def test_bench_checks_true_residuals(ranks, tmp_path):
    done = cli(
        "bench elasticity3d:12x3x4 --rhs random:6 --repeat 2 --sample 4 --report b.json",
        ranks=ranks,
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    solvers = read_report(tmp_path / "b.json")["solvers"]
    assert {"distbcg", "kspcg", "gamg"} <= solvers.keys() and solvers["kspcg"]["speedup"] == 1
    for name, entry in solvers.items():
        assert entry["passed"] and 0 < entry["true_residual"] < 1.1e-8 and len(entry["all_seconds"]) == 2
        assert name in done.stdout
    assert solvers["distbcg"]["iterations"] < solvers["kspcg"]["iterations"]
    assert "scaled up from 4 columns" in done.stdout


def test_bench_sets_multigrid_beside_its_rivals(tmp_path):
    flags = (
        "--rhs electrodes:6 --pc amg --solvers distbcg,kspcg,gamg,boomeramg,mumps --repeat 1 --report b.json"
    )
    done = cli("bench ground:8", flags, ranks=2, cwd=tmp_path)
    solvers = read_report(tmp_path / "b.json")["solvers"]
    assert done.returncode == 0 and all(entry["passed"] for entry in solvers.values())
    fastest = min(solvers[name]["seconds"] for name in ("gamg", "boomeramg") if name in solvers)
    assert solvers["distbcg"]["speedup_over_amg"] == pytest.approx(fastest / solvers["distbcg"]["seconds"])


def test_bench_marks_a_missed_tolerance():
    done = cli("bench poisson2d:20x20 --rhs random:2 --repeat 1 --max-it 3 --solvers distbcg,kspcg")
    assert done.returncode == 1 and done.stdout.count("MISSED") == 2


@pytest.mark.skipif(not 2 <= CORES <= 8, reason="needs two cores, and few enough to oversubscribe")
@pytest.mark.slow
def test_a_strong_study_marks_oversubscribed_points(tmp_path):
    flags = f"--ranks 1,2,{CORES + 1} --block-sizes 4 --max-it 80 --repeat 1 --out s.json --plot s.png"
    done = cli("scaling poisson2d:80x40", flags, LAUNCHER, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    study = read_report(tmp_path / "s.json")
    one, two, crowded = study["points"]
    assert [point["valid_timing"] for point in study["points"]] == [True, True, False]
    assert (one["speedup"], crowded["speedup"]) == (1, None) and two["model_seconds"] > 0
    assert 2 <= two["reductions"] < 2.5 and one["halo_bytes"] == 0 and two["halo_bytes"] >= 40 * 4 * 8
    assert study["projection"][-1]["ranks"] == 4096
    assert "invalid timing" in done.stdout and "projection" in done.stdout
    assert sorted(os.listdir(tmp_path)) == ["s.json", "s.png"]


@pytest.mark.slow
def test_a_weak_study_as_csv(tmp_path):
    flags = "--mode weak --block-sizes 1,2 --columns 4 --max-it 5 --repeat 1"
    flags += " --latency 1e-6 --bandwidth 1e10 --out w.csv"
    assert cli("scaling poisson3d:5x6x7", flags, LAUNCHER, cwd=tmp_path).returncode == 0
    with open(tmp_path / "w.csv") as file:
        measured = [row for row in csv.DictReader(file) if row["kind"] == "measured"]
    assert [(row["block_size"], row["rows"]) for row in measured] == [
        (size, n) for size in "12" for n in ("210", "420")
    ]


@pytest.mark.slow
def test_a_weak_study_of_multigrid(tmp_path):
    flags = "--mode weak --pc amg --ranks 1,2,3 --block-sizes 2 --repeat 1"
    flags += " --latency 1e-6 --bandwidth 1e10 --out w.json"
    done = cli("scaling poisson2d:40x40", flags, LAUNCHER, cwd=tmp_path)
    assert done.returncode == 0 and "solve efficiency" in done.stdout, done.stderr
    study = read_report(tmp_path / "w.json")
    (one, two, _), last = study["points"], study["projection"][-1]
    assert one["converged"] and one["cycle_messages"] == 0 < two["cycle_messages"]
    assert last["levels"] > two["levels"] >= 3 and last["cycle_messages"] > two["cycle_messages"]
    # The start of a solve does not grow with the ranks, so it can only raise the efficiency.
    growth = last["iterations"] / one["iterations"]
    assert growth >= 1 and 0 < last["efficiency"] / growth <= 1.001 * last["solve_efficiency"] < 1
    assert one["setup_messages"] == 0 < two["setup_messages"] and two["setup_collectives"] > 0
    # Each product sends a line of 40 rows and 2 columns at least.
    assert two["solve_sent_bytes"] > two["iterations"] * 40 * 2 * 8
    assert two["solve_collectives"] >= two["reductions"] * two["iterations"]
    assert 0 < two["start_peak_memory_bytes"] < two["setup_peak_memory_bytes"] <= two["peak_memory_bytes"]
    assert last["total_seconds"] > last["setup_seconds"] > 0 and 0 < last["total_efficiency"] < 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.mtx", "missing.mtx"),
        ("A.mtx --mode weak", "gallery"),
        ("poisson2d:3x3 --launcher nolauncher", "nolauncher"),
    ],
)
def test_a_study_that_cannot_run(words, cause, tmp_path):
    done = cli("scaling", LAUNCHER, words, cwd=tmp_path)
    assert done.returncode == 2 and cause in done.stderr and len(done.stderr.splitlines()) == 1


@pytest.mark.slow
def test_the_slurm_script_with_a_stand_in_for_srun(tmp_path):
    (tmp_path / "srun").write_text(
        "#!/bin/sh\necho $1 $2 >>calls; ranks=${2#*=}; shift 3\n"
        f'exec {ROOT}/scripts/mpiexec -n $ranks "$@"\n'
    )
    (tmp_path / "srun").chmod(0o755)
    job = {"SLURM_NTASKS": "2", "SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "PYTHON": sys.executable}
    job |= {"SLURM_TASKS_PER_NODE": "1(x2)"}
    job |= {"STRONG": "poisson2d:9x9", "WEAK": "poisson2d:9x9", "BLOCK_SIZES": "2", "REPEAT": "1"}
    environment = {**ENVIRONMENT, **job, "PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}"}
    subprocess.run(
        [ROOT / "scripts" / "scaling.slurm"], cwd=tmp_path, env=environment, check=True, timeout=100
    )
    assert [point["rows"] for point in read_report(tmp_path / "weak-7.json")["points"]] == [81, 162]
    calls = set((tmp_path / "calls").read_text().splitlines())
    assert calls == {"--nodes=1 --ntasks=1", "--nodes=2 --ntasks=2"}


@pytest.mark.slow
def test_a_study_outlives_a_failed_plot_and_keeps_a_file_name_as_text(tmp_path):
    scipy.io.mmwrite(tmp_path / "=1+2.mtx", scipy.sparse.tril(laplacian(3, 4)), symmetry="general")
    (tmp_path / "s.svg").symlink_to("/dev/full")
    flags = "--mirror --ranks 1 --block-sizes 2 --repeat 1 --out s.csv --plot s.svg"
    done = cli("scaling =1+2.mtx", flags, LAUNCHER, cwd=tmp_path)
    assert done.returncode == 2 and "s.svg: no space" in done.stderr and "efficiency" in done.stdout
    with open(tmp_path / "s.csv") as file:
        assert [row["matrix"] for row in csv.DictReader(file)] == ["'=1+2.mtx"]


def test_petscs_block_solve_is_reached_on_every_petsc4py():
    A, B = distribute(laplacian(5, 6)), random_block(30, 3)
    ksp, blocks = PETSc.KSP().create(), [create_dense(A, 3) for _ in "BX"]
    local_rows(blocks[0])[...] = B
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-12)
    mat_solve(ksp, *blocks)
    assert_allclose(laplacian(5, 6) @ gather(blocks[1]), B, atol=1e-9)
    for each in (ksp, A, *blocks):
        each.destroy()


def test_the_model_by_hand():
    seconds = {"iteration": 1.01, "product": 0.6, "pc": 0.1, "dense": 0.3, "reductions": 0, "bounds": 0.002}
    base = {f"{name}_seconds": value for name, value in seconds.items()}
    base |= {"ranks": 1, "rows": 1024, "block_size": 4, "valid_timing": True}
    base |= {"reductions": 2, "reduction_bytes": 1000, "halo_bytes": 0, "columns": 4, "one_reduction": False}
    base |= {"converged": False, "levels": 0, "iterations": 9}
    points, network = (
        [base, {**base, "ranks": 4, "halo_bytes": 5000}],
        {"latency_seconds": 1e-3, "bytes_per_second": 1e6},
    )
    model = fit(points, {"serial_seconds": 0.01, "start_seconds": 0}, network)
    assert model.seconds(1024, 8) == pytest.approx(1 / 8 + 0.01 + 3 * (2e-3 + 1e-3) + 2e-3 + 5e-3)
    assert model.seconds(1024, 2) == pytest.approx(1 / 2 + 0.01 + (2e-3 + 1e-3) + 1e-3 + 2.5e-3)
    last = project(model, base, True, 8)[-1]
    assert last["efficiency"] == pytest.approx(1.01 / 1.026) and last["solve_efficiency"] is None
    # The point has room for 0.1 s of overhead in its 10 steps.
    model = fit(points, {"serial_seconds": 0.004, "start_seconds": 5}, network)
    assert (model.start_seconds, model.as_measured(base)) == pytest.approx((0.06, 1.01))
    last = project(replace(model, iteration_growth=0), base | {"converged": True}, False, 8)[-1]
    assert last["efficiency"] == pytest.approx(1.004 / 8 / (1 / 8 + 0.004 + 0.016))
    assert last["solve_efficiency"] == pytest.approx(1.01 / 8 / (1 / 8 + 0.01 + 0.016))


def test_the_model_of_the_set_up_by_hand():
    base = {"ranks": 1, "rows": 1000, "setup_seconds": 1.1}
    widest = {"ranks": 4, "analysis_messages": 4, "setup_messages": 16, "setup_sent_bytes": 5000}
    widest |= {"setup_collectives": 30, "setup_collective_bytes": 2000}
    model = fit_setup(base, widest, serial_seconds=0.1)
    assert model.seconds(1000, 1, 1e-3, 1e6) == pytest.approx(1.1)
    assert model.seconds(1000, 8, 1e-3, 1e6) == pytest.approx(1 / 8 + 0.1 + 3 * (10e-3 + 30e-3 + 2e-3) + 5e-3)


COUNTED = """
import sys, numpy as np
from distbcg._base.stages import stage
from distbcg.studies.traffic import Recorder
recorder = Recorder(sys.argv[1])
from mpi4py.MPI import COMM_WORLD as comm
with stage("setup"):
    send = comm.Send_init(np.zeros(10), 1 - comm.rank)
    for _ in range(3):
        send.Start(), comm.Recv(np.zeros(10), 1 - comm.rank), send.Wait()
    send.Free()
    with stage("analysis"):
        comm.Allreduce(np.zeros(5), np.zeros(5))
        comm.Gather(np.zeros(7), np.zeros(14))
figures = recorder.largest(comm)
if comm.rank == 0:
    print(*(f"{name}={value}" for name, value in figures.items() if value and "memory" not in name))
"""


def test_each_stage_counts_its_own_traffic(tmp_path):
    (tmp_path / "counted.py").write_text(COUNTED)
    done = run(tmp_path / "counted.py", traffic.library(), ranks=2)
    expected = "analysis_collectives=2 analysis_collective_bytes=152 analysis_largest_collective_bytes=112"
    assert done.stdout.split() == [*expected.split(), "setup_messages=3", "setup_sent_bytes=240"], done.stderr


@pytest.mark.parametrize("command", ["solve", "bench", "scaling"])
def test_a_doubt_about_a_file_is_in_the_report(command, tmp_path):
    (tmp_path / "A.csv").write_text("2,-1,first\n-1,2,second\n")
    flags = {
        "solve": "--report r.json",
        "bench": "--repeat 1 --solvers distbcg --report r.json",
        "scaling": f"--ranks 1 --block-sizes 1 --repeat 1 {LAUNCHER} --out r.json",
    }
    done = cli(command, "A.csv", flags[command], cwd=tmp_path)
    assert done.returncode == 0 and done.stderr.count("column 3 holds text") == 1
    assert read_report(tmp_path / "r.json")["warnings"][0].startswith("A.csv: column 3 holds text")


def test_the_model_of_a_cycle_by_hand():
    """Levels of 38,400, 9,600, 2,400, 600 and 150 rows with 100 entries each, and 100 ns for an entry."""
    seconds = {"iteration": 1, "product": 0.488, "pc": 0.512, "dense": 0, "reductions": 0, "bounds": 0}
    base = {f"{name}_seconds": value for name, value in seconds.items()}
    base |= {"ranks": 1, "rows": 38_400, "nonzeros": 3_840_000, "levels": 5, "cycle_messages": 0}
    base |= {"block_size": 4, "columns": 4, "valid_timing": True, "converged": True, "iterations": 10}
    base |= {"reductions": 0, "reduction_bytes": 0, "halo_bytes": 0, "one_reduction": False}
    wider = [base | {"ranks": n, "iterations": 10 * n**0.25, "cycle_messages": 36} for n in (4, 16)]
    model = fit(
        [base, *wider],
        {"serial_seconds": 0, "start_seconds": 0},
        {"latency_seconds": 1e-3, "bytes_per_second": 1e6},
    )
    assert [model.cycle.levels(rows) for rows in (300, 301, 38_400, 80_000)] == [1, 2, 5, 6]
    # On 16 ranks the third level lies on 4 and the fourth on one, so 12 exchanges send the 36 messages.
    waits = 1e-7 * (2.4e5 / 4 - 2.4e5 / 16 + 6e4 - 6e4 / 16)
    assert model.seconds(38_400, 16) == pytest.approx(1 / 16 + waits + 12e-5 + (2 + 36) * 1e-3)
    last = project(model, base, True, 256)[-1]
    assert (last["levels"], last["cycle_messages"], last["iterations"]) == pytest.approx((9, 7 * 12, 40))
    assert last["solve_efficiency"] == pytest.approx(last["efficiency"] / 4)


@pytest.mark.parametrize("width", [1, 4, 16])
def test_the_rule_for_one_reduction_picks_the_form_that_the_model_finds_faster(width):
    base = {"ranks": 1, "rows": 1000, "block_size": width, "columns": width, "one_reduction": False}
    model = Model(1e-8, 3e-5, 2, 16 * width**2, 1000, reduction_count.LATENCY, reduction_count.BANDWIDTH)
    points = project(
        model, base | {"iteration_seconds": 1.0, "converged": False, "iterations": 9}, True, 4096
    )
    faster = [point["one_reduction_seconds"] < point["two_reductions_seconds"] for point in points]
    assert faster == [reduction_count.pays(point["ranks"], 1000, width, width) for point in points]
    assert faster[-1] == (width < 16)


def test_bench_names_each_preconditioner_and_gives_no_speedup_with_a_miss(tmp_path):
    words = (
        "bench poisson2d:40x40 --rhs random:2 --pc amg --max-it 40 --solvers distbcg,kspcg,gamg --repeat 1"
    )
    done = cli(words, "--report b.json", cwd=tmp_path)
    ours, cg, gamg = read_report(tmp_path / "b.json")["solvers"].values()
    assert [(e["pc"], e["passed"]) for e in (ours, cg, gamg)] == [
        ("amg", True),
        ("jacobi", False),
        ("gamg", True),
    ]
    assert [ours["speedup"], cg["speedup"], cg["speedup_over_amg"]] == [None] * 3 and ours["speedup_over_amg"]
    (row,) = (line.split() for line in done.stdout.splitlines() if line.startswith("kspcg"))
    assert row[1] == "jacobi" and not any(word.endswith("x") for word in row)
