"""Every example runs, and prints what it promises."""

import importlib.util
import re
import sys
from pathlib import Path

import petsc4py
import programs
import pytest
from support import ENVIRONMENT, ROOT, data, run

EXAMPLES = ROOT / "examples"


def output(name, *words, ranks=2):
    done = run(EXAMPLES / name, *words, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(pattern, text):
    found = re.findall(pattern, text)
    assert found, text
    return [tuple(map(float, each)) if isinstance(each, tuple) else float(each) for each in found]


def test_load_cases():
    brackets = numbers(r"compliance in \[(\S+), (\S+)\]", output("load_cases.py"))
    assert len(brackets) == 5 and all(low <= high <= low * (1 + 1e-10) for low, high in brackets)
    # A bar under tension: F²L/(EA).
    assert brackets[3][0] == pytest.approx(30**2 * 30 / 20, rel=0.05)


def test_dmda_sources():
    text = output("dmda_sources.py", "-ksp_rtol 1e-7")
    ((lower, upper),) = numbers(r"error in \[(\S+), (\S+)\]", text)
    assert text.startswith("converged") and lower <= upper < 1e-7


def test_time_stepping():
    text = output("time_stepping.py")
    assert text.count("converged") == 10 and numbers(r"decay: (\S+)", text)[0] < 1e-8


def test_topology_optimisation():
    steps = numbers(r"compliance +(\S+) \+ \S+: converged in (\d+)", output("topology_optimisation.py"))
    compliances, iterations = zip(*steps, strict=True)
    assert len(steps) == 12 and sorted(compliances)[::-1] == list(compliances) and max(iterations) < 30


def test_matrix_free():
    assert re.match(r"converged in \d+ iterations; certified: True", output("matrix_free.py"))


@pytest.mark.skipif(importlib.util.find_spec("dolfinx") is None, reason="needs DOLFINx")
def test_fenicsx():
    errors = numbers(r"<= (\S+), total error (\S+)", output("fenicsx_poisson.py"))
    assert len(errors) == 4 and all(solver < total < 0.1 for solver, total in errors)


@pytest.mark.parametrize(
    ("ranks", "how"), [(2, "-python -ksp_type python -ksp_python_type distbcg.KSP"), (1, "-ksp_type distbcg")]
)
def test_the_c_program(tmp_path, ranks, how):
    program = programs.build(EXAMPLES / "c_program.c", tmp_path)
    activated = {
        "PETSC_DIR": petsc4py.get_config()["PETSC_DIR"],
        "PATH": f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}",
    }
    text = programs.output(program, f"{how} -pc_type jacobi -ksp_rtol 1e-10 -ksp_view", ranks, **activated)
    assert "distbcg: converged" in text and numbers(r"entry: (\S+)", text)[0] < 1e-8


@pytest.mark.parametrize(("suffix", "pc", "columns"), [("c", "distbcg", 4), ("F90", "jacobi", 1)])
def test_error_bounds_in_c_and_fortran(tmp_path, suffix, pc, columns):
    program = programs.build(EXAMPLES / f"error_bounds.{suffix}", tmp_path)
    pattern = r"(\S+) <= true error (\S+) <= (\S+), risk (\S+)"
    rows = numbers(pattern, programs.output(program, f"-ksp_type distbcg -pc_type {pc}", 2))
    assert len(rows) == columns
    assert all(
        0 <= lower <= error <= upper < 20 * error and risk == 1e-4 for lower, error, upper, risk in rows
    )
    for lower, _, upper, risk in numbers(pattern, programs.output(program, "-ksp_type cg")):
        assert (lower, risk) == (0, 1) and upper > 1e300


def test_the_papers_experiments(tmp_path):
    text = output("paper_experiments.py", data("matrices"), "--out", tmp_path, ranks=1)
    assert len(list(tmp_path.glob("*.png"))) == 4
    ((block, single),) = numbers(r"(\d+) block iterations against (\d+)", text)
    assert block == pytest.approx(15, abs=1) and single == pytest.approx(160, rel=0.15)


def test_the_papers_experiments_without_files(tmp_path):
    text = output("paper_experiments.py", tmp_path, "--out", tmp_path, ranks=1)
    assert text.count("download https://") == 3 and (tmp_path / "poisson.png").exists()
