"""The container of `--state`: a tree in JSON, the arrays that it points to, and a checksum.

docs/state.md has the layout. Rank 0 alone touches the file, and blocks pass through it a tile at a time.
"""

from __future__ import annotations

import json
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base.runtime import Array, Comm, PETSc
from . import funnel, scatter
from .errors import Refusal
from .scatter import step

FORMAT_VERSION = 1
_MAGIC = b"distbcg state\n"
# The magic, the version, and the bytes of the JSON and of the arrays.
_HEAD, _CHECKSUM = struct.Struct(f"<{len(_MAGIC)}sHQQ"), struct.Struct("<I")
_CHUNK = 1 << 22


@dataclass(frozen=True)
class Spread:
    """A block to be written. `rows` is collective, and gives this rank's."""

    width: int
    rows: Callable[[], Array]


def write(path: str, tree: Any, starts: Array, comm: Comm) -> None:
    """Collective. The tree is rank 0's. Its leaves are plain values, arrays, and each `Spread`."""
    leaves: list[Array | Spread] = []
    size = 0

    def describe(leaf: Any) -> Any:
        nonlocal size
        if isinstance(leaf, np.generic):
            return leaf.item()
        if isinstance(leaf, np.ndarray):
            kind, shape, dtype = "array", leaf.shape, leaf.dtype
        else:
            kind, shape, dtype = "block", (int(starts[-1]), leaf.width), np.dtype(PETSc.ScalarType)
        leaves.append(leaf)
        offset, size = size, size + math.prod(shape) * dtype.itemsize
        return {kind: dtype.newbyteorder("<").str, "shape": shape, "offset": offset}

    def parts() -> Iterator[bytes]:
        """Only rank 0's have any content."""
        waiting = [_HEAD.pack(_MAGIC, FORMAT_VERSION, len(text), size), text]
        for leaf in leaves:
            if not isinstance(leaf, Spread):
                waiting.append(_little_endian(leaf))
                continue
            yield b"".join(waiting)
            waiting.clear()
            for _, tile_starts, mine in scatter.row_tiles(leaf.rows(), starts, comm.rank):
                yield _little_endian(scatter.gathered_rows(path, mine, tile_starts, comm))
        yield b"".join(waiting)

    def pieces() -> Iterator[bytes]:
        checksum, is_root = 0, comm.rank == 0
        for part in parts():
            checksum = zlib.crc32(part, checksum)
            yield part if is_root else b""
        yield _CHECKSUM.pack(checksum) if is_root else b""

    text = json.dumps(tree, default=describe).encode()
    funnel.write(path, pieces(), comm)


def _little_endian(array: Array) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


class StateFile:
    """The file at a path, if there is one. It is refused unless it is whole. Methods are collective."""

    def __init__(self, path: str, comm: Comm) -> None:
        self._path, self._comm = path, comm
        self._stream: Any = None
        self._arrays_start, self.version, text = 0, FORMAT_VERSION, None
        try:
            with step(path, comm):
                if comm.rank == 0 and os.path.exists(path):
                    text = self._open()
        except BaseException:
            self.close()
            raise
        self._text, self.version = comm.bcast((text, self.version))

    def _open(self) -> bytes:
        if not os.path.isfile(self._path):
            raise Refusal("a state must be a regular file")
        self._stream = stream = open(self._path, "rb")  # noqa: SIM115
        head = stream.read(_HEAD.size)
        if not head.startswith(_MAGIC):
            raise Refusal("it is not a state of distbcg, and stays as it is: name another file")
        sequel = ": restore it, or remove it to start anew"
        if len(head) < _HEAD.size:
            raise Refusal(f"the state is truncated{sequel}")
        _, self.version, text_size, array_size = _HEAD.unpack(head)
        if self.version > FORMAT_VERSION:
            raise Refusal(
                f"the state has format version {self.version}, and this release reads up to "
                f"{FORMAT_VERSION}: continue with a newer distbcg"
            )
        self._arrays_start, checksum = _HEAD.size + text_size, zlib.crc32(head)
        end = self._arrays_start + array_size
        if os.fstat(stream.fileno()).st_size < end + _CHECKSUM.size:
            raise Refusal(f"the state is truncated{sequel}")
        for position in range(_HEAD.size, end, _CHUNK):
            checksum = zlib.crc32(stream.read(min(_CHUNK, end - position)), checksum)
        if stream.read(_CHECKSUM.size + 1) != _CHECKSUM.pack(checksum):
            raise Refusal(f"the state is damaged, as its checksum shows{sequel}")
        stream.seek(_HEAD.size)
        return bytes(stream.read(text_size))

    def tree(self, starts: Array) -> Any:
        """None if there is no file. Each block is a collective function that fills this rank's rows."""

        def leaf(node: dict[str, Any]) -> Any:
            if "block" in node:
                return partial(self._fill, node, starts)
            if "array" in node:
                return self._comm.bcast(self._read(node["array"], node["shape"], node["offset"]))
            return node

        return None if self._text is None else json.loads(self._text, object_hook=leaf)

    def _fill(self, block: dict[str, Any], starts: Array, out: Array) -> None:
        dtype, width = np.dtype(block["block"]), block["shape"][1]
        for rows, tile_starts, mine in scatter.row_tiles(out, starts, self._comm.rank):
            offset = block["offset"] + rows.start * width * dtype.itemsize
            tile = self._read(dtype, (len(rows), width), offset)
            mine[...] = scatter.dense_rows(self._path, tile, tile_starts, self._comm)

    def _read(self, dtype: Any, shape: Any, offset: int) -> Array | None:
        """On rank 0."""
        array = None
        with step(self._path, self._comm):
            if self._comm.rank == 0:
                self._stream.seek(self._arrays_start + offset)
                stored = np.frombuffer(self._stream.read(math.prod(shape) * np.dtype(dtype).itemsize), dtype)
                array = stored.reshape(shape).astype(stored.dtype.newbyteorder("="))
        return array

    def close(self) -> None:
        """Not collective."""
        if self._stream is not None:
            self._stream.close()
