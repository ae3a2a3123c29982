"""PETSc's options database, which is the host's: it is always left as it was found."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext

from .runtime import PETSc


def names_under(start: str) -> list[str]:
    """The rest of each name that starts so, in lower case."""
    try:
        names = [name.lower() for name in PETSc.Options().getAll()]
    except UnicodeDecodeError:  # a host's file name in another encoding
        return []
    return [name[len(start) :] for name in names if name.startswith(start.lower())]


@contextmanager
def temporary_options(prefix: str, values: Mapping[str, str | None]) -> Iterator[None]:
    """Options of nested solvers can only be passed through the database. None hides one."""
    database = PETSc.Options(prefix)

    def put(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            database.delValue(name) if value is None else database.setValue(name, value or None)

    before = {name: database.getString(name, "") if database.hasName(name) else None for name in values}
    put(values)
    try:
        yield
    finally:
        put(before)
        for name in before:
            database.hasName(name)  # marks it as used again, for -options_left


class CapturedOptions:
    """Options as `setFromOptions` has seen them. They stay in force, as those of PETSc's own types do."""

    def __init__(self, *starts: str) -> None:
        """Of the options' names, after the object's prefix."""
        self._starts = starts
        self._values: dict[str, str] | None = None

    def _read(self, prefix: str) -> dict[str, str]:
        names = [name for name in names_under(prefix) if name.startswith(self._starts)]
        return {name: PETSc.Options(prefix).getString(name, "") for name in names}

    def capture(self, prefix: str | None) -> None:
        self._values = (self._values or {}) | self._read(prefix or "")

    def applied(self, prefix: str | None) -> AbstractContextManager[None]:
        """Before any `capture`, the database counts as it is."""
        if self._values is None or (now := self._read(prefix or "")) == self._values:
            return nullcontext()
        return temporary_options(prefix or "", {name: self._values.get(name) for name in now | self._values})
