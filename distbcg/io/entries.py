"""Lines of indices and values, parsed strictly at nearly the speed of SciPy's lenient parser.

`mmread` stops at the first character that it does not expect, so 1.5D3, 1,5 and 1.5 2.5 all pass for
something else. Here it only gets lines that have been checked; a chunk with any other goes through Python.
"""

from __future__ import annotations

import inspect
import io
from array import array
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

import numpy as np
import scipy.io

from .._base.runtime import Array
from .errors import Refusal, quoted
from .syntax import count_plain_lines
from .text import note_if_cut, number_on

CHUNK = 1 << 23
# Newer SciPy wants to be told which sparse class to return; older ones lack the argument.
_OPTIONS = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}


class EntryReader:
    """Reads on through a text, skipping blank lines and comments and counting lines for messages."""

    def __init__(self, text: IO[bytes]) -> None:
        self.line = 0
        self._text = text
        self._unread = io.BytesIO()
        self._end = b""

    def raw_line(self) -> str:
        self.line += 1
        return (self._unread.readline() or self._read(0)).decode(errors="replace")

    def words(self) -> list[str]:
        """The next line that holds data; empty at the end."""
        while line := self.raw_line():
            if words := _words(line):
                return words
        return []

    def entries(self, count: int, bounds: tuple[int, ...], reals: int) -> tuple[list[Array], Array]:
        """The next `count` entries: a zero-based array for each index, and the values.

        An entry has an index for each of `bounds`, then 0 (a pattern), 1 or 2 (complex) numbers.
        """
        columns = self._at_once(count, bounds, reals) or self._by_chunks(range(count), count, bounds, reals)
        return columns[:-1], columns[-1]

    def run(self, span: range, total: int, reals: int) -> Array:
        """The next values of an array, which are `span` of its `total`."""
        return self._by_chunks(span, total, (), reals)[0]

    def finish(self) -> None:
        """Call at the end of the text."""
        note_if_cut(self._end.decode(errors="replace"))

    def _read(self, size: int) -> bytes:
        """So many bytes, and on to the end of the line."""
        chunk = self._text.read(size) + self._text.readline(CHUNK)
        if chunk:
            self._end = chunk[chunk.rfind(b"\n") + 1 :]
        return chunk

    def _at_once(self, count: int, bounds: tuple[int, ...], reals: int) -> list[Array] | None:
        """One call for a plain file, so that SciPy's threads parse while the next lines are checked."""
        if len(bounds) == 1 or not count or not self._text.seekable() or self._unread.getvalue():
            return None
        position, due, rest = self._text.tell(), count, b""

        def checked() -> Iterator[bytes]:
            nonlocal due, rest
            while due and (chunk := self._read(CHUNK // 16)):
                body, lines = _plain(chunk, len(bounds), reals)
                if not 0 < lines <= due:
                    *head, rest = chunk.split(b"\n", due)
                    body, lines = _plain(b"\n".join(head), len(bounds), reals)
                    if lines != due:
                        return
                due -= lines
                yield body

        columns = _parse(checked(), count, bounds, reals)
        if columns is None or due:
            self._text.seek(position)
            return None
        self.line += count
        self._unread = io.BytesIO(rest)
        return columns

    def _by_chunks(self, span: range, total: int, bounds: tuple[int, ...], reals: int) -> list[Array]:
        count = len(span)
        index_type = np.int32 if max(bounds, default=0) < 2**31 else np.int64
        columns: list[Array] = [np.empty(count, index_type) for _ in bounds]
        columns.append(np.empty(count, complex if reals == 2 else float))
        done = 0
        while done < count:
            chunk = self._unread.read() or self._read(CHUNK)
            if not chunk:
                raise Refusal(f"the file is truncated: it ends after {span.start + done} of {total} entries")
            body, lines = _plain(chunk, len(bounds), reals)
            fits = len(bounds) != 1 and 0 < lines <= count - done
            if fits and (parts := _parse(iter([body]), lines, bounds, reals)):
                self.line += lines
            else:
                parts = self._slowly(chunk, count - done, bounds, reals)
            for column, part in zip(columns, parts, strict=True):
                column[done : done + len(part)] = part
            done += len(parts[0])
        return columns

    def _slowly(self, chunk: bytes, most: int, bounds: tuple[int, ...], reals: int) -> list[Array]:
        self._unread = io.BytesIO(chunk)
        width = len(bounds) + reals
        numbers = array("d")
        while len(numbers) < most * width and (line := self._unread.readline().decode(errors="replace")):
            self.line += 1
            if not (words := _words(line)):
                continue
            if len(words) != width:
                cut = "the file is truncated: " if len(words) < width and not line.endswith("\n") else ""
                raise Refusal(f"{cut}line {self.line} should hold {width} number(s), not {quoted(line)}")
            entry = [number_on(self.line, word) for word in words]
            for word, index, bound in zip(words, entry, bounds, strict=False):
                if not index.is_integer():
                    raise Refusal(f"line {self.line}: the index {quoted(word)} is not a whole number")
                if not 1 <= index <= bound:
                    raise Refusal(f"line {self.line}: the index {word} is out of range (1 to {bound})")
            numbers.extend(entry)
        table = np.array(numbers).reshape(-1, width)
        values = table[:, len(bounds) :].copy() if reals else np.ones(len(table))
        return [*(table[:, : len(bounds)].T - 1), values.view(complex if reals == 2 else float).ravel()]


def _words(line: str) -> list[str]:
    # Control-Z ends files from DOS.
    return line.partition("%")[0].partition("#")[0].replace("\x1a", "").split()


def _plain(chunk: bytes, indices: int, reals: int) -> tuple[bytes, int]:
    """The chunk as `mmread` needs it and its number of lines, which is 0 unless all are plain."""
    body = chunk if chunk.endswith(b"\n") else chunk + b"\n"
    lines = count_plain_lines(body, indices, reals)
    if lines is None:
        body = body.replace(b"D", b"e").replace(b"d", b"e").replace(b" +", b" ")
        lines = count_plain_lines(body, indices, reals)
    return body, lines or 0


def _parse(pieces: Iterator[bytes], lines: int, bounds: tuple[int, ...], reals: int) -> list[Array] | None:
    """None if an index is out of range or the pieces hold too few lines."""
    field = ("pattern", "real", "complex")[reals]
    layout, sizes = ("coordinate", (*bounds, lines)) if bounds else ("array", (lines, 1))
    header = f"%%MatrixMarket matrix {layout} {field} general\n{' '.join(map(str, sizes))}\n"
    joined = _Joined(chain([header.encode()], pieces))
    try:
        parsed = scipy.io.mmread(io.BufferedReader(joined, 1 << 17), **_OPTIONS)
    except (ValueError, OverflowError):
        parsed = None
    if joined.error:
        raise joined.error
    if parsed is None:
        return None
    return [parsed.row, parsed.col, parsed.data] if bounds else [parsed.ravel()]


class _Joined(io.RawIOBase):
    """A stream of pieces. An error ends it and is kept, since SciPy's C++ would swallow it."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.error: BaseException | None = None
        self._pieces = pieces
        self._current = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._current.readinto(buffer):
            return count
        try:
            self._current = io.BytesIO(next(self._pieces, b""))
        except BaseException as error:
            self.error = error
        return self._current.readinto(buffer)
