"""What the set-up adds to the model, with the analysis of A."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from .traffic import COUNTS


@dataclass(frozen=True)
class SetupModel:
    """Seconds = the rows' work, shared + what every rank repeats + communication."""

    row_seconds: float
    serial_seconds: float
    #: These three are for each level of a tree over the ranks, down which most of the messages go too.
    messages: float
    collectives: float
    collective_bytes: float
    sent_bytes: float

    def seconds(self, rows: int, ranks: int, latency: float, bandwidth: float) -> float:
        level = (self.messages + self.collectives) * latency + self.collective_bytes / bandwidth
        network = _depth(ranks) * level + (ranks > 1) * self.sent_bytes / bandwidth
        return self.row_seconds * math.ceil(rows / ranks) + self.serial_seconds + network


def _depth(ranks: int) -> int:
    return math.ceil(math.log2(ranks))


def fit_setup(base: dict[str, Any], widest: dict[str, Any], serial_seconds: float) -> SetupModel:
    """Times come from the point `base`, and counts from the one with the most ranks."""
    counts = {
        name: sum(widest.get(f"{stage}_{name}", 0) for stage in ("analysis", "setup")) for name in COUNTS
    }
    serial = min(serial_seconds, base["setup_seconds"])
    return SetupModel(
        row_seconds=(base["setup_seconds"] - serial) / math.ceil(base["rows"] / base["ranks"]),
        serial_seconds=serial,
        messages=counts["messages"] / max(1, _depth(widest["ranks"])),
        collectives=counts["collectives"],
        collective_bytes=counts["collective_bytes"],
        sent_bytes=counts["sent_bytes"],
    )
