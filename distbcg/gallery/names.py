"""Gallery problems as words, such as poisson2d:30x30."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from .._base.spelling import nearest

#: The dimensions of each problem's grid.
GALLERY = {"poisson2d": 2, "poisson3d": 3, "elasticity3d": 3, "head": 1, "ground": 1}


def refuse_typo(word: str | None, known: Sequence[str] = ("random", "electrodes")) -> None:
    """Raise for a NAME:SIZE that is no file, and whose name is nearly a known one."""
    name, _, size = (word or "").partition(":")
    if name in known or not re.fullmatch(r"\d+(x\d+)*", size) or any(map(os.path.exists, (name, str(word)))):
        return
    if meant := nearest(name, known):
        raise ValueError(f"{word}: there is no such file or name: did you mean '{meant}:{size}'?")


def gallery_shape(word: str) -> tuple[str, list[int]] | None:
    """The name and grid of a gallery problem, or None for a file."""
    name, _, grid = word.partition(":")
    if os.path.exists(word):
        return None
    if name not in GALLERY:
        # Among equally near names, one with this many dimensions.
        refuse_typo(word, sorted(GALLERY, key=lambda known: GALLERY[known] != grid.count("x") + 1))
        return None
    if not re.fullmatch(r"\d+(x\d+)*", grid) or grid.count("x") + 1 != GALLERY[name]:
        raise ValueError(f"{word}: expected {name}:{('K', 'NXxNY', 'NXxNYxNZ')[GALLERY[name] - 1]}")
    return name, [int(extent) for extent in grid.split("x")]
