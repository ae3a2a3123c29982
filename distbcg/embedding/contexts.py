"""The hosts' KSPs and PCs that have a Python context of ours.

PETSc 3.18 crashes if one outlives the interpreter, as it does unless the host destroys it.
"""

from __future__ import annotations

import atexit
import sys
import time
import traceback
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from .._base import advice
from .._base.runtime import PETSc
from .._base.threads import turn

R = TypeVar("R")

_attached: dict[int, tuple[Any, str]] = {}


def hook(method: Callable[..., R]) -> Callable[..., R]:
    """For a method that PETSc calls. A program in C or Fortran would never see the text of an exception."""

    @wraps(method)
    def called(context: Any, host: Any, *arguments: Any, **keywords: Any) -> R:
        try:
            with turn():
                return method(context, host, *arguments, **keywords)
        except Exception as error:
            if len(traceback.extract_stack(limit=2)) < 2:  # no Python code is there to catch it
                _report(host, error)
            raise

    return called


def _report(host: Any, error: Exception) -> None:
    if not isinstance(error, ValueError | TypeError):
        traceback.print_exception(error)
    elif host.getComm().rank == 0:  # the others have the same
        print(f"distbcg: error: {advice.host(host.getOptionsPrefix()).spell(str(error))}", file=sys.stderr)
    else:
        time.sleep(1)  # PETSc is about to end the job, and rank 0 must speak first
    sys.stderr.flush()


def attach(host: Any, type_at_exit: str) -> None:
    """For the `create` hook."""
    host.decRef()  # a weak reference, or the host would own itself
    _attached[host.handle] = host, type_at_exit


def detach(host: Any) -> None:
    """For the `destroy` hook."""
    if host.handle in _attached:
        weak, _ = _attached.pop(host.handle)
        weak.incRef()
        weak.destroy()


@atexit.register
def _detach_all() -> None:
    for handle in list(_attached):
        if handle in _attached and not PETSc.Sys.isFinalized():
            host, harmless = _attached[handle]
            host.setType(harmless)
