"""The bytes behind a `path[:name]`: plain, compressed, or a member of a tar archive."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import tarfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from .._base.runtime import Array
from .errors import Refusal

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
}


@dataclass(frozen=True)
class Source:
    path: str
    name: str | None = None
    member: tarfile.TarInfo | None = None

    @classmethod
    def parse(cls, text: str) -> Source:
        path = without_name(text)
        name = text[len(path) + 1 :]
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            raise Refusal("it is a pipe or a device; save its contents to a file first")
        return cls(os.path.abspath(path), name or None)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(open(self.path, "rb"))
            if decompress := self._decompressor():
                stream = stack.enter_context(decompress(stream))
            if self.member is not None:
                stream = stack.enter_context(tarfile.open(fileobj=stream, mode="r:")).extractfile(self.member)
            yield stream

    def size(self) -> int | None:
        """The number of bytes, if it is known without decompressing."""
        if self.member is not None:
            return self.member.size
        return None if self._decompressor() else os.path.getsize(self.path)

    def refuse_name(self) -> None:
        if self.name is not None:
            raise Refusal(f"there is nothing named {self.name!r} to choose in this file")

    def _decompressor(self) -> Callable[..., Any] | None:
        with open(self.path, "rb") as stream:
            head = stream.read(10)
        return next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)


def without_name(text: str) -> str:
    """A file that exists under the whole text wins over reading its end as `:name`."""
    path, _, name = text.rpartition(":")
    return path if name and not os.path.exists(text) and os.path.isfile(path) else text


def read_array(stream: IO[bytes], offset: int, dtype: Any, count: int, skip: int = 0) -> Array:
    """Items skip to skip + count of the array that starts at a byte offset, in native byte order."""
    dtype = np.dtype(dtype)
    stream.seek(offset + skip * dtype.itemsize)
    raw = stream.read(count * dtype.itemsize)
    if len(raw) < count * dtype.itemsize:
        raise EOFError
    return np.frombuffer(raw, dtype).astype(dtype.newbyteorder("="))
