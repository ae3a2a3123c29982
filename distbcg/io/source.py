"""The bytes behind a `path[:name]`: plain, compressed, or a member of an archive."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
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


Member = tarfile.TarInfo | zipfile.ZipInfo


def member_name(member: Any) -> str:
    return member.filename if isinstance(member, zipfile.ZipInfo) else member.name


@dataclass(frozen=True)
class Source:
    path: str
    name: str | None = None
    member: Member | None = None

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
            yield _decompressed(self._stored(stack), stack)

    def size(self) -> int | None:
        """The number of bytes, if it is known without decompressing."""
        with ExitStack() as stack:
            if _decompressor(self._stored(stack)):
                return None
        if self.member is None:
            return os.path.getsize(self.path)
        return self.member.file_size if isinstance(self.member, zipfile.ZipInfo) else self.member.size

    def companion(self, ending: str) -> bytes | None:
        """The start of the file beside this one that has the ending added, with or without compression's."""
        whole = self.path if self.member is None else member_name(self.member)
        for name in (whole, re.sub(r"\.(gz|bz2|xz)$", "", whole)):
            with ExitStack() as stack, suppress(OSError, KeyError):
                if self.member is not None:
                    return self._extracted(name + ending, stack).read(1 << 20)
                if os.path.isfile(name + ending):
                    return stack.enter_context(open(name + ending, "rb")).read(1 << 20)
        return None

    def refuse_name(self) -> None:
        if self.name is not None:
            raise Refusal(f"there is nothing named {self.name!r} to choose in this file")

    def _stored(self, stack: ExitStack) -> IO[bytes]:
        if self.member is None:
            return stack.enter_context(open(self.path, "rb"))
        return self._extracted(self.member, stack)

    def _extracted(self, member: Any, stack: ExitStack) -> Any:
        stream = stack.enter_context(Source(self.path).open())
        if isinstance(self.member, zipfile.ZipInfo):
            return stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(member))
        return stack.enter_context(tarfile.open(fileobj=stream, mode="r:")).extractfile(member)


def _decompressor(stream: IO[bytes]) -> Callable[..., Any] | None:
    head = stream.read(10)
    stream.seek(0)
    return next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)


def _decompressed(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    decompress = _decompressor(stream)
    return stack.enter_context(decompress(stream)) if decompress else stream


def without_name(text: str) -> str:
    """The longest start of the text that is a file, if a colon and a name follow it."""
    path = text
    while ":" in path and not os.path.exists(path) and not path.endswith(":"):
        path = path.rpartition(":")[0]
    return path if os.path.isfile(path) else text


def read_array(stream: IO[bytes], offset: int, dtype: Any, count: int, skip: int = 0) -> Array:
    """Items skip to skip + count of the array that starts at a byte offset, in native byte order."""
    dtype = np.dtype(dtype)
    stream.seek(offset + skip * dtype.itemsize)
    raw = stream.read(count * dtype.itemsize)
    if len(raw) < count * dtype.itemsize:
        raise EOFError
    return np.frombuffer(raw, dtype).astype(dtype.newbyteorder("="))
