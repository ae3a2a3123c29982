"""Reading a block that need not fit in memory. Nothing here communicates.

A serial format may offer `block_tiles` for files as it writes them. That returns False for any other,
perhaps half-way through, and the file is then read whole.
"""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from . import limits, recognition
from .load import as_block
from .parts import Put, spans


def read(path: str, shape: tuple[int, int], put: Put) -> int:
    """Returns the file's number of columns. If that is as expected, `put` has had every value, checked."""

    def checked(top: int, left: int, tile: Any) -> None:
        tile = limits.scalars(tile.toarray() if sp.issparse(tile) else tile)
        limits.check_finite(tile, top, left)
        put(top, left, tile)

    (rows, columns), (module, source) = shape, recognition.find_block(path)
    if module.__name__ in recognition.PARALLEL:
        header = module.locate_block(source, rows)
        found: int = module.block_rows(source, header, 0, 0).shape[1]
        # A compressed file would be unpacked anew for each band.
        bands = [range(rows)] if source.size() is None else spans(rows, columns)
        for band in bands if found == columns else ():
            checked(band.start, 0, module.block_rows(source, header, band.start, band.stop))
        return found
    if hasattr(module, "block_tiles") and source.name is None and module.block_tiles(source, shape, checked):
        return columns
    whole = as_block(module.read_block(source, rows), rows, sparse=True)
    for band in spans(rows, columns) if whole.shape[1] == columns else ():
        checked(band.start, 0, whole[band.start : band.stop])
    return int(whole.shape[1])
