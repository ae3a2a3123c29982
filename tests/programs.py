"""Compiling and running PETSc programs in C and Fortran."""

import functools
import os
import shlex
import shutil
import subprocess

import pytest
from support import ENVIRONMENT, cli, finish, launcher

from distbcg.embedding import plugin


def need(is_there, what):
    """Skips where something is absent, except in CI."""
    if not is_there:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@functools.cache
def printed(flags=""):
    """The words of `distbcg petsc-options`."""
    done = cli(f"petsc-options {flags}")
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def build(source, folder):
    is_fortran = source.suffix.lower().startswith(".f")
    compiler = ["mpif90", "-ffree-line-length-none"] if is_fortran else ["mpicc"]
    probe = shutil.which(compiler[0]) and subprocess.run([compiler[0], "--version"], capture_output=True)
    need(probe and probe.returncode == 0, compiler[0])
    petsc = plugin.find_petsc()
    has_modules = any(os.path.exists(f"{flag[2:]}/petscksp.mod") for flag in petsc.includes)
    need(has_modules or not is_fortran, "PETSc's Fortran modules")
    flags = [
        *petsc.includes,
        f"-I{plugin.SOURCES}",
        petsc.library,
        f"-Wl,-rpath,{petsc.library.parent}",
        "-lm",
    ]
    done = subprocess.run(
        [*compiler, source, "-o", source.stem, *flags], cwd=folder, env=ENVIRONMENT, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return folder / source.stem


def run(program, words, ranks=1, **variables):
    """With the plug-in, unless the words start Python in PETSc's way."""
    words = shlex.split(words)
    command = [*launcher(ranks), program, *words, *([] if "-python" in words else printed())]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {**ENVIRONMENT, **variables}
    return finish(
        subprocess.Popen(command, env=environment, cwd=program.parent, start_new_session=True, **pipes)
    )


def output(program, words, ranks=1, **variables):
    done = run(program, words, ranks, **variables)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout
