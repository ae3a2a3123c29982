"""Progress towards the tolerance: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ...result import Progress
from .. import job
from . import summary
from .pace import Pace, duration

_LONGEST_PAUSE = 30.0  # seconds between lines; the first come sooner
_WIDE = 110  # characters from which the batch leaves room for the bar
_SLOW, _MANY = 2.0, 50  # seconds and iterations after which a preconditioner is suggested


def _is_below_the_launcher(process: Path) -> bool:
    """A rank's wrapper, or the daemon through which MPICH starts a node's ranks."""
    if "pmi_proxy" in (process / "comm").read_text():
        return True
    environment = b"\0" + (process / "environ").read_bytes()
    return any(f"\0{name}=".encode() in environment for name in job.RANK_VARIABLES)


def _terminal_width() -> int | None:
    """The width of the user's terminal, or None if the output goes elsewhere.

    A launcher puts its own pipes and pseudo-terminals in between, so look at the launcher's output.
    """
    try:
        if job.launcher_rank() is None:
            return os.get_terminal_size(sys.stderr.fileno()).columns or 80
        process = Path("/proc", str(os.getppid()))
        while _is_below_the_launcher(process):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        if not os.readlink(process / "fd" / "2").startswith(("/dev/pts/", "/dev/tty")):
            return None
        descriptor = os.open(process / "fd" / "2", os.O_WRONLY | os.O_NOCTTY)
        try:
            return os.get_terminal_size(descriptor).columns or 80
        finally:
            os.close(descriptor)
    except (OSError, ValueError):
        return None


class Silent:
    """Says what is being solved, once the input has passed its tests."""

    def __init__(self, stop: str, setting: dict[str, Any]) -> None:
        self._stop, self._setting = stop, setting
        self._columns: range | None = None
        self._first = 1.0
        self._pace = Pace()
        self._hint_at = time.monotonic() + _SLOW if setting["options"]["pc"] == "none" else np.inf

    def update(self, progress: Progress) -> None:
        if self._columns is None:
            job.say(summary.heading(self._setting))
        if progress.iteration >= _MANY and time.monotonic() > self._hint_at:
            self._hint_at = np.inf
            self.say(f"hint: this solve has no preconditioner; {self._stronger()} may be far faster")
        span = slice(progress.columns.start, progress.columns.stop)
        measure = (progress.upper if self._stop == "error" else progress.residual)[span]
        excess = np.where(measure > 0, measure / progress.tolerance[span], 0).max()
        if progress.columns != self._columns:
            if self._columns is None or span.start <= self._columns.start:  # a new pass
                self._pace = Pace()
            self._columns, self._first = progress.columns, 1.0
        if np.isfinite(excess):
            self._first = max(self._first, excess)
        # The way to the tolerance is counted in digits.
        done = (
            1.0 if excess <= 1 else 1 - np.log(excess) / np.log(self._first) if np.isfinite(excess) else 0.0
        )
        figure = f"{'error <=' if self._stop == 'error' else 'residual'} {measure.max():.2e}"
        if self._stop == "error" and progress.risk == 1:
            figure, done = f"error >= {progress.lower[span].max():.2e}, mu not settled", min(done, 0.99)
        columns = len(progress.upper)
        batch = f", columns {span.start}-{span.stop - 1} of {columns}" * (len(progress.columns) < columns)
        left = self._pace.seconds_left(time.monotonic(), progress.columns, columns, done)
        fraction = (span.start + done * len(progress.columns)) / columns
        self.show(fraction, left, f"iteration {progress.iteration}, {figure}", batch)

    def _stronger(self) -> str:
        name = "-pc_type" if "pc_type" in self._setting["petsc_options"] else "--pc"
        return f"{name} auto{' with --mu auto' * isinstance(self._setting['options']['mu'], float)}"

    def say(self, text: str) -> None:
        job.say(text)

    def show(self, fraction: float, left: float | None, text: str, batch: str) -> None:
        pass

    def close(self) -> None:
        pass


class Lines(Silent):
    def __init__(self, stop: str, setting: dict[str, Any], longest_pause: float) -> None:
        super().__init__(stop, setting)
        self._began, self._next, self._longest_pause = time.monotonic(), 0.0, longest_pause

    def show(self, fraction: float, left: float | None, text: str, batch: str) -> None:
        seconds = time.monotonic() - self._began
        if seconds >= self._next:
            self._next = seconds + min(max(seconds, 1.0), self._longest_pause)
            rest = "" if left is None else f", about {duration(left)} left"
            job.say(f"{seconds:7.1f} s {fraction:4.0%}  {text}{batch}{rest}")


class Bar(Silent):
    def __init__(self, stop: str, setting: dict[str, Any], width: int) -> None:
        super().__init__(stop, setting)
        self._width = width
        self._bar: Any = None

    def show(self, fraction: float, left: float | None, text: str, batch: str) -> None:
        if left is not None:  # first, as a narrow terminal cuts the end
            text = f"{duration(left)} left, {text}"
        text += batch * (self._width >= _WIDE)
        if self._bar is None:
            form = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
            self._bar = tqdm(
                total=1.0, desc=text, bar_format=form, ncols=self._width - 1, nrows=9, miniters=0, leave=False
            )
        self._bar.set_description_str(text, refresh=False)
        self._bar.n = fraction
        self._bar.update(0)

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        job.say(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def make_display(mode: str, stop: str, setting: dict[str, Any]) -> Silent:
    width = _terminal_width() if mode in ("auto", "bar") else None
    if mode == "bar" or width:
        return Bar(stop, setting, width or 80)
    return (
        Silent(stop, setting)
        if mode == "none"
        else Lines(stop, setting, 0 if mode == "every" else _LONGEST_PAUSE)
    )
