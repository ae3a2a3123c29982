"""The tutorial's code runs, prints what the page shows, and is right."""

import re
import shlex

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import cg
from support import ROOT, cli, run

PAGE = (ROOT / "docs" / "tutorial.md").read_text()
NUMBER = r"\d[\d.e-]*"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def assert_shown(done, shown, truth):
    """The same words, and values that are the true one within their bounds and their printed digits."""
    assert done.returncode == 0, done.stderr
    assert re.sub(NUMBER, "", done.stdout) == re.sub(NUMBER, "", shown)
    for line in (done.stdout + shown).splitlines():
        value, *bound = re.findall(NUMBER, line)
        assert abs(float(value) - truth) <= 1.5 * sum(map(float, bound)) + 10.0 ** (2 - len(value))


def test_the_tutorial(tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "first.py").write_text("\n".join(blocks("python")))
    done = run("first.py", cwd=tmp_path)
    A, B = (sp.load_npz(tmp_path / f"{name}.npz") for name in "AB")
    x, _ = cg(A, B[:, [0]].toarray(), rtol=1e-14, M=sp.diags(1 / A.diagonal()))
    truth = B.T @ x
    assert_shown(done, blocks("text")[0], truth[12])
    assert (tmp_path / "transfer.png").stat().st_size

    (tmp_path / "survey.py").write_text(blocks("py")[0])
    command, shown = blocks("console")[0].split("\n", 1)
    assert command == "$ mpiexec -n 2 python survey.py"
    assert_shown(run("survey.py", ranks=2, cwd=tmp_path), shown, truth[12])

    done = cli(*shlex.split(blocks("sh")[0])[4:], ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    value, error = (np.loadtxt(tmp_path / f"{name}.csv", delimiter=",") for name in "FE")
    assert (abs(value[:, 0] - truth) <= error[:, 0] + 1e-14).all()
