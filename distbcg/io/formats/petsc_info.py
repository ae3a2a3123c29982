"""FILE.info, the options that PETSc keeps beside a binary file. Only its block sizes matter here."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..._base.runtime import Comm
from .. import atomic
from ..notes import note
from ..scatter import step
from ..source import Source

_BLOCK_SIZE = re.compile(r"^[ \t]*-\w*(mat|vec)load_block_size\b[ \t]*(\S*).*\n?", re.MULTILINE)


def block_size(source: Source, position: int, rows: int) -> int:
    """That of the square Mat at this position among them. MatView adds a line for each."""
    text = (source.companion(".info") or b"").decode(errors="replace")
    words = [word for kind, word in _BLOCK_SIZE.findall(text) if kind == "mat"]
    if not words:
        return 1
    # A second number is for the columns.
    word = words[min(position, len(words) - 1)].partition(",")[0]
    if not word.isdecimal() or int(word) < 1 or rows % int(word):
        note(f"the block size {word!r} in its .info file does not divide {rows} rows, and was ignored")
        return 1
    return int(word)


@contextmanager
def describing(path: str, options: str, comm: Comm) -> Iterator[None]:
    """Collective. Once the block has written `path`, these options replace the block sizes beside it."""
    info = Path(f"{path}.info")
    with ExitStack() as stack:
        with step(str(info), comm):
            wanted = comm.rank == 0 and bool(options or info.is_file())
            if wanted:
                before = info.read_text(errors="surrogateescape") if info.is_file() else ""
                temporary = atomic.create_temporary(info)
                stack.callback(temporary.unlink, missing_ok=True)
                temporary.write_text(options + _BLOCK_SIZE.sub("", before), errors="surrogateescape")
        yield
        with step(str(info), comm):
            if wanted and os.path.getsize(temporary):
                atomic.commit(temporary, info)
            elif wanted:
                info.unlink()
