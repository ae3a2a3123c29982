"""Tar and zip archives: NAME.mtx with NAME_b.mtx beside it as SuiteSparse has them, A with b, or one file."""

from __future__ import annotations

import tarfile
import zipfile
from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO

from ..errors import Refusal
from ..source import Member, Source, member_name
from ..variables import menu

_RIGHT_HAND_SIDES = ("b", "B", "rhs", "RHS")


def is_npz(source: Source) -> bool:
    """Whether a zip archive holds arrays from NumPy and no other data."""
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        paths = [PurePosixPath(name) for name in archive.namelist()]
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(map(str, paths)):
        raise Refusal("it is a workbook or a document; export the table as CSV")
    kinds = {path.suffix for path in paths if not path.name.startswith(".")}
    return ".npy" in kinds and kinds <= {".npy", ".json", ".md", ""}


def matrix(source: Source) -> Source:
    members = _members(source)
    return _named(source, members) or _checked(source, members[_main(members)])


def block(source: Source) -> Source | None:
    """The member named, or else the right-hand sides if they have a file of their own."""
    members = _members(source)
    if source.name:
        return _named(source, members)
    found = _right_hand_sides(members)
    return None if found is None else _checked(source, members[found])


def has_rhs(source: Source) -> bool:
    members = _members(source)
    return len(members) > 1 and _right_hand_sides(members) is not None


def others(source: Source) -> list[str]:
    """The members with data, apart from the matrix."""
    members = _members(source)
    taken = matrix(source).member
    return [key for key in _data(members) if member_name(members[key]) != member_name(taken)]


def _members(source: Source) -> dict[str, Member]:
    """The files by their stems. Nothing is extracted to disk."""
    files: list[Member]
    with source.open() as stream:
        if stream.read(2) == b"PK" and zipfile.is_zipfile(stream):
            with zipfile.ZipFile(stream) as zipped:
                files = [member for member in zipped.infolist() if not member.is_dir()]
        else:
            stream.seek(0)
            with tarfile.open(fileobj=stream, mode="r:") as archive:
                files = [member for member in archive if member.isfile()]
            _drain(stream)
    paths = {PurePosixPath(member_name(member)): member for member in files}
    paths = {path: member for path, member in paths.items() if path.name[0] != "." and path.suffix != ".info"}
    if not paths:
        raise Refusal("the archive holds no files")
    stems = [_stem(path) for path in paths]
    return {
        stem if stems.count(stem) == 1 else str(path): member
        for stem, (path, member) in zip(stems, paths.items(), strict=True)
    }


def _stem(path: PurePosixPath) -> str:
    return (path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path).stem


def _drain(stream: IO[bytes]) -> None:
    """A compressed stream checks its sum only at the end."""
    while stream.read(1 << 20):
        pass


def _checked(source: Source, member: Member, name: str | None = None) -> Source:
    chosen = replace(source, name=name, member=member)
    if isinstance(member, zipfile.ZipInfo):
        if member.flag_bits & 1:
            raise Refusal("the archive is encrypted; unpack it first")
        with chosen.open() as stream:
            _drain(stream)
    return chosen


def _data(members: dict[str, Member]) -> list[str]:
    """Without what looks like a description, unless there is nothing else."""
    paths = {key: PurePosixPath(member_name(member).lower()) for key, member in members.items()}
    plain = [key for key, path in paths.items() if path.stem not in ("readme", "license", "licence")]
    roles = ("A", *_RIGHT_HAND_SIDES)
    likely = [key for key in plain if paths[key].suffix not in (".txt", ".md", "") or key in roles]
    return likely if set(likely) - set(_RIGHT_HAND_SIDES) else plain or list(members)


def _main(members: dict[str, Member]) -> str:
    keys = [key for key in _data(members) if key not in _RIGHT_HAND_SIDES] or list(members)
    shortest = min(keys, key=len)
    if "A" in keys:
        return "A"
    if not all(key == shortest or key.startswith(f"{shortest}_") for key in keys):
        raise Refusal(f"the archive holds several files; {menu(list(members))}")
    return shortest


def _right_hand_sides(members: dict[str, Member]) -> str | None:
    stem = min(_data(members), key=len)
    return next((key for key in (f"{stem}_b", f"{stem}_rhs", *_RIGHT_HAND_SIDES) if key in members), None)


def _named(source: Source, members: dict[str, Member]) -> Source | None:
    """FILE:MEMBER, FILE:MEMBER:NAME, or FILE:NAME for something within the only member."""
    if source.name is None:
        return None
    data = _data(members)
    for name, inner in ((source.name, ""), source.name.rpartition(":")[::2]):
        for key, member in members.items():
            path = PurePosixPath(member_name(member))
            if name in (key, member_name(member), path.name):
                return _checked(source, member, inner or None)
        if (key := f"{min(data, key=len)}_{name}") in members:
            return _checked(source, members[key], inner or None)
    if len(data) == 1:
        return _checked(source, members[data[0]], source.name)
    raise Refusal(f"the archive has no member {source.name!r}; {menu(list(members))}")
