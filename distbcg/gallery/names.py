"""Gallery problems as words, such as poisson2d:30x30."""

from __future__ import annotations

import os
import re

#: The dimensions of each problem's grid.
GALLERY = {"poisson2d": 2, "poisson3d": 3, "elasticity3d": 3, "head": 1, "ground": 1}


def gallery_shape(word: str) -> tuple[str, list[int]] | None:
    """The name and grid of a gallery problem, or None for a file."""
    name, _, grid = word.partition(":")
    if name not in GALLERY or os.path.exists(word):
        return None
    if not re.fullmatch(r"\d+(x\d+)*", grid) or grid.count("x") + 1 != GALLERY[name]:
        raise ValueError(f"{word}: expected {name}:{('K', 'NXxNY', 'NXxNYxNZ')[GALLERY[name] - 1]}")
    return name, [int(extent) for extent in grid.split("x")]
