"""Files that appear whole or not at all. Nothing here communicates."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import socket
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import Refusal, blaming

_ABANDONED_SECONDS = 3600


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise ValueError unless `replacing(path)` can work. Changes nothing."""
    if _own_descriptor(path) is None and not _is_stream(path):
        with blaming(path):
            create_temporary(path).unlink()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file with the same extension, which becomes `path` if the block succeeds."""
    if (descriptor := _own_descriptor(path)) is not None:  # opening it anew would truncate a log
        with tempfile.NamedTemporaryFile(suffix=Path(path).suffix[:16]) as draft, blaming(path):
            yield Path(draft.name)
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                shutil.copyfileobj(draft, stream)
        return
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
    if _own_descriptor(path) is not None:
        raise Refusal("cannot be written: this job's output is redirected to it")
    if target.exists() and not os.access(target, os.W_OK):
        raise Refusal("cannot be written: it is read-only")
    start = f".{target.stem[:40]}."
    _remove_abandoned(target.parent, start)
    temporary = target.with_name(
        f"{start}{_host()}-{os.getpid()}-{secrets.token_hex(4)}.tmp{Path(path).suffix[:16]}"
    )
    try:
        # Unlike mkstemp, this leaves the permissions to the umask.
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise Refusal(f"cannot be written: {str(error.strerror).lower()} in {target.parent}") from error
    return temporary


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _remove_abandoned(folder: Path, start: str) -> None:
    """Those of jobs that were killed. Of a job on another host, only the file's age tells."""
    pattern = re.escape(start) + r"(?:([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{8}|[0-9a-f]{12})\.tmp.*"
    with suppress(OSError):
        for found in filter(None, (re.fullmatch(pattern, name) for name in os.listdir(folder))):
            with suppress(OSError):
                age = time.time() - (folder / found[0]).stat().st_mtime
                if not _is_running(int(found[2])) if found[1] == _host() else age > _ABANDONED_SECONDS:
                    (folder / found[0]).unlink()


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)  # sends nothing
    except ProcessLookupError:
        return False
    return True


def commit(temporary: Path, path: str | os.PathLike[str]) -> None:
    target = Path(os.path.realpath(path))
    _sync(temporary)
    # There may be no earlier file, and some file systems have no modes or cannot sync a folder.
    with suppress(OSError):
        shutil.copymode(target, temporary)
    os.replace(temporary, target)
    with suppress(OSError):
        _sync(target.parent)


class Draft:
    """An empty file, `self.path`, that is long in the writing. Where Linux and the file system allow, it has
    no name before `commit`, so that not even a kill leaves it behind."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._target = path
        self.path = self._hidden = create_temporary(path)
        self._descriptor: int | None = None
        with suppress(OSError, AttributeError):
            self._open_unnamed()

    def _open_unnamed(self) -> None:
        # A file can be given its name only once, so a first one shows whether that works here.
        trial = self._hidden.with_name(f"{self._hidden.name}~")
        descriptor = os.open(trial.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
        try:
            _name(descriptor, trial)
            trial.unlink()
        finally:
            os.close(descriptor)
        self._descriptor = os.open(trial.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
        self.path = Path(f"/proc/self/fd/{self._descriptor}")
        self._hidden.unlink()

    def commit(self) -> None:
        if self._descriptor is not None:
            os.fsync(self._descriptor)  # the slow part comes before the name
            _name(self._descriptor, self._hidden)
        commit(self._hidden, self._target)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._hidden.unlink(missing_ok=True)


def _name(descriptor: int, path: Path) -> None:
    # Only with a folder's descriptor, ignored as the path is absolute, does Python follow the link in /proc.
    os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)


def _own_descriptor(path: str | os.PathLike[str]) -> int | None:
    """That of a regular file which this process has open for its output, as /dev/stdout in a batch job."""
    named = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", os.fspath(path))
    for descriptor in [int(named[1])] if named else (1, 2):
        with suppress(OSError, ValueError):
            if os.path.isfile(path) and os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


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
