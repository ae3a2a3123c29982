"""Building the shared library that gives PETSc the types "distbcg", and finding it again. Starts no MPI."""

from __future__ import annotations

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .._base.runtime import explaining_imports
from .._base.version import __version__

SOURCES = Path(__file__).resolve().parent / "c"
_NAME = "libdistbcg.so"  # PETSc derives the name of the function that it calls from this
_WITHOUT = "Without the plug-in, use -python -ksp_type python -ksp_python_type distbcg.KSP"
# $(...) splits at spaces and expands patterns, and PETSc splits at commas and colons.
_USABLE_PATH = r"[^\s,:*?\[$]+"
# mpi4py would replace the error handlers of the host's communicators.
_START = """
import signal, sys
sys.path[:] = dict.fromkeys({folders!a} + sys.path)
import mpi4py
mpi4py.rc.errors = "default"
import petsc4py.PETSc, distbcg.ksp
"""


class Petsc(NamedTuple):
    """The build that petsc4py uses."""

    library: Path
    includes: list[str]
    #: The entries of its file `petscvariables`.
    variables: dict[str, str]


def _missing(what: str) -> ValueError:
    return ValueError(f"cannot build the plug-in for PETSc: {what}. {_WITHOUT}")


def find_petsc() -> Petsc:
    with explaining_imports():
        import petsc4py
    configuration = petsc4py.get_config()
    home = Path(configuration["PETSC_DIR"])
    built = home / configuration.get("PETSC_ARCH", "")
    for needed in (home / "include/petsc/private/kspimpl.h", built / "include/petscconf.h"):
        if not needed.exists():
            raise _missing(f"there is no {needed}; install PETSc's headers (on Debian, libpetsc*-dev)")
    variables: dict[str, str] = {}
    with suppress(OSError):
        text = (built / "lib/petsc/conf/petscvariables").read_text(errors="replace")
        variables.update(re.findall(r"^(\w+) *= *(.*)$", text, re.MULTILINE))
    name = "".join(re.findall(r"-l(petsc\w*)", variables.get("PETSC_LIB_BASIC", ""))[:1]) or "petsc"
    libraries = [path for path in sorted((built / "lib").glob(f"lib{name}.*")) if path.suffix != ".a"]
    if not libraries:
        raise _missing(
            f"{built / 'lib'} has no shared lib{name}; configure PETSc with --with-shared-libraries"
        )
    includes = [
        f"-I{home / 'include'}",
        f"-I{built / 'include'}",
        *variables.get("PETSC_CC_INCLUDES", "").split(),
    ]
    return Petsc(libraries[0].resolve(), list(dict.fromkeys(includes)), variables)


def python_library() -> Path | None:
    """The interpreter as a shared library. It may exist even where the program is linked statically."""
    variable, version = sysconfig.get_config_var, sysconfig.get_config_var("LDVERSION")
    names = [
        variable("INSTSONAME"),
        *(f"libpython{version}.{suffix}" for suffix in ("so.1.0", "so", "dylib")),
    ]
    folders = [variable("LIBDIR"), f"{variable('LIBDIR')}/{variable('MULTIARCH')}", f"{sys.base_prefix}/lib"]
    paths = (Path(folder, name) for folder in folders for name in names if folder and name)
    return next((path for path in paths if path.suffix != ".a" and path.is_file()), None)


def library(for_programs: bool) -> Path:
    """It is built unless the cache has it. One `for_programs` has to start Python itself."""
    petsc, python = find_petsc(), python_library()
    if for_programs and python is None:
        raise _missing(f"{sys.executable} has no shared libpython (on Debian, install python3-dev)")
    paths, built = _paths_header(petsc, python), petsc.library.stat()
    facts = paths, (SOURCES / "plugin.c").read_text(), petsc.includes, built.st_size, built.st_mtime_ns
    folder = f"plugin-{__version__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}"
    caches = [cache for cache in _caches() if re.fullmatch(_USABLE_PATH, str(cache))]
    for target in (cache / folder / _NAME for cache in caches):
        if os.path.isfile(target):
            return target
    for target in (cache / folder / _NAME for cache in caches):
        with suppress(OSError):
            _build(petsc, paths, target)
            return target
    raise _missing("no cache can be written; set DISTBCG_CACHE to a folder without spaces, commas or colons")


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


def _paths_header(petsc: Petsc, python: Path | None) -> str:
    """The embedded interpreter is to find the packages that this one finds."""
    started_from = {"", os.getcwd(), os.path.dirname(os.path.abspath((sys.argv or [""])[0]))}
    folders = [os.path.abspath(path) for path in sys.path if path not in started_from]
    folders = list(dict.fromkeys([*folders, str(SOURCES.parents[2])]))
    start = _START.format(folders=folders)
    values = {"PYTHON_PROGRAM": sys.executable, "PYTHON_LIBRARY": python or "", "PYTHON_START": start}
    values["PETSC_LIBRARY"] = petsc.library
    escaped = {
        name: "".join(f"\\{byte:03o}" for byte in os.fsencode(value)) for name, value in values.items()
    }
    return "".join(f'#define {name} "{text}"\n' for name, text in escaped.items())


def _build(petsc: Petsc, paths: str, target: Path) -> None:
    """Many jobs may do this at once. Each compiles by itself, and the first to finish names the file."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        Path(folder, "paths.h").write_text(paths)
        flags = ["-shared", "-fPIC", "-O1", f"-I{folder}", *petsc.includes, str(SOURCES / "plugin.c")]
        linked = [str(petsc.library), f"-Wl,-rpath,{petsc.library.parent}", "-ldl"]
        _compile(petsc, [*flags, "-o", output := f"{folder}/{_NAME}", *linked])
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
    raise _missing(complaints[0] if complaints else f"there is no C compiler on PATH ({tried}); set MPICC")
