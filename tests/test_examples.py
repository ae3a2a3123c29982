"""Every example runs, and prints what it promises."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import petsc4py
import pytest
from support import ENVIRONMENT, ROOT, data, finish, launcher, run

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


def test_matrix_free():
    assert re.match(r"converged in \d+ iterations; certified: True", output("matrix_free.py"))


@pytest.mark.skipif(importlib.util.find_spec("dolfinx") is None, reason="needs DOLFINx")
def test_fenicsx():
    errors = numbers(r"<= (\S+), total error (\S+)", output("fenicsx_poisson.py"))
    assert len(errors) == 4 and all(solver < total < 0.1 for solver, total in errors)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_c_program(tmp_path, ranks):
    configuration = petsc4py.get_config()
    home = Path(configuration["PETSC_DIR"])
    built = home / configuration.get("PETSC_ARCH", "")
    if not (shutil.which("mpicc") and (home / "include" / "petscksp.h").exists()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs mpicc and PETSc's headers")
    library = min((built / "lib").glob("libpetsc*.so*"))
    flags = [f"-I{home}/include", f"-I{built}/include", library, f"-Wl,-rpath,{library.parent}"]
    subprocess.run(
        ["mpicc", EXAMPLES / "c_program.c", "-o", tmp_path / "host", *flags], check=True, env=ENVIRONMENT
    )
    options = [
        "-ksp_type",
        "python",
        "-ksp_python_type",
        "distbcg.KSP",
        "-pc_type",
        "jacobi",
        "-ksp_rtol",
        "1e-10",
        "-ksp_view",
    ]
    command = [*launcher(ranks), tmp_path / "host", "-python", *options]
    activated = {
        **ENVIRONMENT,
        "PETSC_DIR": str(home),
        "PATH": f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}",
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    done = finish(subprocess.Popen(command, env=activated, cwd=tmp_path, start_new_session=True, **pipes))
    assert done.returncode == 0, done.stderr
    assert "distbcg: converged" in done.stdout and numbers(r"entry: (\S+)", done.stdout)[0] < 1e-8


def test_the_papers_experiments(tmp_path):
    text = output("paper_experiments.py", data("matrices"), "--out", tmp_path, ranks=1)
    assert len(list(tmp_path.glob("*.png"))) == 4
    ((block, single),) = numbers(r"(\d+) block iterations against (\d+)", text)
    assert block == pytest.approx(15, abs=1) and single == pytest.approx(160, rel=0.15)


def test_the_papers_experiments_without_files(tmp_path):
    text = output("paper_experiments.py", tmp_path, "--out", tmp_path, ranks=1)
    assert text.count("download https://") == 3 and (tmp_path / "poisson.png").exists()
