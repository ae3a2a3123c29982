"""What the process is given: BLAS threads, address space, and libraries that may not fit together."""

import mmap
import re
import resource

import pytest
from support import ROOT, cli
from threadpoolctl import threadpool_info, threadpool_limits

import distbcg
from distbcg._base import blas, memory


@pytest.mark.parametrize(
    ("name", "value", "count"),
    [("MKL", "2", 1), ("BLIS", "2", 1), ("OMP", "0", 1), ("OPENBLAS", "2", 2), ("OMP", "2,1", 2)],
)
def test_only_a_librarys_own_variable_lifts_its_limit(name, value, count, monkeypatch):
    def counts():
        pools = threadpool_info()
        return {p["num_threads"] for p in pools if p["internal_api"] == "openblas" and is_threaded(p)}

    def is_threaded(pool):
        return pool["threading_layer"] == "pthreads"

    for other in ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS"):
        monkeypatch.delenv(f"{other}_NUM_THREADS", raising=False)
    monkeypatch.setenv(f"{name}_NUM_THREADS", value)
    blas._blas()  # loads the libraries
    if not counts():
        pytest.skip("no threaded OpenBLAS")
    with threadpool_limits(2):
        with blas.single_threaded_blas():
            assert counts() == {count}
        assert counts() == {2}


def test_the_memory_limit_is_what_ulimit_v_leaves():
    kind = resource.RLIMIT_AS
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (memory.process_bytes("VmSize") + 2**28, before[1]))
    try:
        left = memory.memory()
        # Not arrays, which may reuse what earlier tests have freed.
        mmap.mmap(-1, left - 2**24).close()
        with pytest.raises(OSError, match="memory"):
            mmap.mmap(-1, left + 2**27)
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize(
    ("error", "fix"),
    [
        ("ValueError('numpy.dtype size changed, may indicate binary incompatibility')", 'pip install "numpy'),
        ("ModuleNotFoundError('none', name='petsc4py')", "--system-site-packages"),
    ],
)
def test_a_petsc4py_that_cannot_load_gives_one_line_with_the_fix(error, fix, tmp_path):
    (tmp_path / "petsc4py.py").write_text(f"def init(words):\n    raise {error}\n")
    done = cli("info", cwd=tmp_path)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and fix in line


def test_conda_gets_what_pip_does():
    project = (ROOT / "pyproject.toml").read_text()
    needed = re.findall(
        r'"([a-z0-9]+)>=', project[project.index("dependencies = [") : project.index("classifiers")]
    )
    for name in ("environment.yml", "conda/recipe.yaml"):
        assert len(needed) == 6 and set(needed) <= set(re.findall(r"- (\w+)", (ROOT / name).read_text()))
    assert f'version: "{distbcg.__version__}"' in (ROOT / "conda/recipe.yaml").read_text()
