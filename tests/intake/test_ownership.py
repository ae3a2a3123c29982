"""Repeated solves leave nothing behind."""

import tracemalloc

import numpy as np
import pytest
from support import WORLD, distribute, gather, rows_of
from truth import assert_solved, laplacian, random_block

import distbcg

pytestmark = pytest.mark.mpi

A = laplacian(50, 60)
B = random_block(3000, 16)


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_caller_with_arrays_collects_no_copies_of_x(is_kept):
    operator = distribute(A)
    rhs, held = rows_of(operator, B), []
    out = np.empty_like(rhs)
    tracemalloc.start()
    with distbcg.BlockCG(operator, max_it=0) as solver:
        for _ in range(6):
            solver.solve(rhs, out=out) if is_kept else distbcg.solve(operator, rhs, max_it=0)
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[1] < out.nbytes


def test_the_x_of_a_result_lives_while_any_rank_holds_it_or_a_view():
    whole, rhs = laplacian(6, 7), random_block(42, 2)
    operator = distribute(whole, "empty")
    mine = rows_of(operator, rhs)
    out = np.empty_like(mine)
    with distbcg.BlockCG(operator) as solver:
        result = solver.solve(mine, out=out)
        X = solver.solve(2 * mine, out=out).X
        X = X.getDenseArray()[:, 1] if WORLD.rank == WORLD.size - 1 else None
        solver.solve(3 * mine, out=out).X.destroy()
        solver.solve(4 * mine, out=out)
    assert_solved(whole, rhs, result, gather(result.X))
    if X is not None:
        np.testing.assert_allclose(2 * X, out[:, 1])
