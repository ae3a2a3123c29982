"""The hosts' KSPs and PCs that have a Python context of ours.

PETSc 3.18 crashes if one outlives the interpreter, as it does unless the host destroys it.
"""

from __future__ import annotations

import atexit
from typing import Any

from .._base.runtime import PETSc

_attached: dict[int, tuple[Any, str]] = {}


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
