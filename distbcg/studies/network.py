"""Latency and bandwidth between ranks. `scaling` runs this under its launcher; it writes JSON to a file."""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path

import numpy as np

from .._base.runtime import MPI

_BYTES = [8, 512, 2048, 8192, 65536, 524288]
# For each size. A slow network gets fewer samples.
_SAMPLES, _SECONDS = 100, 0.25


def measure() -> dict[str, float]:
    """Fit seconds = latency + bytes/bandwidth to exchanges with the rank half the job away."""
    comm = MPI.COMM_WORLD
    ahead, behind = ((comm.rank + step) % comm.size for step in (comm.size // 2, -(comm.size // 2)))
    seconds = []
    for size in _BYTES:
        sent, received = np.zeros(size // 8), np.zeros(size // 8)
        samples: list[float] = []
        while len(samples) < 5 or (len(samples) < _SAMPLES and comm.bcast(sum(samples) < _SECONDS)):
            sent += 1  # a buffer that never changes would stay in the receiver's cache
            comm.Barrier()
            began = time.perf_counter()
            # There and back, so that it does not matter who has left the barrier first.
            comm.Sendrecv(sent, ahead, recvbuf=received, source=behind)
            comm.Sendrecv(received, behind, recvbuf=sent, source=ahead)
            samples.append((time.perf_counter() - began) / 2)
        seconds.append(comm.allreduce(float(np.median(samples)), MPI.MAX))
    # Weighted for relative error, or the long messages alone would decide.
    slope, latency = np.polyfit(_BYTES, seconds, 1, w=1 / np.array(seconds))
    return {"latency_seconds": max(float(latency), 0.0), "bytes_per_second": 1 / max(float(slope), 1e-15)}


if __name__ == "__main__":
    network = measure()
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(network))
