"""Groups of columns that advance together, sharing each product and each reduction.

A group's iteration is a generator. It yields a request where a regular iteration communicates, and is
sent the reduced answer.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.runtime import MPI, Array
from ..reason import Failure, Reason
from .block import Block
from .operators import BlockOperators


class Product(NamedTuple):
    """Set T = A S, if `precise` in double-double. The answer is SᴴT, with SᴴQ under it if Q is given."""

    S: Block
    T: Block
    Q: Block | None = None
    precise: bool = False


class Sum(NamedTuple):
    """The answer is the sum over ranks, or a `Failure` if they have voted to stop.

    A `product` comes first, and its SᴴT goes under the answer. `behind` runs while the sum travels, and
    after the vote: until then a monitor must find X where it was.
    """

    local: Array
    product: Product | None = None
    behind: Callable[[], None] | None = None


R = TypeVar("R")
Task = Generator[Product | Sum, Array, R]


def run_together(
    ops: BlockOperators,
    tasks: Iterable[Task[Any]],
    vote: Callable[[], Array] = lambda: np.zeros(0),
    count: Callable[[Array], Reason | None] = lambda votes: None,
) -> bool:
    """Run the tasks to their end, unless one returns True: that ends the others, and gives False.

    Before each sum this rank's `vote` is taken; it rides on the reduction.
    """
    waiting: dict[Task[Any], Any] = dict.fromkeys(tasks)

    def resume(task: Task[Any], answer: Any, stop: Reason | None = None) -> bool:
        try:
            waiting[task] = task.send(answer) if stop is None else task.throw(Failure(stop))
        except StopIteration as end:
            del waiting[task]
            return not end.value
        return True

    try:
        if not all(resume(task, None) for task in list(waiting)):
            return False
        while len(waiting) > 1:
            products = {task: request for task, request in waiting.items() if isinstance(request, Product)}
            if products:
                served, stop = list(products), None
                answers = _products(ops, list(products.values()))
            else:
                served = list(waiting)
                *answers, votes = _sums(ops, list(waiting.values()), vote)
                stop = count(votes.real)
            # Each gets its answer, whatever the others do with theirs: its X may have moved already.
            if not all([resume(task, answer, stop) for task, answer in zip(served, answers, strict=True)]):
                return False
        # The same for a task that is alone, without the cost of sorting requests and splitting answers.
        for task in list(waiting):
            while waiting:
                if type(request := waiting[task]) is Product:
                    answer, stop = _product(ops, request), None
                else:
                    answer, votes = _sum(ops, request, vote)
                    stop = count(votes.real)
                if not resume(task, answer, stop):
                    return False
        return True
    finally:
        for task in waiting:
            task.close()


def _multiply(ops: BlockOperators, S: Block, T: Block, widths: tuple[int, ...], precise: bool) -> Array:
    if not precise:
        return ops.multiply_gram(S, T, widths)
    ops.multiply_precisely(S, T)
    return ops.local_gram(S, T).ravel()


def _product(ops: BlockOperators, request: Product) -> Array:
    S, T, Q, precise = request
    local = _multiply(ops, S, T, (S.width,), precise)
    if Q is not None:
        local = np.concatenate((local, ops.local_gram(S, Q, False)), None)
    return ops.reduce_in_place(local, MPI.SUM).reshape(-1, S.width)


def _sum(ops: BlockOperators, request: Sum, vote: Callable[[], Array]) -> tuple[Array, Array]:
    local, product, behind = request
    if product is not None:
        gram = ops.multiply_gram(product.S, product.T, (product.S.width,))
        local = np.concatenate((local, gram.reshape(-1, product.S.width)))
    total = ops.reduce_in_place(np.concatenate((local, vote()), None), MPI.SUM, (behind,) if behind else ())
    return total[: local.size].reshape(local.shape), total[local.size :]


def _local_grams(ops: BlockOperators, requests: list[Product]) -> Iterator[Array]:
    """This rank's SᴴT for each request, by one product for each run of adjacent groups."""
    runs: list[list[Product]] = []
    for request in requests:
        last = runs[-1][-1] if runs else request
        if request.S.follows(last.S) and request.T.follows(last.T) and not (request.precise or last.precise):
            runs[-1].append(request)
        else:
            runs.append([request])
    for run in runs:
        S, T = run[0].S.through(run[-1].S), run[0].T.through(run[-1].T)
        widths = tuple(request.S.width for request in run)
        grams = _multiply(ops, S, T, widths, run[0].precise)
        for width, end in zip(widths, accumulate(w * w for w in widths), strict=True):
            yield grams[end - width * width : end].reshape(width, width)


def _reduce(
    ops: BlockOperators, shares: list[list[Array]], behind: Sequence[Callable[[], None]] = ()
) -> list[Array]:
    """One reduction for all. The parts of each share come back one under the other."""
    total = np.concatenate([part.ravel() for parts in shares for part in parts])
    ops.reduce_in_place(total, MPI.SUM, behind)
    answers, done = [], 0
    for parts in shares:
        size = sum(part.size for part in parts)
        answers.append(total[done : done + size].reshape(-1, *parts[0].shape[1:]))
        done += size
    return answers


def _products(ops: BlockOperators, requests: list[Product]) -> list[Array]:
    shares = [[gram] for gram in _local_grams(ops, requests)]
    for parts, (S, _, Q, _) in zip(shares, requests, strict=True):
        if Q is not None:
            parts.append(ops.local_gram(S, Q, False))
    return _reduce(ops, shares)


def _sums(ops: BlockOperators, requests: list[Sum], vote: Callable[[], Array]) -> list[Array]:
    grams = _local_grams(ops, [request.product for request in requests if request.product])
    shares = [[local, next(grams)] if product else [local] for local, product, _ in requests]
    return _reduce(ops, [*shares, [vote()]], [request.behind for request in requests if request.behind])
