"""The words that start a job, from the template that `--launcher` gives."""

from __future__ import annotations

import os
import re
import shlex
from bisect import bisect_left
from itertools import accumulate


def launch_words(template: str, ranks: int) -> list[str]:
    if "{ranks}" not in template:
        template += " -n {ranks}"
    if "{nodes}" in template:
        template = template.replace("{nodes}", str(_fewest_nodes(ranks)))
    return shlex.split(template.replace("{ranks}", str(ranks)))


def _fewest_nodes(ranks: int) -> int:
    """How many of the allocation's nodes the ranks fill, taken in Slurm's order."""
    listed = os.environ.get("SLURM_TASKS_PER_NODE", "")
    tasks: list[int] = []
    for part in listed.split(","):
        if not (found := re.fullmatch(r"(\d+)(?:\(x(\d+)\))?", part)):
            cause = f"is {listed!r}, not a list like '64(x3),32'" if listed else "is not set"
            raise ValueError(f"{{nodes}} in --launcher needs Slurm's SLURM_TASKS_PER_NODE, which {cause}")
        tasks += [int(found[1])] * int(found[2] or 1)
    if ranks > sum(tasks):
        raise ValueError(f"--ranks asks for {ranks}, but the Slurm allocation has {sum(tasks)} tasks")
    return bisect_left(list(accumulate(tasks)), ranks) + 1
