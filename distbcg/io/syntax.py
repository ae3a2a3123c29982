"""Whether every line of a text is indices followed by plain numbers, at memory speed.

A regular expression takes several times longer than parsing does. Here each class of characters is a
string of bits, one per byte, and one cursor bit per line moves through the grammar, all lines at once.
A cursor that meets the wrong character is dropped; the text is valid if all reach their line's end.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array

# Bytes checked at once, so that the work stays in cache.
_SLICE = 1 << 19
_MARKS = b" \t\r-+."
_WORD = np.dtype("<u8")


def count_plain_lines(text: bytes, indices: int, reals: int) -> int | None:
    """The number of lines, or None unless all are plain. The text must end with a newline.

    A run of more than 64 digits or blanks may count as not plain.
    """
    start = lines = 0
    present = bytes(code for code in _MARKS if code in text)
    while start < len(text):
        end = text.find(b"\n", start + _SLICE) + 1 or len(text)
        found = _count(np.frombuffer(text, np.uint8, end - start, start), present, indices, reals)
        if found is None:
            return None
        start, lines = end, lines + found
    return lines


def _count(text: Array, present: bytes, indices: int, reals: int) -> int | None:
    is_newline = text == ord("\n")
    newline, digit = _bits(is_newline), _bits(text - np.uint8(ord("0")) < 10)
    nowhere = np.zeros_like(newline)
    space, tab, back, minus, plus, point = (_bits(text == c) if c in present else nowhere for c in _MARKS)
    blank, letter = space | tab, _bits(text | np.uint8(0x20) == ord("e"))
    cursors = _advance(newline)
    cursors[0] |= np.uint64(1)
    cursors = _skip(cursors, blank)
    for field in range(indices + reals):
        if field:
            cursors = _skip(cursors & blank, blank)
        if field < indices:
            cursors = _skip(cursors & digit, digit)
            continue
        cursors = _optional(cursors, minus)
        mantissa = _optional(_skip(cursors & digit, digit), point) | (_advance(cursors & point) & digit)
        cursors = _skip(mantissa, digit)
        exponent = _optional(_advance(cursors & letter), minus | plus)
        cursors = (cursors & ~letter) | _skip(exponent & digit, digit)
    cursors = _optional(_skip(cursors, blank), back)
    return None if (newline & ~cursors).any() else int(np.count_nonzero(is_newline))


def _bits(mask: Array) -> Array:
    packed = np.packbits(mask, bitorder="little")
    return np.concatenate([packed, np.zeros(-len(packed) % 8, np.uint8)]).view(_WORD)


def _advance(cursors: Array) -> Array:
    moved = cursors << np.uint64(1)
    moved[1:] |= cursors[:-1] >> np.uint64(63)
    return moved


def _optional(cursors: Array, kind: Array) -> Array:
    found = cursors & kind
    return (cursors ^ found) | _advance(found)


def _skip(cursors: Array, kind: Array) -> Array:
    """Past any run of this kind: adding a bit to a run of ones carries it to just beyond the run."""
    total = cursors + kind
    total[1:] += total[:-1] < kind[:-1]
    return total & ~kind
