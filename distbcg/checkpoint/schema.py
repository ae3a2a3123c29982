"""The keys of a state file, and the fields of the records that they stand for.

A key never changes. A new one needs a new format version as `since`; older files give None for it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy import ndarray

from .._base.snapshot import Snapshot
from ..blocks.block import Block
from ..bounds.estimator import IterateBounds
from ..io.errors import Refusal
from ..iteration.loop import RunSettings
from ..iteration.retry import GroupBudget
from ..trust.mu import Mu


class Key(NamedTuple):
    name: str
    #: A class, a `Record`, [type] for a list, or a tuple of alternatives.
    type: Any
    #: Where it differs from the name.
    field: str = ""
    since: int = 1
    is_required: bool = True


class Record:
    def __init__(self, *keys: Key, make: Callable[..., Any] = Snapshot) -> None:
        self.keys, self.make = [key._replace(field=key.field or key.name) for key in keys], make


def _keys(kind: Any, *names: str) -> list[Key]:
    return [Key(name, kind) for name in names]


_REAL = float | int
MU = Record(
    Key("source", str), Key("value", (_REAL, None)), Key("risk", _REAL), Key("inherited", bool), make=Mu
)
BLOCK_CG = Record(
    *_keys(Block, "Q", "S"),
    *_keys(ndarray, "Phi", "Psi", "Delta", "Pi", "residual"),
    Key("E", (ndarray, None)),
    *_keys(_REAL, "drift", "grace"),
    Key("T", Block, is_required=False),
    Key("pauses", [_REAL], is_required=False),
)
PSEUDO_BLOCK_CG = Record(
    *_keys(Block, "W", "S"), *_keys(ndarray, "phi", "psi", "inverse", "residual", "allowed", "projected_at")
)
RADAU = Key("recurrences", [Record(Key("mu", _REAL), Key("state", ndarray))])
ESTIMATOR = Record(
    *_keys(ndarray, "gauss", "radau", "residual", "N"),
    *_keys(_REAL, "largest", "smallest"),
    Key("node", (Record(RADAU), Record(RADAU, Key("mu", _REAL), *_keys(ndarray, "Phi0", "pairs")), None)),
)
BOUNDS = Record(
    *_keys(ndarray, "lower", "upper", "residual"),
    *_keys((_REAL, None), "mu", "rayleigh"),
    make=IterateBounds,
)
SETTINGS = Record(
    Key("mu", MU),
    Key("first", int),
    Key("probe_risk", (_REAL, None)),
    Key("may_skip_probe", bool),
    Key("careful", bool, "extended_precision"),
    Key("apart", bool, "pseudo_block"),
    make=RunSettings,
)
STOPPING = Record(
    *_keys(ndarray, "energy", "next", "travelled", "b_norm", "first_energy"), Key("share", _REAL)
)
PROBE = Record(Key("gauges", [Record(Key("ratio", (ndarray, None)), Key("due", _REAL))], "tests"))
RUN = Record(
    Key("plan", SETTINGS, "settings"),
    *_keys(int, "steps", "width"),
    Key("scale", ndarray),
    Key("method", (BLOCK_CG, PSEUDO_BLOCK_CG)),
    Key("tracker", ESTIMATOR, "estimator"),
    Key("stopping", STOPPING),
    Key("fallback", Record(Key("passed", (Block, None))), "best"),
    Key("reading", BOUNDS, "bounds"),
    Key("probe", (PROBE, None)),
    Key("has_floor", bool, "has_residual_bound"),
)
GROUP_BUDGET = Record(
    Key("best", ndarray, "least_miss"), *_keys(bool, "may_split", "may_skip_probe"), make=GroupBudget
)
SEGMENT = Record(Key("first", int), *_keys(ndarray, "steps", "rows"), Key("mu_holds", bool))
GROUP = Record(
    Key("columns", [int]),
    Key("status", str),
    *_keys(int, "iterations", "check_iterations", "basis_bytes"),
    *_keys(_REAL, "risk", "ritz_value"),
    *_keys(bool, "reliable", "seeks_ritz_value"),
    Key("is_apart", bool, "pseudo_block"),
    Key("careful", bool, "extended_precision"),
    Key("reasons", [str]),
    Key("figures", ndarray, "latest"),
    Key("mu", MU),
    Key("ledger", Record(Key("stretches", [SEGMENT], "segments")), "history"),
    Key("running", (Record(Key("space", (RUN, None), "run"), Key("restarts", GROUP_BUDGET, "budget")), None)),
)
SOLVE = Record(
    Key("batches", [Record(Key("edges", [int]), Key("groups", [GROUP]))]),
    Key("disproved", (MU, None)),
    Key("probe", bool),
    Key("wants_coupling", bool, "prefers_block"),
)
OPTIONS = Record(
    *_keys((str, _REAL, None), "stop", "mu", "risk", "probe"),
    *_keys((str, _REAL), "rtol", "atol", "method", "block_size", "memory_limit"),
)
BUDGET = Record(Key("spent", int), Key("choices", [Record(Key("has_failed", bool), Key("why", str))]))
STATE = Record(
    *_keys(str, "scalars", "A", "B", "M"),
    *_keys(int, "rows", "columns"),
    Key("options", OPTIONS),
    Key("course", BUDGET, "budget"),
    Key("solve", SOLVE),
    Key("X", [Record(Key("columns", [int]), Key("values", Block))]),
)


def encode(value: Any, kind: Any, block: Callable[[Any], Any]) -> Any:
    """The tree for the file. `block` is applied to each block."""
    if value is None:
        return None
    if isinstance(kind, tuple):
        kind = _likeliest(kind, lambda key: hasattr(value, key.field))
    if isinstance(kind, Record):
        fields = [(key, getattr(value, key.field)) for key in kind.keys]
        return {key.name: encode(v, key.type, block) for key, v in fields if key.is_required or v is not None}
    if isinstance(kind, list):
        return [encode(item, kind[0], block) for item in value]
    return block(value) if kind is Block else value


def decode(tree: Any, kind: Any, version: int, path: str = "") -> Any:
    """The records of a file's tree. Refuses one that lacks a key, or has a value of another type."""
    if isinstance(kind, tuple):
        if any(tree is None if each is None else _is_plain(tree, each) for each in kind):
            return tree
        kind = _likeliest(kind, lambda key: isinstance(tree, dict) and key.name in tree)
    if isinstance(kind, Record) and isinstance(tree, dict):
        fields = dict.fromkeys(key.field for key in kind.keys)
        for key in kind.keys:
            if key.name in tree:
                fields[key.field] = decode(tree[key.name], key.type, version, f"{path}.{key.name}")
            elif key.is_required and key.since <= version:
                raise Refusal(f"the state lacks the key {f'{path}.{key.name}'[1:]}: remove it to start anew")
        return kind.make(**fields)
    if isinstance(kind, list) and isinstance(tree, list):
        return [decode(item, kind[0], version, path) for item in tree]
    if not _is_plain(tree, kind):
        raise Refusal(f"the state has a wrong kind of value under {path[1:]}: remove it to start anew")
    return tree


def _is_plain(value: Any, kind: Any) -> bool:
    return (
        callable(value) if kind is Block else not isinstance(kind, Record | list) and isinstance(value, kind)
    )


def _likeliest(kinds: tuple[Any, ...], has: Callable[[Key], bool]) -> Any:
    """The first of the records with the most keys present."""
    return max(kinds, key=lambda kind: sum(map(has, kind.keys)) if isinstance(kind, Record) else -1)
