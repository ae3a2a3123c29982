"""Messages in the caller's spelling.

They are written with Python's keywords, as in `pc="jacobi"` or `raise max_it`. The command line and the
KSP pass them through their `Caller`, which names each option as that caller must set it.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

# Names that are never English, and those that count only before a value or "must".
_NAMES = "rtol|atol|max_it|x0|block_size|time_limit|memory_limit|keep_coefficients|check_symmetry"
_NAMES += "|null_space|near_null_space"
_WORDS = "method|pc|stop|mu|delay|probe|sigma|kernel|product|risk|seed|reductions|monitor"
_OPTION = (
    rf"(?P<set>{_NAMES}|{_WORDS})=(?P<value>\"[\w-]+\"|True|False|None)"
    rf"|(?:{_NAMES})(?![\w/:-]|\.\w)|^(?:{_WORDS})(?= must be )"
)


class _Ways(NamedTuple):
    """What stands in place of a phrase; None keeps it."""

    python: str | None
    command_line: str | None
    host: str | None


_GMRES = "or solve it with GMRES, which distbcg does not have"
_MINRES = "solve it with MINRES, which distbcg does not have"
_SHIFTED = 'or pc="icc" in place of another factorisation'
_GO_ON = "save X with --out, and continue from it with --x0"
_GUESS = "solve again with -{prefix}ksp_initial_guess_nonzero"
_VARIANTS = "-{prefix}pc_asm_type basic or -{prefix}pc_sor_local_symmetric"
_PROBE = "pass probe=True, or a number with {mu}"
_STRONGER = 'use a stronger preconditioner such as pc="{}", '

STRONGER = 'use a stronger pc such as "auto", '
CONTINUE = "continue with x0", "continue from this iterate with x0"
_TRY_JACOBI, _SHIFT = 'try pc="jacobi", ', "or -pc_factor_shift_type positive_definite for a factorisation"
_STRONG = ("amg", "gamg", "hypre", "hmg", "mg", "ml", "bddc", "cholesky", "lu", "redundant")
_FACTORS = ("icc", "ilu", "cholesky", "lu", "bjacobi", "asm", "gasm", "redundant")
#: Advice that not every caller can follow.
PHRASES = {
    "use MINRES (-ksp_type minres)": _Ways(_MINRES, _MINRES, "use MINRES (-{prefix}ksp_type minres)"),
    "or use GMRES": _Ways(_GMRES, _GMRES, "or use -{prefix}ksp_type gmres"),
    _SHIFT: _Ways(
        _SHIFTED,
        _SHIFTED,
        "or for a factorisation -{prefix}pc_factor_shift_type positive_definite "
        "(inside bjacobi or asm, -{prefix}sub_pc_factor_shift_type positive_definite)",
    ),
    "-pc_asm_type basic or -pc_sor_local_symmetric": _Ways(None, None, _VARIANTS),
    STRONGER: _Ways(
        'use pc="auto" if you have no stronger one, ', _STRONGER.format("auto"), _STRONGER.format("gamg")
    ),
    **dict.fromkeys(CONTINUE, _Ways(None, _GO_ON, _GUESS)),
    "pass probe=True or a mu": _Ways(None, _PROBE, _PROBE),
    "Pass a number for mu": _Ways(None, "Pass a number with {mu}", "Pass a number with {mu}"),
    "by the monitor or a signal": _Ways(None, "by a signal", None),
    "attach the null space with A.setNullSpace, ": _Ways(
        "give that as null_space or by A.setNullSpace, ",
        "give that with null_space, ",
        "attach the null space with MatSetNullSpace, ",
    ),
    "; if A is singular, attach its null space with A.setNullSpace": _Ways(
        "; if A is singular, give its null space as null_space or by A.setNullSpace",
        "; if A is singular, give its null space with null_space",
        "; if A is singular, attach its null space with MatSetNullSpace",
    ),
    "Mirror it (--mirror, or mirror=True in load_matrix), or use an SBAIJ matrix": _Ways(
        None, "Complete it with --mirror", "Store both triangles, or use an SBAIJ matrix"
    ),
    " (mirror=True in Python)": _Ways(None, "", None),
    " (zeroRowsColumns)": _Ways(None, " alike", " (MatZeroRowsColumns)"),
    ' (a solve that learned nothing returns no mu, so pass on result.mu or "auto")': _Ways(None, "", ""),
}


class Caller(NamedTuple):
    """A kind of caller, with what is known of this one."""

    kind: str
    #: The options that are not spelt -<prefix>bcg_<option>.
    names: Mapping[str, str] = {}
    prefix: str = ""
    #: The user's file names, which may hold an option's name by chance.
    files: tuple[str, ...] = ()
    #: Takes precedence over `PHRASES`.
    phrases: Mapping[str, str] = {}
    #: The type of the preconditioner in use, where that is known.
    pc: str = ""

    def name(self, option: str) -> str:
        return self.names.get(option, f"-{self.prefix}bcg_{option}")

    def _fitted(self, text: str) -> str:
        """Without advice to use what is in use, or to tune what is not."""
        if self.pc in _STRONG:
            text = text.replace(STRONGER, "")
        if self.pc in ("jacobi", "none"):
            text = text.replace(_TRY_JACOBI + _SHIFT, "check that the diagonal of A is positive")
        if self.pc and self.pc not in _FACTORS:
            text = text.replace(f", {_SHIFT}", "")
        if self.pc not in ("", "none"):
            text = re.sub("scale or precondition|precondition(?= a badly)", "scale", text)
        return text

    def spell(self, text: str) -> str:
        text = self._fitted(text)
        for phrase, ways in PHRASES.items():
            if phrase in text and (way := getattr(ways, self.kind)) is not None:
                usual = way.format(prefix=self.prefix, mu=self.name("mu"))
                text = text.replace(phrase, self.phrases.get(phrase, usual))
        if self.kind == "python":
            return text
        kept = "|".join(["'[^']*'", *(rf"{re.escape(word)}(?![\w=])" for word in self.files)])
        return re.sub(rf"(?<![\w./-])(?:(?P<kept>{kept})|{_OPTION})", self._respell, text)

    def _respell(self, found: re.Match[str]) -> str:
        if found["kept"]:
            return found[0]
        if not found["set"]:
            return self.name(found[0])
        value = found["value"].strip('"').lower()
        return self.names.get(found[0], f"{self.name(found['set'])} {value}")


PYTHON = Caller("python")


def without_mat(can_give: bool) -> Caller:
    """A caller from SciPy, who may have the option `null_space`."""
    first, second = (phrase for phrase in PHRASES if "setNullSpace" in phrase)
    ways = "give its null space as null_space, or " * can_give + "add a small shift to its diagonal"
    return Caller("python", phrases={first: f"{ways}, ", second: f"; if A is singular, {ways}"})


def host(prefix: str | None, pc: str = "") -> Caller:
    """A PETSc program, whose KSP has this options prefix."""
    prefix = prefix or ""
    names = {option: f"-{prefix}ksp_{option}" for option in ("rtol", "atol", "max_it")}
    return Caller("host", names | {"pc": f"-{prefix}pc_type", "x0": "the initial guess"}, prefix, pc=pc)
