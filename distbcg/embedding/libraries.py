"""Shared libraries that are compiled against petsc4py's PETSc at first use, and cached. Starts no MPI."""

from __future__ import annotations

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .._base.runtime import explaining_imports
from .._base.version import __version__

# $(...) splits at spaces and expands patterns, and PETSc splits at commas and colons.
_USABLE_PATH = r"[^\s,:*?\[$]+"


class Petsc(NamedTuple):
    """The build that petsc4py uses."""

    library: Path
    includes: list[str]
    #: The entries of its file `petscvariables`.
    variables: dict[str, str]


def find_petsc() -> Petsc:
    with explaining_imports():
        import petsc4py
    configuration = petsc4py.get_config()
    home = Path(configuration["PETSC_DIR"])
    built = home / configuration.get("PETSC_ARCH", "")
    for needed in (home / "include/petsc/private/kspimpl.h", built / "include/petscconf.h"):
        if not needed.exists():
            raise ValueError(f"there is no {needed}; install PETSc's headers (on Debian, libpetsc*-dev)")
    variables: dict[str, str] = {}
    with suppress(OSError):
        text = (built / "lib/petsc/conf/petscvariables").read_text(errors="replace")
        variables.update(re.findall(r"^(\w+) *= *(.*)$", text, re.MULTILINE))
    name = "".join(re.findall(r"-l(petsc\w*)", variables.get("PETSC_LIB_BASIC", ""))[:1]) or "petsc"
    libraries = [path for path in sorted((built / "lib").glob(f"lib{name}.*")) if _can_be_loaded(path)]
    if not libraries:
        raise ValueError(
            f"{built / 'lib'} has no shared lib{name}; configure PETSc with --with-shared-libraries"
        )
    includes = [
        f"-I{home / 'include'}",
        f"-I{built / 'include'}",
        *variables.get("PETSC_CC_INCLUDES", "").split(),
    ]
    return Petsc(libraries[0].resolve(), list(dict.fromkeys(includes)), variables)


def _can_be_loaded(path: Path) -> bool:
    """A wheel holds no symbolic links, so PyPI's libpetsc.so is a linker script, which is text."""
    if path.suffix == ".a" or not path.is_file():
        return False
    with path.open("rb") as file:
        return b"\0" in file.read(64)


def built(petsc: Petsc, source: Path, name: str, paths: str = "") -> Path:
    """It is compiled unless a cache has it. The source may include `paths` as "paths.h"."""
    linked = petsc.library.stat()
    facts = paths, source.read_text(), petsc.includes, linked.st_size, linked.st_mtime_ns
    folder = f"{source.stem}-{__version__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}"
    targets = [cache / folder / name for cache in _caches() if re.fullmatch(_USABLE_PATH, str(cache))]
    for target in filter(os.path.isfile, targets):
        return target
    for target in targets:
        with suppress(OSError):
            _build(petsc, source, paths, target)
            return target
    raise ValueError(
        "no cache can be written; set DISTBCG_CACHE to a folder without spaces, commas or colons"
    )


def _caches() -> list[Path]:
    """A temporary folder is the last resort, since other nodes may not see it."""
    if chosen := os.environ.get("DISTBCG_CACHE"):
        return [Path(chosen).absolute()]
    caches = [Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "distbcg").absolute()]
    with suppress(OSError):
        (private := Path(tempfile.gettempdir(), f"distbcg-{os.getuid()}")).mkdir(0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:  # or others could plant a library
            caches.append(private)
    return caches


def _build(petsc: Petsc, source: Path, paths: str, target: Path) -> None:
    """Many jobs may do this at once. Each compiles by itself, and the first to finish names the file."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        Path(folder, "paths.h").write_text(paths)
        flags = ["-shared", "-fPIC", "-O1", f"-I{folder}", *petsc.includes, str(source)]
        linked = [str(petsc.library), f"-Wl,-rpath,{petsc.library.parent}", "-ldl"]
        _compile(petsc, [*flags, "-o", output := f"{folder}/{target.name}", *linked])
        try:
            os.link(output, target)  # a library that another job has loaded must not be replaced
        except FileExistsError:
            pass
        except OSError:
            os.replace(output, target)


def _compile(petsc: Petsc, words: list[str]) -> None:
    search = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)])
    names = [os.environ.get("MPICC"), petsc.variables.get("CC"), "mpicc", "cc"]
    compilers = [shlex.split(name) for name in dict.fromkeys(names) if name]
    complaints = []
    for name, *options in compilers:
        if program := shutil.which(name, path=search):
            environment = {**os.environ, "PATH": search}
            done = subprocess.run(
                [program, *options, *words], capture_output=True, text=True, env=environment
            )
            if done.returncode == 0:
                return
            lines = done.stderr.splitlines() or [f"exit status {done.returncode}"]
            complaints.append(
                f"{name} fails with: {next((line for line in lines if 'rror' in line), lines[0])}"
            )
    tried = ", ".join(name for name, *_ in compilers)
    raise ValueError(complaints[0] if complaints else f"there is no C compiler on PATH ({tried}); set MPICC")
