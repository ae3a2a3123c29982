"""A sparse matrix from `scipy.sparse.save_npz`, or named arrays from `numpy.savez`."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import limits, variables
from ..source import Source
from ..variables import Variable
from . import npy


def read_matrix(source: Source) -> Any:
    with _variables(source) as found:
        return variables.matrix(found, source.name)


def read_block(source: Source, rows: int) -> Any:
    with _variables(source) as found:
        only = next(iter(found)) if len(found) == 1 else None
        return variables.block(found, source.name or only, rows)


def has_rhs(source: Source) -> bool:
    with _variables(source) as found:
        return variables.has_rhs(found)


def candidates(source: Source, rows: int) -> list[str]:
    with _variables(source) as found:
        return variables.candidates(found, rows)


@contextmanager
def _variables(source: Source) -> Iterator[dict[str, Variable]]:
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        headers = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy") and "/." not in member.filename:
                with archive.open(member) as part:
                    headers[member.filename[:-4]] = npy.read_header(part, member.file_size)

        def load(name: str) -> Any:
            limits.check_dense(math.prod(headers[name].shape), 1)
            with archive.open(f"{name}.npy") as part:
                return np.lib.format.read_array(part, allow_pickle=False)

        def load_sparse() -> Any:
            limits.check_sparse(0, math.prod(headers["data"].shape))
            stream.seek(0)
            return sp.load_npz(stream)

        if {"format", "shape", "data"} <= headers.keys():
            yield {"A": Variable(tuple(load("shape").tolist()), True, load_sparse)}
        else:
            numeric = {name: header for name, header in headers.items() if header.dtype.kind in "biufc"}
            yield {
                name: Variable(header.shape, False, partial(load, name)) for name, header in numeric.items()
            }
