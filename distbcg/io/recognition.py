"""Which module reads a file, judged by its first bytes.

Every format has `has_rhs`, and `candidates` if it names its contents. A serial one has `read_matrix` and
`read_block`, which rank 0 calls for the whole array. A parallel one has `locate_matrix` and `locate_block`,
which rank 0 calls for the headers, and `matrix_rows` and `block_rows`, which every rank calls for its share.
"""

from __future__ import annotations

import re
from dataclasses import replace
from types import ModuleType

from . import text
from .errors import Refusal
from .formats import (
    archive,
    columns,
    harwell_boeing,
    hdf5,
    matlab,
    matrix_market,
    npy,
    npz,
    petsc_ascii,
    petsc_binary,
)
from .source import Source

PARALLEL = {module.__name__: module for module in (npy, petsc_binary)}


def find_matrix(path: str) -> tuple[ModuleType, Source]:
    source = Source.parse(path)
    module = _recognise(source)
    if module is archive:
        source = archive.matrix(source)
        module = _recognise(source)
    return module, source


def find_block(path: str) -> tuple[ModuleType, Source]:
    source = Source.parse(path)
    module = _recognise(source)
    if module is not archive:
        return module, source
    if member := archive.block(source):
        return _recognise(member), member
    module, member = find_matrix(path)
    is_matrix = bool(archive.others(source)) or (module is matrix_market and module.is_operator(member))
    if is_matrix and not module.has_rhs(member):
        raise Refusal("the archive holds no right-hand sides (NAME_b or b); FILE:NAME reads any member")
    return module, member


def has_rhs(path: str) -> bool:
    source = Source(Source.parse(path).path)
    module = _recognise(source)
    if module is archive:
        if archive.has_rhs(source):
            return True
        module, source = find_matrix(path)
    return bool(module.has_rhs(replace(source, name=None)))


def candidates(path: str, rows: int) -> list[str]:
    """The names of what else in a matrix file might be right-hand sides."""
    source = Source.parse(path)
    if _recognise(source) is archive and (members := archive.others(source)):
        return members
    module, source = find_matrix(path)
    return module.candidates(source, rows) if hasattr(module, "candidates") else []


def _recognise(source: Source) -> ModuleType:
    with source.open() as stream:
        head = stream.read(1 << 16)
    if not head:
        raise Refusal("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        return npy
    if petsc_binary.index_type(head) is not None:
        return petsc_binary
    if head[124:128] in (b"\0\1IM", b"\0\2IM", b"\1\0MI", b"\2\0MI"):
        return matlab
    if head.startswith(b"MATLAB ") and len(head) < 128 and b"MAT-file" in head:
        raise EOFError
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return npz if archive.is_npz(source) else _outermost(source)
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        return _outermost(source)
    if hdf5.has_signature(head):
        return hdf5
    start = re.sub(r"\r\n?", "\n", head.decode(text.encoding(head), errors="replace"))
    if any(matrix_market.BANNER.match(line) for line in start.split("\n")):
        return matrix_market
    if harwell_boeing.HEADER.match(start):
        return harwell_boeing
    if petsc_ascii.START.search(start) and "\0" not in start:
        return petsc_ascii
    if start.startswith("version https://git-lfs"):
        raise Refusal("it is a Git LFS pointer, not the data; run 'git lfs pull'")
    if re.match(r"\s*<(!doctype html|html)", start, re.IGNORECASE):
        raise Refusal("it is a web page, not the data; download the file again")
    if start.startswith("# Created by Octave") and "# type: sparse" in start:
        raise Refusal("it is in Octave's text format; write it with 'save -v7'")
    if "\0" not in start and not head.startswith(b"\x80"):
        return columns
    # Version 4 has no signature.
    if source.path.lower().endswith(".mat") and 0 in head[:4]:
        return matlab
    raise Refusal("it is a binary file in no known format, or a damaged one")


def _outermost(source: Source) -> ModuleType:
    if source.member is not None:
        raise Refusal("it holds an archive within an archive; unpack it first")
    return archive
