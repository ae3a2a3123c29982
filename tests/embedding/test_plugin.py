"""Building the plug-in, and finding it again."""

import os
from pathlib import Path

import pytest
from support import ENVIRONMENT, cli, finish, start

from distbcg.embedding import libraries, plugin


def test_jobs_that_start_at_once_share_one_library(tmp_path):
    environment = {**ENVIRONMENT, "DISTBCG_CACHE": str(tmp_path)}
    jobs = [start("-m distbcg petsc-options", env=environment) for _ in range(4)]
    (printed,) = {(done.returncode, done.stdout, done.stderr) for done in map(finish, jobs)}
    (library,) = (path for path in tmp_path.rglob("*") if path.parent != tmp_path)
    assert printed == (0, f"-dll_append {library}\n", "")
    assert cli("petsc-options", env={**environment, "PATH": "", "MPICC": "false"}).stdout == printed[1]


def test_a_home_that_cannot_be_written_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    environment = {**ENVIRONMENT, "XDG_CACHE_HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    environment.pop("DISTBCG_CACHE", None)
    before = sorted(plugin.SOURCES.iterdir())
    library = Path(cli("petsc-options", env=environment).stdout.split()[1])
    assert library.is_file() and library.parents[1] == tmp_path / f"distbcg-{os.getuid()}"
    assert sorted(plugin.SOURCES.iterdir()) == before


@pytest.mark.parametrize("name", ["file/below", "with space"])
def test_a_cache_that_cannot_serve_is_an_error(tmp_path, name):
    (tmp_path / "file").touch()
    done = cli("petsc-options", env={**ENVIRONMENT, "DISTBCG_CACHE": str(tmp_path / name)})
    assert (done.returncode, done.stdout) == (2, "") and "set DISTBCG_CACHE" in done.stderr


@pytest.mark.parametrize(
    ("patched", "message"),
    [
        (("shutil.which", lambda *_, **__: None), "there is no C compiler"),
        (("shutil.which", lambda *_, **__: "/bin/false"), "fails with: exit status 1"),
        (("petsc4py.get_config", lambda: {"PETSC_DIR": "/nowhere"}), "no /nowhere/include/petsc/private"),
        (("distbcg.embedding.plugin.python_library", lambda: None), "no shared libpython"),
    ],
)
def test_what_is_missing_is_named(tmp_path, monkeypatch, patched, message):
    monkeypatch.setenv("DISTBCG_CACHE", str(tmp_path))
    monkeypatch.setattr(*patched)
    with pytest.raises(ValueError, match=f"{message}.*Without the plug-in, use -python"):
        plugin.library(for_programs=True)
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_a_linker_script_is_not_taken_for_the_library(tmp_path, monkeypatch):
    for name in ("include/petsc/private/kspimpl.h", "include/petscconf.h", "lib/libpetsc.a"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(b"\0")
    (tmp_path / "lib/libpetsc.so").write_text("INPUT(libpetsc.so.3.26)\n")
    (tmp_path / "lib/libpetsc.so.3.26").symlink_to(real := libraries.find_petsc().library)
    monkeypatch.setattr("petsc4py.get_config", lambda: {"PETSC_DIR": str(tmp_path)})
    assert libraries.find_petsc().library == real


def test_the_flag_for_the_header():
    (flag,) = cli("petsc-options --cflags").stdout.split()
    assert {"distbcg.h", "distbcg.F90"} < set(os.listdir(flag.removeprefix("-I")))
