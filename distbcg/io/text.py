"""Text in any common encoding and line ending, and numbers as C and Fortran print them."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import IO, Any

from .errors import Refusal, quoted
from .notes import note
from .source import Source

# Fortran drops the letter from an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dDqQ]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")


def encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:200:2], head[1:200:2]
    for name, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return name
    return "utf-8-sig"


@contextmanager
def open_text(source: Source) -> Iterator[IO[str]]:
    """Numbers are ASCII in every code page, so bytes that do not decode can only spoil comments."""
    with source.open() as stream:
        name = encoding(stream.read(200))
        stream.seek(0)
        with io.TextIOWrapper(stream, name, errors="replace") as text:
            yield text


@contextmanager
def open_utf8(source: Source) -> Iterator[Any]:
    """A stream of UTF-8 whose lines end in LF or CRLF. Most files are that already, and skip decoding."""
    with source.open() as stream:
        head = stream.read(4096)
        if encoding(head) == "utf-8-sig" and not re.search(rb"\r[^\n]", head):
            stream.seek(0)
            yield stream
            return
    with open_text(source) as text:
        yield SimpleNamespace(
            seekable=lambda: False,
            read=lambda n: text.read(n).encode(),
            readline=lambda n: text.readline(n).encode(),
        )


def number(word: str) -> float:
    """Raises ValueError for anything but one whole real number."""
    if "_" in word:
        raise ValueError(word)
    try:
        return float(word)
    except ValueError:
        word = word.strip().replace("\N{MINUS SIGN}", "-")
        match = _FORTRAN.fullmatch(word)
        return float("e".join(filter(None, match.groups())) if match else word)


def number_on(line: int, word: str) -> float:
    try:
        return number(word)
    except ValueError:
        raise Refusal(f"line {line}: {quoted(word)} is not a number") from None


def note_if_cut(end: str) -> None:
    """`end` holds at least the last line of a text. A comment there shows that the numbers are whole."""
    last = re.split("[\r\n]", end)[-1]
    if re.match(r"[\s\x1a]*[^\s\x1a#%][^#%]*$", last):
        note(f"its last line, {quoted(last)}, ends without a newline, so the file may be cut short")
