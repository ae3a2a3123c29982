"""Messages to ranks that do not expect them."""

import numpy as np
import pytest
from support import WORLD, PETSc

from distbcg._base.exchange import sparse_exchange


@pytest.mark.mpi
def test_each_rank_gets_what_is_meant_for_it_in_each_round():
    rng = np.random.default_rng(0)
    for length in rng.choice([0, 3, 100_000], 30):
        sends = rng.random((WORLD.size, WORLD.size)) < 0.5
        outgoing = {
            int(to): np.full(length, 10 * WORLD.rank + to) for to in np.flatnonzero(sends[WORLD.rank])
        }
        incoming = sparse_exchange(PETSc.COMM_WORLD.tompi4py(), outgoing)
        assert list(incoming) == np.flatnonzero(sends[:, WORLD.rank]).tolist()
        for source, part in incoming.items():
            assert len(part) == length and (part == 10 * source + WORLD.rank).all()
