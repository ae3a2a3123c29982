"""Sharper bounds on earlier iterates from later steps.

With C = Θ_ℓ + … + Θ_k, the squared error of iterate ℓ lies in [C, C − Θ_k + Θ_k^(μ)]. A delay rule
picks k for each ℓ. The rule without μ is that of Meurant, Papež and Tichý, Accurate error estimation in CG.
"""

from __future__ import annotations

import numpy as np

from .._base.runtime import Array

TAU = 0.25  # the relative accuracy sought in the squared error
_LOOK_BACK = 1e4  # the rule without μ learns from the steps over which the squared error fell this much


def delayed_bounds(gauss: Array, radau: Array, delay: int | str) -> tuple[Array, Array]:
    """Lower and upper error bounds from the diagonals of Θ and Θ^(μ), each with a row per iterate.

    The last iterates use as many steps as there are.
    """
    count = len(gauss)
    # Summed from the small end, so that differences of tails keep their relative accuracy.
    tails = np.zeros((count + 1, gauss.shape[1]))
    tails[:-1] = gauss[::-1].cumsum(axis=0)[::-1]
    if isinstance(delay, int):
        last = np.broadcast_to(
            np.minimum(np.arange(count) + min(delay, count) - 1, count - 1)[:, None], gauss.shape
        )
    elif np.isfinite(radau).all():
        last = np.array([_with_mu(*c) for c in zip(gauss.T, radau.T, tails.T, strict=True)]).T
    else:
        last = np.stack([_without_mu(*c) for c in zip(gauss.T, tails.T, strict=True)], axis=1)
    columns = np.arange(gauss.shape[1])
    earlier = tails[:-1] - tails[last, columns]
    return np.sqrt(earlier + gauss[last, columns]), np.sqrt(earlier + np.maximum(radau, gauss)[last, columns])


def _with_mu(gauss: Array, radau: Array, tails: Array) -> Array:
    """For each ℓ the first k ≥ ℓ with Θ_k^(μ) − Θ_k ≤ τC."""
    needed = np.minimum.accumulate((radau - gauss) / TAU + tails[1:])
    first = (-needed).searchsorted(-tails[:-1])
    return np.minimum(np.maximum(first, np.arange(len(gauss))), len(gauss) - 1)


def _without_mu(gauss: Array, tails: Array) -> Array:
    """For each ℓ the first k with sΘ_k ≤ τ(C − Θ_k), where s is the worst recent ratio C_j/Θ_j."""
    last = np.full(len(gauss), len(gauss) - 1)
    inverse = 1 / np.maximum(gauss, np.finfo(float).tiny)
    rising = -tails
    waiting = 0
    for k in range(1, len(gauss)):
        rest = tails[k + 1]
        far = rest + _LOOK_BACK * (tails[waiting] - rest)
        p = min(max(int(rising.searchsorted(-far, "right")) - 1, 0), k - 1)
        s = ((tails[p:k] - rest) * inverse[p:k]).max()
        while waiting < k and s * gauss[k] <= TAU * (tails[waiting] - tails[k]):
            last[waiting] = k
            waiting += 1
    return last
