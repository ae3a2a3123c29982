"""Groups of columns that advance together, sharing each product and each reduction.

A group's iteration is a generator. It yields a request where a regular iteration communicates, and is
sent the reduced answer.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.runtime import MPI, Array
from ..reason import Failure, Reason
from .block import Block
from .space import Space


class Product(NamedTuple):
    """Set T = A S, if `precise` in double-double. The answer is SᴴT, with SᴴQ under it if Q is given."""

    S: Block
    T: Block
    Q: Block | None = None
    precise: bool = False


class Sum(NamedTuple):
    """The answer is the sum over ranks. X has not moved yet, so a vote to stop may raise `Failure`."""

    local: Array


R = TypeVar("R")
Task = Generator[Product | Sum, Array, R]


def run_together(
    space: Space,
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
                answers = _products(space, list(products.values()))
            else:
                served = list(waiting)
                *answers, votes = _sum(space, [*(request.local for request in waiting.values()), vote()])
                stop = count(votes.real)
            if not all(resume(task, answer, stop) for task, answer in zip(served, answers, strict=True)):
                return False
        # The same for a task that is alone, without the cost of sorting requests and splitting answers.
        for task in list(waiting):
            while waiting:
                if type(request := waiting[task]) is Product:
                    answer, stop = _product(space, request), None
                else:
                    local = request.local
                    total = space.reduce_in_place(np.concatenate((local.ravel(), vote())), MPI.SUM)
                    answer, stop = total[: local.size].reshape(local.shape), count(total[local.size :].real)
                if not resume(task, answer, stop):
                    return False
        return True
    finally:
        for task in waiting:
            task.close()


def _split(flat: Array, shapes: Iterable[tuple[int, ...]]) -> list[Array]:
    parts, done = [], 0
    for shape in shapes:
        size = shape[0] if len(shape) == 1 else shape[0] * shape[1]
        parts.append(flat[done : done + size].reshape(shape))
        done += size
    return parts


def _sum(space: Space, parts: list[Array]) -> list[Array]:
    return _split(
        space.reduce_in_place(np.concatenate(parts, axis=None), MPI.SUM), (part.shape for part in parts)
    )


def _multiply(space: Space, S: Block, T: Block, widths: tuple[int, ...], precise: bool) -> Array:
    if not precise:
        return space.multiply_gram(S, T, widths)
    space.multiply_precisely(S, T)
    return space.local_gram(S, T).ravel()


def _product(space: Space, request: Product) -> Array:
    S, T, Q, precise = request
    local = _multiply(space, S, T, (S.width,), precise)
    if Q is not None:
        local = np.concatenate((local, space.local_gram(S, Q, False).ravel()))
    return space.reduce_in_place(local, MPI.SUM).reshape(-1, S.width)


def _products(space: Space, requests: list[Product]) -> list[Array]:
    """One product for each run of adjacent groups, and one reduction for all."""
    runs = [[requests[0]]]
    for request in requests[1:]:
        last = runs[-1][-1]
        if request.S.follows(last.S) and request.T.follows(last.T) and not (request.precise or last.precise):
            runs[-1].append(request)
        else:
            runs.append([request])
    parts = []
    for run in runs:
        S, T = run[0].S.through(run[-1].S), run[0].T.through(run[-1].T)
        parts.append(_multiply(space, S, T, tuple(request.S.width for request in run), run[0].precise))
    crossed = [i for i, request in enumerate(requests) if request.Q is not None]
    parts += [space.local_gram(S, Q, False) for S, _, Q, _ in requests if Q is not None]
    shapes = [(requests[i].S.width,) * 2 for i in (*range(len(requests)), *crossed)]
    answers = _split(space.reduce_in_place(np.concatenate(parts, axis=None), MPI.SUM), shapes)
    for i, cross in zip(crossed, answers[len(requests) :], strict=True):
        answers[i] = np.vstack([answers[i], cross])
    return answers[: len(requests)]
