"""Files that appear whole or not at all. Nothing here communicates."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import Refusal, blaming


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise ValueError unless `replacing(path)` can work. Changes nothing."""
    if not _is_stream(path):
        with blaming(path):
            create_temporary(path).unlink()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file with the same extension, which becomes `path` if the block succeeds."""
    if _is_stream(path):
        yield Path(path)
        return
    with blaming(path):
        temporary = create_temporary(path)
    try:
        yield temporary
        commit(temporary, path)
    except OSError:
        with blaming(path):
            raise
    finally:
        temporary.unlink(missing_ok=True)


def create_temporary(path: str | os.PathLike[str]) -> Path:
    """A new hidden file beside the one that `path` leads to."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise Refusal("cannot be written: it names a folder")
    if not target.parent.is_dir():
        raise Refusal(f"cannot be written: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise Refusal("cannot be written: it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise Refusal("cannot be written: it is read-only")
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.tmp{Path(path).suffix[:16]}")
    try:
        # Unlike mkstemp, this leaves the permissions to the umask.
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise Refusal(f"cannot be written: {str(error.strerror).lower()} in {target.parent}") from error
    return temporary


def commit(temporary: Path, path: str | os.PathLike[str]) -> None:
    target = Path(os.path.realpath(path))
    _sync(temporary)
    # There may be no earlier file, and some file systems have no modes or cannot sync a folder.
    with suppress(OSError):
        shutil.copymode(target, temporary)
    os.replace(temporary, target)
    with suppress(OSError):
        _sync(target.parent)


def _is_stream(path: str | os.PathLike[str]) -> bool:
    """A terminal, a pipe or /dev/null must be written to, never renamed over."""
    with blaming(path):
        return Path(path).is_char_device() or Path(path).is_fifo()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
