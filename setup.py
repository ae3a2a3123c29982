"""The C extensions; everything else is in pyproject.toml."""

import os
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

# The stable ABI has the buffer protocol from 3.11 on, and no free threading.
IS_STABLE = (
    sys.version_info >= (3, 11)
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
    and os.environ.get("DISTBCG_STABLE_ABI") != "0"
)
# These take longest, so they go first.
SLOWEST = ("avx512.c", "avx2.c", "portable.c", "block_product.c", "small.c")


def extension(name: str, folder: str, *flags: str) -> Extension:
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted({*glob(f"{folder}/*.h"), "distbcg/_base/c/array.h"}),
        libraries=["m"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] * IS_STABLE,
        py_limited_api=IS_STABLE,
        # No -march: each function names its instruction set, and the choice is made at run time.
        extra_compile_args=["-O2", "-std=gnu11", *flags, "-fvisibility=hidden", "-g0", "-pipe"],
    )


def say(text: str) -> None:
    """pip hides what a build prints, so a terminal gets it directly."""
    print(text := f"distbcg: {text}", flush=True)
    with suppress(OSError):
        if not sys.stdout.isatty():
            Path("/dev/tty").write_text(f"\n{text}\n")


class BuildKernels(build_ext):
    """On all cores. Without a compiler it builds nothing, but a source that does not compile is an error."""

    def run(self) -> None:
        super().run()
        for each in self.extensions if IS_STABLE and (self.inplace or self.editable_mode) else ():
            # Python would prefer one that an earlier release has left in the checkout.
            Path(each.name.replace(".", "/") + sysconfig.get_config_var("EXT_SUFFIX")).unlink(missing_ok=True)

    def build_extensions(self) -> None:
        if not self._can_compile():
            say("there is no C compiler, or no Python.h: installing the NumPy kernels, which are much slower")
            self.extensions = []
            return
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        say(f"compiling the kernels on {cores} cores, which takes about half a minute on two")
        compile_serially = self.compiler.compile
        with ThreadPoolExecutor(cores) as pool, ThreadPoolExecutor() as extensions:

            def compile_in_parallel(sources: list[str], **options: object) -> list[str]:
                sources = sorted(
                    sources, key=lambda source: (*SLOWEST, name := Path(source).name).index(name)
                )
                return list(pool.map(lambda source: compile_serially([source], **options)[0], sources))

            self.compiler.compile = compile_in_parallel
            list(extensions.map(self.build_extension, self.extensions))

    def _can_compile(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            (source := Path(folder, "probe.c")).write_text("#include <Python.h>\n")
            try:
                self.compiler.compile([str(source)], output_dir=folder)
            except (CCompilerError, ExecError, PlatformError, OSError):
                return False
        return True


setup(
    ext_modules=[
        extension("distbcg.blocks.kernels._native", "distbcg/blocks/kernels/c", "-ffp-contract=fast"),
        # Ranks branch on what this one computes, so it must round alike on every processor.
        extension("distbcg._base._small", "distbcg/_base/c", "-ffp-contract=off", "-fno-math-errno"),
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_STABLE else {},
)
