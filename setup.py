"""The C extensions; everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup


def extension(name: str, folder: str, *flags: str) -> Extension:
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted({*glob(f"{folder}/*.h"), "distbcg/_base/c/array.h"}),
        libraries=["m"],
        # No -march: each function names its instruction set, and the choice is made at run time.
        extra_compile_args=["-O2", "-std=gnu11", *flags, "-fvisibility=hidden", "-g0"],
    )


setup(
    ext_modules=[
        extension("distbcg.blocks.kernels._native", "distbcg/blocks/kernels/c", "-ffp-contract=fast"),
        # Ranks branch on what this one computes, so it must round alike on every processor.
        extension("distbcg._base._small", "distbcg/_base/c", "-ffp-contract=off", "-fno-math-errno"),
    ]
)
