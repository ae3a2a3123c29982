"""What a multigrid cycle adds to the model: its levels, their messages, and work that few ranks share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from ..preconditioners.multigrid.agglomeration import LEAST_ENTRIES
from ..preconditioners.multigrid.coarsest import COARSEST

_EXCHANGES = 4  # of a level that lies on several ranks
# What an exchange costs in Python on a network without delay. Nominal, as one rank cannot show it.
_EXCHANGE_SECONDS = 10e-6
# A problem of one or two levels says little about the ratio between them.
_LEAST_COARSENING = 2.0


def sides(ranks: int) -> int:
    """The neighbours of a slab."""
    return min(ranks - 1, 2)


@dataclass(frozen=True)
class Cycle:
    """Each level has `coarsening` times fewer rows and entries than the one above."""

    coarsening: float
    row_entries: float
    entry_seconds: float
    #: The messages of an exchange, over those of a slab.
    fan_out: float

    def levels(self, rows: int) -> int:
        return 1 + max(0, math.ceil(math.log(rows / COARSEST, self.coarsening)))

    def _smoothed(self, rows: int, ranks: int) -> list[tuple[float, int]]:
        """The entries of each level but the coarsest, and the ranks that hold it after merging."""
        found = [(rows * self.row_entries, ranks)]
        for _ in range(self.levels(rows) - 2):
            entries = found[-1][0] / self.coarsening
            merged = max(1, int(entries // LEAST_ENTRIES))
            found.append((entries, merged if 2 * merged <= ranks else ranks))
        return found

    def _spread(self, rows: int, ranks: int) -> list[int]:
        return [holders for _, holders in self._smoothed(rows, ranks) if holders > 1]

    def messages(self, rows: int, ranks: int) -> float:
        """Those of the busiest rank."""
        return _EXCHANGES * self.fan_out * sum(map(sides, self._spread(rows, ranks)))

    def halos(self, rows: int, ranks: int) -> float:
        """The bytes of those, in halos of the product: single precision, and surfaces of solids."""
        depths = range(len(self._spread(rows, ranks)))
        return _EXCHANGES / 2 * sum(self.coarsening ** (-2 / 3 * depth) for depth in depths)

    def unshared_seconds(self, rows: int, ranks: int) -> float:
        """The wait for levels on fewer ranks, and the calls around the exchanges."""
        excess = sum(entries / holders - entries / ranks for entries, holders in self._smoothed(rows, ranks))
        return excess * self.entry_seconds + _EXCHANGES * len(self._spread(rows, ranks)) * _EXCHANGE_SECONDS


def fit_cycle(base: dict[str, Any], widest: dict[str, Any]) -> Cycle:
    """Times come from the point `base`, and counts from the one with the most ranks."""
    steps = max(2, widest["levels"]) - 1.5  # on average, the last step ends half a step under the limit
    coarsening = max(_LEAST_COARSENING, (widest["rows"] / COARSEST) ** (1 / steps))
    # The cycle's time includes dense passes on the finest level, which coarse ones lack. Their two sweeps in
    # single precision take less for an entry than the product in double, so that is a bound too.
    finest = min(base["pc_seconds"] * (1 - 1 / coarsening), base["product_seconds"])
    entry_seconds = finest * base["ranks"] / base["nonzeros"]
    cycle = Cycle(coarsening, base["nonzeros"] / base["rows"], entry_seconds, fan_out=1)
    of_slabs = cycle.messages(widest["rows"], widest["ranks"])
    return replace(cycle, fan_out=widest["cycle_messages"] / of_slabs) if of_slabs else cycle
