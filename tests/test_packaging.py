"""The main job from an installed package, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support import ENVIRONMENT, ROOT, launcher, run

pytestmark = pytest.mark.slow


def succeed(*words, **options):
    done = run(*words, timeout=110, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def distributions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info")
    )
    succeed("-m build --outdir", folder, folder / "source")
    return folder


@pytest.mark.parametrize("source", ["*.whl", "*.tar.gz", "git"])
def test_the_installed_package_solves_on_compiled_kernels(source, request, tmp_path):
    if source != "git":
        (package,) = request.getfixturevalue("distributions").glob(source)
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    succeed("-m pip install --no-deps --no-cache-dir --target", site, package)
    outside = {"cwd": tmp_path, "env": {**ENVIRONMENT, "PYTHONPATH": str(site)}}
    assert succeed(
        "-c 'import distbcg._base._small, distbcg.blocks.kernels._native as n; print(n.__file__)'", **outside
    ).startswith(str(site))
    assert (site / "distbcg" / "py.typed").exists()
    words = [site / "bin" / "distbcg", "solve", "poisson2d:20x20", "--rhs=random:5", "--report=run.json"]
    subprocess.run([*launcher(2), *words, "--out=X.mtx"], check=True, timeout=90, **outside)
    usage = subprocess.run([words[0], "--help"], capture_output=True, text=True, timeout=90, **outside).stdout
    assert usage.startswith("usage: distbcg") and "python -m" not in usage
    assert json.loads((tmp_path / "run.json").read_text())["statistics"]["kernel"] != "numpy"
    outside["env"]["DISTBCG_CACHE"] = str(tmp_path / "cache")
    library, flag = (succeed(f"-m distbcg petsc-options {more}", **outside) for more in ("", "--cflags"))
    assert library.startswith(f"-dll_append {tmp_path}") and flag.startswith(f"-I{site}")
    assert (site / "distbcg/embedding/c/distbcg.F90").exists()
    assert (site / "distbcg/studies/c/traffic.c").exists()


def test_one_wheel_serves_every_python(distributions):
    (wheel,) = distributions.glob("*.whl")
    assert "-cp311-abi3-" in wheel.name or sys.version_info < (3, 11)


def test_without_a_compiler_it_solves_on_the_numpy_kernels(distributions, tmp_path):
    (package,), site = distributions.glob("*.tar.gz"), tmp_path / "site"
    lacking = {**ENVIRONMENT, "CC": "no-such-compiler"}
    succeed("-m pip install --no-deps --no-cache-dir --target", site, package, env=lacking)
    assert not list(site.rglob("*.so"))
    # Without `site`, an editable install would lend its extensions.
    path = os.pathsep.join([str(site), *(folder for folder in sys.path if "-packages" in folder)])
    outside = {"cwd": tmp_path, "env": {**ENVIRONMENT, "PYTHONPATH": path}}
    for pc in ("auto", "amg"):
        done = run(
            f"-S -m distbcg solve poisson3d:12x12x12 --rhs random:3 --pc {pc} --report r.json",
            ranks=2,
            **outside,
        )
        assert done.returncode == 0 and done.stderr.count("without a C compiler") == 1, done.stderr
        assert json.loads((tmp_path / "r.json").read_text())["statistics"]["kernel"] == "numpy"
