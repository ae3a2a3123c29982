"""One-line errors that name the file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager


class FileError(ValueError):
    """A file cannot be read or written. The message starts with its name."""


class MissingFileError(FileError, FileNotFoundError):
    """There is no such file."""


class Refusal(ValueError):
    """A cause that `blaming` has yet to attach to a file."""


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong into a FileError: the libraries raise all sorts on a damaged file."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
        raise kind(one_line(path, _cause(error))) from error


def one_line(path: str | os.PathLike[str], text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in f"{os.fspath(path)}: {text}")


def quoted(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _cause(error: Exception) -> str:
    if isinstance(error, Refusal):
        return str(error)
    if isinstance(error, MemoryError):
        return "it needs more memory than is available"
    if isinstance(error, EOFError):
        return "the file is truncated"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror[0].lower() + error.strerror[1:]
    return f"the file is damaged or truncated ({type(error).__name__}: {str(error)[:200]})"
