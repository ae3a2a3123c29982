"""Parsing and dispatch."""

from __future__ import annotations

import argparse
import importlib
import re
import sys
from typing import Any, NoReturn

from .. import __version__
from . import flags, job

_EPILOG = """\
examples:
  mpiexec -n 2 python -m distbcg solve poisson2d:100x100 --rhs random:8
  python -m distbcg solve --help

exit status: 0 converged, 1 not converged, 2 bad input, 3 unexpected error"""


class _UsageError(ValueError):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        if job.launcher_rank() in (None, 0):
            super()._print_message(message, file)


def make_parser() -> _Parser:
    description = "Block conjugate gradients with error bounds, for symmetric positive definite AX = B."
    parser = _Parser(prog="python -m distbcg", description=description, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"distbcg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, summary) in flags.COMMANDS.items():
        add_arguments(commands.add_parser(name, help=summary, description=summary))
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


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    ours, petsc_words = split_petsc_options(words)
    try:
        args = make_parser().parse_args(ours)
        if petsc_words and args.command in ("convert", "info"):
            raise _UsageError(f"unrecognized arguments: {' '.join(petsc_words)}")
    except _UsageError as error:
        return job.refuse(error)
    args.words, args.petsc_words = words, petsc_words

    def command() -> int:
        return int(importlib.import_module(f".commands.{args.command}", __package__).run(args))

    if args.command == "scaling":  # it starts MPI jobs, so it must not be one
        return job.run_alone(command)
    return job.run(command, petsc_words)
