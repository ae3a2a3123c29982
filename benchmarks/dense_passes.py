"""The three dense passes of an iteration, for each kernel, against the roofline of this core.

Usage: python benchmarks/dense_passes.py [ROWS]

The roofline of a pass is the larger of its bytes over the memory bandwidth and its flops over the dgemm
rate. Both rates are measured between the passes, and every figure is a median.

NumPy's BLAS uses the widest vectors of this processor. To compare a narrower kernel with the NumPy of a
processor that would get it, set OPENBLAS_CORETYPE: Haswell for avx2, and Sandybridge or Nehalem for portable.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy
from threadpoolctl import threadpool_info, threadpool_limits

from distbcg._base.memory import aligned_empty
from distbcg.blocks import kernels
from distbcg.blocks.block import padded_rows

ROUNDS = 15
GEMM_ORDER = 600


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def measure(n: int, m: int) -> None:
    rng = np.random.default_rng(0)
    flat = [aligned_empty(padded_rows(n) * m, np.float64) for _ in range(4)]
    for array in flat:
        array[:] = rng.standard_normal(len(array))
    X, Q, S, T = (array.reshape(m, -1).T[:n] for array in flat)
    d, G, norms = rng.uniform(1, 2, n), np.empty((m, m)), np.empty(m)
    small = 1e-3 * rng.standard_normal((m, m))
    upper, square = np.eye(m) + np.triu(small), rng.standard_normal((GEMM_ORDER, GEMM_ORDER))
    names = kernels.available(np.float64)
    samples: dict[str, list[list[float]]] = {name: [] for name in [*names, "machine"]}
    for _ in range(ROUNDS):
        for name in names:
            k = kernels.select(np.float64, name)
            passes = [
                lambda k=k: k.gram(S, T, G),
                lambda k=k: k.update_gram(Q, T, small, d, upper, G, norms),
                lambda k=k: k.advance(X, small, Q, S, None, d, upper, upper / 2),
            ]
            samples[name].append([seconds(action) for action in passes])
        # On the same arrays, so that the caches help the stream as much as they help the passes.
        stream = seconds(lambda: (daxpy(flat[2], flat[0], a=1e-9), daxpy(flat[3], flat[1], a=1e-9)))
        samples["machine"].append([stream, seconds(lambda: square @ square)])
    stream, gemm = np.median(samples.pop("machine"), axis=0)
    bandwidth, rate = 6 * flat[0].nbytes / stream, 2 * GEMM_ORDER**3 / gemm
    # Per block entry. Symmetric and triangular products count half.
    traffic, flops = 8 * np.array([2, 3, 6]), m * np.array([1, 4, 4])
    roofline = np.maximum(traffic / bandwidth, flops / rate).sum() * 1e9
    print(
        f"m = {m}: {bandwidth / 1e9:.1f} GB/s, {rate / 1e9:.1f} Gflop/s, roofline {roofline:.2f} ns per entry"
    )
    times = {name: np.median(rows, axis=0) * 1e9 / (n * m) for name, rows in samples.items()}
    for name, each in times.items():
        print(
            f"  {name:9}{' + '.join(f'{t:5.2f}' for t in each)} = {each.sum():5.2f} ns"
            f"{roofline / each.sum():6.0%} of the roofline{times['numpy'].sum() / each.sum():6.1f}x NumPy"
        )


if __name__ == "__main__":
    for blas in threadpool_info():
        print(
            f"{blas['internal_api']} {blas['version']}, kernels for {blas.get('architecture', 'this core')}"
        )
    with threadpool_limits(1):
        for width in (8, 16, 32):
            measure(int(sys.argv[1]) if len(sys.argv) > 1 else 250_000, width)
