"""The C kernels; everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

SOURCE = "distbcg/blocks/kernels/c"

setup(
    ext_modules=[
        Extension(
            "distbcg.blocks.kernels._native",
            sources=sorted(glob(f"{SOURCE}/*.c")),
            depends=sorted(glob(f"{SOURCE}/*.h")),
            libraries=["m"],
            # No -march: each function names its instruction set, and the choice is made at run time.
            extra_compile_args=["-O2", "-std=gnu11", "-ffp-contract=fast", "-fvisibility=hidden", "-g0"],
        )
    ]
)
