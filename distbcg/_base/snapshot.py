"""What the parts of a solve give to a checkpoint, and take back from it."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any


class Snapshot(SimpleNamespace):
    """A frozen record, whose fields `checkpoint/schema.py` lists. A `Block` comes back as a collective
    function that fills an array.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a snapshot is frozen")

    def replace(self, **changes: Any) -> Snapshot:
        return Snapshot(**(vars(self) | changes))
