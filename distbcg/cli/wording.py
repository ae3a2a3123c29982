"""How this command line spells options, and what a wrong word may have meant. Imports nothing heavy."""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Iterable

from .._base.advice import CONTINUE, STRONGER, Caller
from .._base.spelling import suggestion

AGAIN = "run the same command again to continue"
#: Options of `solve` that are taken under their KSP names too.
KSP_HABITS = {"ksp_rtol": "rtol", "ksp_atol": "atol", "ksp_max_it": "max_it"}
# PETSc cannot list its options, so these are the ones that users of this command are likely to want.
_PETSC_OPTIONS = (
    *KSP_HABITS,
    *("ksp_monitor", "ksp_view", "ksp_converged_reason", "log_view", "options_left", "options_file"),
    *("pc_type", "sub_pc_type", "pc_asm_type", "pc_asm_overlap", "pc_jacobi_type", "pc_hypre_type"),
    *("pc_factor_levels", "pc_factor_shift_type", "pc_factor_mat_solver_type", "pc_factor_mat_ordering_type"),
    *("sub_pc_factor_levels", "sub_pc_factor_shift_type", "pc_sor_omega", "pc_sor_symmetric"),
    *("pc_gamg_threshold", "pc_gamg_type", "pc_gamg_agg_nsmooths", "pc_hypre_boomeramg_strong_threshold"),
    *("mg_levels_ksp_type", "mg_levels_ksp_max_it", "mg_levels_pc_type", "amg_precision", "amg_pc_type"),
    *("bcg_kernel", "bcg_product", "bcg_memory_limit", "bcg_check_symmetry", "bcg_probe"),
)
# What other programs call them.
_SYNONYMS = {"--tol": "--rtol", "--tolerance": "--rtol", "--preconditioner": "--pc", "--guess": "--x0"}


def meant(word: str, flags: Iterable[str], takes_petsc_options: bool = True) -> str:
    """A suggestion among the flags and PETSc's options, whatever the number of dashes."""
    flags = list(flags)
    if (flag := _SYNONYMS.get(f"--{word.lstrip('-')}")) in flags:
        return f": did you mean {flag!r}?"
    theirs = [f"-{name}" for name in _PETSC_OPTIONS if takes_petsc_options]
    if word in theirs:  # spelt well, so the fault is another
        return ""
    return suggestion(word, [*flags, *theirs])


def caller(args: argparse.Namespace) -> Caller:
    """An option is named as the user has set it, since PETSc's options override the flags."""
    names = {flag[2:].replace("-", "_"): flag for flag in args.flags if flag.startswith("--")}
    if "--no-probe" in args.flags:
        names["probe=False"] = "--no-probe"
    given = {word[1:] for word in args.petsc_words if word.startswith("-")}
    names |= {ours: f"-{theirs}" for theirs, ours in KSP_HABITS.items() if theirs in given}
    names |= {name.removeprefix("bcg_"): f"-{name}" for name in given if name.startswith("bcg_")}
    if "pc_type" in given:
        names["pc"] = "-pc_type"
    files = (
        getattr(args, name, None)
        for name in ("matrix", "rhs", "left", "x0", "input", "output", "out", "error", "state")
    )
    plain = Caller("command_line", names, files=tuple(filter(None, files)))
    return plain._replace(phrases=_phrases(args, plain)) if args.command in ("solve", "bilinear") else plain


def _phrases(args: argparse.Namespace, plain: Caller) -> dict[str, str]:
    """Advice that depends on the rest of the command line."""
    values = dict(zip(args.petsc_words, args.petsc_words[1:], strict=False))
    pc, mu = (values.get(plain.name(option), getattr(args, option)) for option in ("pc", "mu"))
    phrases = dict.fromkeys(CONTINUE, f"continue with --x0 {shlex.quote(args.out)}") if args.out else {}
    if args.command == "bilinear":  # it has no iterate to go on from
        phrases = dict.fromkeys(CONTINUE, "make do with the bounds reached")
    elif args.state is not None:
        phrases = dict(zip(CONTINUE, ("loosen rtol (the limit counts over all jobs)", AGAIN), strict=True))
    if pc == "auto":  # whatever it has chosen
        phrases[STRONGER] = ""
    elif mu not in (None, "auto", "none"):  # it holds for one preconditioner only
        phrases[STRONGER] = 'use a stronger preconditioner, as by pc="auto" mu="auto", '
    return phrases
