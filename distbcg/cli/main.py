"""Parsing and dispatch."""

from __future__ import annotations

import argparse
import importlib
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._base.spelling import suggestion
from . import flags, job, wording

_AS_MODULE = "python -m distbcg"
_EPILOG = """\
examples:
  mpiexec -n 2 python -m distbcg solve poisson2d:100x100 --rhs random:8
  python -m distbcg solve --help

exit status: 0 converged, 1 not converged, 2 bad input or a failed output, 3 unexpected error"""


class _UsageError(ValueError):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        self.commands: dict[str, _Parser] = {}

    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message} (see {self.prog} --help)")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            choices = f"one of {', '.join(action.choices)}, not {value!r}{suggestion(value, action.choices)}"
            self.error(f"{'/'.join(action.option_strings) or action.metavar} must be {choices}")

    def _print_message(self, message: str, file: Any = None) -> None:
        if job.launcher_rank() in (None, 0):
            super()._print_message(message.replace(f" {_AS_MODULE} ", f" {_program()} "), file)

    @property
    def flags(self) -> list[str]:
        return [flag for flag in self._option_string_actions if flag != "-h"]


def _program() -> str:
    """As the user has started it."""
    return "distbcg" if Path(sys.argv[0]).name == "distbcg" else _AS_MODULE


def make_parser() -> _Parser:
    description = "Block conjugate gradients with error bounds, for symmetric positive definite AX = B."
    parser = _Parser(prog=_program(), description=description, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"distbcg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, summary) in flags.COMMANDS.items():
        parser.commands[name] = commands.add_parser(name, help=summary, description=summary)
        add_arguments(parser.commands[name])
    return parser


def _is_option(word: str) -> bool:
    return re.match(r"--?[A-Za-z]", word) is not None


def split_petsc_options(words: list[str]) -> tuple[list[str], list[str]]:
    """Our words, and PETSc's: options with one dash, each with the value that follows it."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for word in words:
        is_theirs = _is_option(word) and not word.startswith("--") and word != "-h"
        (theirs if is_theirs or (takes_value and not _is_option(word)) else ours).append(word)
        takes_value = is_theirs
    return ours, theirs


def _parse(words: list[str]) -> argparse.Namespace:
    ours, petsc_words = split_petsc_options(words)
    parser = make_parser()
    name = ours[0] if ours else ""
    its = parser.commands.get(name, parser)
    takes_petsc_options = name in ("solve", "bilinear", "bench", "scaling")
    try:
        args = parser.parse_args(ours)
        if petsc_words and not takes_petsc_options:
            raise _UsageError
    except _UsageError as error:
        # A wrong flag shifts the other words, so it is the cause of whatever argparse has found.
        suspects = (ours if its is not parser else ours[:1]) + petsc_words * (not takes_petsc_options)
        for word in (word.partition("=")[0] for word in suspects if _is_option(word) and " " not in word):
            if word not in (*its.flags, "-h"):
                known = [*its.flags, *its.commands]
                otherwise = ": start with a command" if its is parser else ""
                its.error(
                    f"unknown flag {word}{wording.meant(word, known, takes_petsc_options) or otherwise}"
                )
        if "required: MATRIX" in str(error) and not all(map(_is_option, petsc_words)):
            its.error("MATRIX is missing: put it before the options with one dash, which take the next word")
        raise
    args.words, args.petsc_words, args.flags = words, petsc_words, its.flags
    return args


def main(argv: list[str] | None = None) -> int:
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
    except _UsageError as error:
        return job.refuse(error)

    def load() -> Callable[[], int]:
        return partial(
            importlib.import_module(f".commands.{args.command.replace('-', '_')}", __package__).run, args
        )

    if args.command in ("scaling", "petsc-options"):  # they start MPI jobs or precede one, so must not be one
        return job.run_alone(load, wording.caller(args))
    return job.run(load, args.petsc_words, wording.caller(args))
