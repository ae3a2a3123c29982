"""Tar archives as SuiteSparse lays them out: NAME/NAME.mtx, with NAME_b.mtx and others beside it."""

from __future__ import annotations

import tarfile
from pathlib import PurePosixPath

from ..errors import Refusal
from ..source import Source


def matrix(source: Source) -> Source:
    members = _members(source)
    return Source(
        source.path, member=members[_named(members, source.name) if source.name else _main(members)]
    )


def block(source: Source) -> Source | None:
    """The member named, or else the right-hand sides if they have a file of their own."""
    members = _members(source)
    member = members.get(_named(members, source.name) if source.name else f"{_main(members)}_b")
    return None if member is None else Source(source.path, member=member)


def has_rhs(source: Source) -> bool:
    members = _members(source)
    return f"{min(members, key=len)}_b" in members


def _members(source: Source) -> dict[str, tarfile.TarInfo]:
    """The data files by their stems. Nothing is extracted to disk."""
    with source.open() as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
        files = [(PurePosixPath(member.name), member) for member in archive if member.isfile()]
        # A compressed stream checks its sum only at the end.
        while stream.read(1 << 20):
            pass
    files = [(path, member) for path, member in files if not path.name.startswith(".")]
    files = [file for file in files if file[0].suffix.lower() not in (".txt", ".md", "")] or files
    members = {path.stem: member for path, member in files}
    if not members:
        raise Refusal("the archive holds no files")
    return members if len(members) == len(files) else {str(path): member for path, member in files}


def _main(members: dict[str, tarfile.TarInfo]) -> str:
    shortest = min(members, key=len)
    if not all(stem == shortest or stem.startswith(f"{shortest}_") for stem in members):
        raise Refusal(f"the archive holds several files; {_menu(members)}")
    return shortest


def _named(members: dict[str, tarfile.TarInfo], name: str) -> str:
    for stem, member in members.items():
        if name in (stem, member.name, PurePosixPath(member.name).name):
            return stem
    if (stem := f"{min(members, key=len)}_{name}") not in members:
        raise Refusal(f"the archive has no member {name!r}; {_menu(members)}")
    return stem


def _menu(members: dict[str, tarfile.TarInfo]) -> str:
    return f"choose with FILE:NAME among {', '.join(list(members)[:12])}{', ...' * (len(members) > 12)}"
