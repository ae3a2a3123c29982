"""The solve command as users run it."""

import os
import pty
import subprocess

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from reports import assert_report_holds, random_rhs, read_report
from support import ROOT, cli, data, finish, run, start
from truth import laplacian, matrix

import distbcg
from distbcg._base.random import fill_uniform, uniform


def test_the_main_job(tmp_path):
    flags = "--rhs random:5 --mu 5e-3 --out X.mtx --report run.json --plot run.png"
    done = cli("solve", data("matrices/662_bus.mtx"), flags, ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    report = read_report(tmp_path / "run.json")
    assert (report["converged"], report["certified"], report["ranks"], report["mu"]) == (True, True, 2, 5e-3)
    assert report["iterations"] == pytest.approx(252, rel=0.1) and report["statistics"]["kernel"] != "numpy"
    assert_report_holds(report, matrix("662_bus"), scipy.io.mmread(tmp_path / "X.mtx"))
    for lower, upper in zip(report["lower"], report["upper"], strict=True):
        assert done.stdout.count(f"{lower:.3e}  {upper:.3e}") == 1
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG") and "\r" not in done.stdout
    assert sorted(os.listdir(tmp_path)) == ["X.mtx", "run.json", "run.png"]

    manual = (ROOT / "docs" / "report.md").read_text()
    assert [key for key in [*report, *report["statistics"]] if f"`{key}`" not in manual] == []


def test_what_format_version_1_stored_still_opens_and_repeats(tmp_path):
    stored = read_report(ROOT / "tests" / "stored" / "report-1.json")
    assert cli(" ".join(stored["command"]), cwd=tmp_path).returncode == 0
    fresh = read_report(tmp_path / "report-1.json")
    for old, new in [(stored, fresh), *((stored[key], fresh[key]) for key in ("statistics", "options"))]:
        assert {key: type(new.get(key)) for key in old} == {key: type(value) for key, value in old.items()}
    A = distbcg.gallery.poisson2d(3, 4)
    for name in ("X-1.mtx", "X-1.npy", "X-1.petsc"):
        X = distbcg.load_block(ROOT / "tests" / "stored" / name, like=A).getDenseArray().real.copy()
        assert_report_holds(stored, laplacian(3, 4), X)
        assert_allclose(X, scipy.io.mmread(tmp_path / "X-1.mtx"), rtol=1e-7)


def test_random_columns_are_uniform_and_independent_of_the_layout():
    B = random_rhs(20_000, 3, seed=7)
    assert_array_equal(uniform((123, 456), 2, 7), B[123:456, 2])
    fill_uniform(part := np.empty((333, 500)), (123, 456), 7)
    assert_array_equal(part, random_rhs(456, 500, seed=7)[123:])
    assert_allclose([B.mean(axis=0), B.var(axis=0)], [[1 / 2] * 3, [1 / 12] * 3], rtol=0.02)
    assert_allclose(np.corrcoef(np.c_[B, random_rhs(20_000, 1)].T), np.eye(4), atol=0.03)


@pytest.mark.slow
def test_64_ranks_give_the_answer_of_one(tmp_path):
    """Both commands share a job, as starting 64 interpreters takes far longer than they do."""
    sources = {
        "bcsstk01": [str(data("matrices/bcsstk01.mtx"))],
        "poisson": ["poisson2d:30x30", "--rtol=1e-6"],
    }
    flags = "--rhs random:5 --seed 3 --pc jacobi --out {0}.npy --report {0}.json"
    commands = [["solve", *source, *flags.format(name).split()] for name, source in sources.items()]
    (tmp_path / "both.py").write_text(
        f"from distbcg.cli.main import main\nraise SystemExit(max(map(main, {commands})))"
    )
    for ranks in (1, 64):
        done = run("both.py", ranks=ranks, cwd=tmp_path, timeout=280)
        assert done.returncode == 0, done.stderr
        for name in sources:
            report = read_report(tmp_path / f"{name}.json")
            assert (report["ranks"], report["converged"]) == (ranks, True)
            assert_report_holds(report, matrix(name), np.load(tmp_path / f"{name}.npy"))


BAD = [
    ("missing.mtx", "missing.mtx"),
    ("wide.mtx", "square"),
    ("A.mtx --rhs wide.mtx", "wide.mtx"),
    ("A.mtx --rhs random:2 --x0 b.npy", "b.npy: the guess has 1 columns"),
    ("triangle.mtx", "--mirror"),
    ("skewed.mtx", "skewed.mtx: A is not symmetric"),
    ("poisson2d:3", "NXxNY"),
    ("A.mtx --rhs random:0", "random:M"),
    ("A.mtx --rhs random:99999999999999", "GiB"),
    ("A.mtx --rtoll 1e-3", "--rtoll"),
    ("A.mtx --rt 1e-3", "--rt"),
    ("A.mtx -rtol 1e-3", "-rtol is mistyped, or nothing in this run reads it: did you mean '--rtol'?"),
    ("A.mtx --rtol tight", "--rtol must be"),
    ("A.mtx --mu=-1", "mu must be"),
    ("A.mtx --pc nothing", "nothing"),
    ("A.mtx --mu certify --pc sor", "cannot certify"),
    ("A.mtx --report nowhere/run.json", "no folder"),
    ("A.mtx --report A.mtx", "would overwrite MATRIX"),
    ("A.mtx --plot run.doc", ".png"),
    ("A.mtx -bcg_max_it 1.5", "-bcg_max_it must be"),
    ("A.mtx -bcg_kernal numpy", "did you mean '-bcg_kernel'?"),
]


@pytest.mark.parametrize(
    ("words", "cause", "ranks"), [(*case, 3 if i % 3 == 0 else 1) for i, case in enumerate(BAD)]
)
@pytest.mark.slow
def test_bad_input_gives_one_line_and_status_2_and_loses_nothing(words, cause, ranks, tmp_path):
    A = laplacian(3, 4)
    skewed = A.tolil()
    skewed[0, 1] = -2
    for name, content in {"A": A, "wide": A[:5], "triangle": scipy.sparse.tril(A), "skewed": skewed}.items():
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", content, symmetry="general")
    np.save(tmp_path / "b.npy", np.ones(12))
    (tmp_path / "X.mtx").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cli("solve", words, "--out X.mtx", ranks=ranks, cwd=tmp_path)
    (line,) = (line for line in done.stderr.splitlines() if ranks == 1 or "distbcg" in line)
    assert (done.returncode, done.stdout) == (2, "") and cause in line and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_not_converged_is_status_1_with_advice_and_a_strict_report(tmp_path):
    done = cli(
        "solve",
        data("formats/nonspd/tumorAntiAngiogenesis_2.mtx"),
        "--report run.json --plot run.svg -ksp_view :ksp.txt -ksp_converged_reason ascii:ksp.txt",
        cwd=tmp_path,
    )
    report = read_report(tmp_path / "run.json")
    assert done.returncode == 1 and "MINRES" in done.stdout
    assert (report["reason"], report["upper"]) == ("indefinite_matrix", [None])
    view = (tmp_path / "ksp.txt").read_text()
    assert "did not converge due to DIVERGED_INDEFINITE_MAT" in view and "type: none" in view


def test_petsc_options_pass_through(tmp_path):
    flags = "-pc_type gamg -pc_gamg_threshold -1 -ksp_rtol 1e-3 -ksp_monitor -bcg_kernel numpy -log_view"
    flags += " -ksp_view -ksp_converged_reason"
    done = cli("solve poisson2d:20x20 --report run.json", flags, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report = read_report(tmp_path / "run.json")
    assert [report["options"][key] for key in ("pc", "rtol", "kernel")] == ["gamg", 1e-3, "numpy"]
    assert done.stdout.count("iteration ") == report["iterations"] + 1 and "BCGProduct" in done.stdout
    assert "an estimate" in done.stdout and report["mu_source"] == "estimate"
    said = f"Linear solve converged due to CONVERGED_RTOL iterations {report['iterations']}\n"
    assert [done.stdout.count(text) for text in (said, "type: distbcg", "type: gamg")] == [1, 1, 1]


def test_progress_claims_no_upper_bound_before_mu_has_settled(tmp_path):
    done = cli("solve poisson2d:20x20 --risk 0.01 --seed 4 --report run.json -ksp_monitor", cwd=tmp_path)
    claims = ["error <=" in line for line in done.stdout.splitlines() if "  iteration " in line]
    assert not any(claims[:10]) and claims[-2] and claims == sorted(claims)
    report = read_report(tmp_path / "run.json")
    assert (report["risk"], report["options"]["risk"], report["options"]["seed"]) == (0.01, 0.01, 4)
    assert "too small is 0.01" in done.stdout


def test_a_files_own_right_hand_sides_and_convert(tmp_path):
    A, b = data("formats/mm/ginkgo_A.mtx"), data("formats/mm/ginkgo_b.mtx")
    assert cli("convert", A, "system.petsc --rhs", b, cwd=tmp_path).returncode == 0
    assert cli("solve system.petsc --out x.npy", ranks=2, cwd=tmp_path).returncode == 0
    assert_allclose(scipy.io.mmread(A) @ np.load(tmp_path / "x.npy"), scipy.io.mmread(b), atol=1e-6)


def test_the_table_stays_short_for_500_columns():
    lines = cli("solve poisson2d:12x12 --rhs random:500").stdout.splitlines()
    assert len(lines) < 35 and max(map(len, lines)) < 100 and any("500 converged" in line for line in lines)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_bar(ranks):
    ours, theirs = pty.openpty()
    done = finish(start("-m distbcg solve poisson2d:20x20", ranks=ranks, stdout=theirs, stderr=theirs))
    os.close(theirs)
    screen = os.read(ours, 1 << 16).decode()
    os.close(ours)
    assert done.returncode == 0 and "%|" in screen and " s   0%" not in screen


def test_a_closed_pipe_does_not_cost_the_solution(tmp_path):
    process = start("-m distbcg solve poisson2d:20x20 --out X.npy", cwd=tmp_path, stderr=subprocess.DEVNULL)
    process.stdout.close()
    assert process.wait(60) == 0 and (tmp_path / "X.npy").exists()


@pytest.mark.parametrize(
    "words",
    ["--help", "--version", "solve --help", "bilinear -h", "bench -h", "scaling --help", "convert -h"],
)
def test_help_loads_no_library(words):
    done = run("-X importtime -m distbcg", words)
    assert done.returncode == 0 and ("example" in done.stdout or distbcg.__version__ in done.stdout)
    assert not any(name in done.stderr for name in ("numpy", "mpi4py", "petsc4py"))


def test_info_and_help_speak_once():
    text = cli("info", ranks=2).stdout
    assert [text.count(word) for word in ("PETSc", "mpi4py", "kernel")] == [1, 1, 1] and "threads" in text
    assert cli("--version", ranks=2).stdout == f"distbcg {distbcg.__version__}\n"
