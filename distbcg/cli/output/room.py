"""Whether the outputs will fit, known before the solve is paid for."""

from __future__ import annotations

import os
import resource
import shutil
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..._base.runtime import PETSc

# The low end of what 16 digits take, so that a run that would fit is not refused.
_TEXT_BYTES, _COMPRESSED_BYTES = 17, 7
_REPORT_BYTES_PER_COLUMN = 60


def block_bytes(path: str, rows: int, columns: int, spooled: bool = False) -> int:
    """A spool shrinks as the file grows, so the larger of the two counts."""
    suffix, binary = Path(path).suffix.lower(), np.dtype(PETSc.ScalarType).itemsize
    per_entry = _TEXT_BYTES if suffix in (".mtx", ".csv", ".txt", ".tsv") else binary
    return rows * columns * max(_COMPRESSED_BYTES if suffix == ".gz" else per_entry, binary * spooled)


def report_bytes(columns: int = 0) -> int:
    return 1000 + _REPORT_BYTES_PER_COLUMN * columns


def check(sizes: Mapping[str, int | tuple[int, ...]]) -> None:
    """Not collective. Further sizes of a path are those of temporary files beside it.

    An earlier file frees nothing: it stays until the new one is whole.
    """
    taken: Counter[int] = Counter()
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    for path, given in sizes.items():
        files = given if isinstance(given, tuple) else (given,)
        target = Path(os.path.realpath(path))
        if os.path.exists(path) and not target.is_file():  # a pipe or a device
            continue
        if 0 <= limit < (size := max(files)):
            raise ValueError(
                f"{path}: no space for about {_size(size)}: ulimit -f allows a file {_size(limit)}"
            )
        disk, device = shutil.disk_usage(target.parent), target.parent.stat().st_dev
        taken[device] += sum(files)
        if disk.total and taken[device] > disk.free:  # some file systems report no sizes
            raise ValueError(
                f"{path}: no space: the outputs need about {_size(taken[device])}, and {target.parent} has "
                f"{_size(disk.free)} free. Make room, or write to another disk"
            )


def _size(count: int) -> str:
    power = min((len(str(count)) - 1) // 3, 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
