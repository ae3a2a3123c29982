"""One solver's use of a multigrid cache: its cycle, its counts, and when to build anew."""

from __future__ import annotations

from collections.abc import Callable

from ..blocks.preconditioner import Preconditioner
from ..options import Options
from .multigrid_cache import MultigridCache
from .rebuild_rule import digits


class Upkeep:
    """Methods are collective."""

    def __init__(self, cache: MultigridCache, cycle: Callable[[], Preconditioner]) -> None:
        """`cycle` gives the present one of the cache, as the solver needs it."""
        self.cache, self._cycle = cache, cycle

    def _may_renew(self, options: Options) -> bool:
        is_free = options.reuse == "none" or (options.reuse == "auto" and not self.cache.was_told_to_keep)
        return self.cache.analysis is not None and (is_free or self.cache.is_fresh)

    def before_solve(self, options: Options, columns: int, max_it: int) -> Preconditioner | None:
        """A new cycle, if one is due."""
        cache, is_mu_given = self.cache, isinstance(options.mu, float) and not options.estimates_mu
        if not self._may_renew(options):
            return None
        if cache.is_fresh:
            return self.renewed(columns) if not is_mu_given and cache.is_due(columns) else None
        # A number for μ was meant for a fresh cycle, and a low limit leaves no room for a second try.
        is_short = 3 * cache.patience(_digits(options), columns) > max_it
        is_wholly = options.reuse == "none" or is_mu_given or is_short
        return self.renewed(columns, is_wholly) if is_wholly or cache.is_due(columns) else None

    def patience(self, options: Options, columns: int) -> int | None:
        """Not collective. The iterations that this cycle may take, if a better one can be made."""
        is_stale = self._may_renew(options) and not self.cache.is_fresh
        return self.cache.patience(_digits(options), columns) if is_stale else None

    def renewed(self, columns: int, is_wholly: bool = False) -> Preconditioner:
        self.cache.renew(columns, is_wholly)
        return self._cycle()

    def note(self, options: Options, iterations: int, has_probe: bool, columns: int) -> None:
        """Not collective. A solve has converged."""
        self.cache.note(iterations, digits(options.rtol, has_probe), columns)


def _digits(options: Options) -> float:
    return digits(options.rtol, options.has_probe and options.estimates_mu)
