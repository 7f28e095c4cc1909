"""The progress bar of a solve. A thread draws it, since the solve may be compiling or waiting."""

import math
import sys
import threading
import time
from typing import NamedTuple

from tqdm import tqdm

DELAY = 2.0
"""Seconds before it appears."""
_REFRESH = 0.25
_FORMAT = "madmm {percentage:3.0f}% |{bar:10}| {desc}"  # a narrow terminal cuts the end off
_NOTEBOOKS = ("ipykernel", "marimo")


def has_a_reader() -> bool:
    """Whether standard error is a terminal, or a notebook's."""
    try:
        return type(sys.stderr).__module__.startswith(_NOTEBOOKS) or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


class Reading(NamedTuple):
    phase: str
    steps: int
    worst: float
    """The largest measure that the tolerance covers."""
    tol: float
    max_iter: float


class Bar:
    """It fills as the error falls from 1 to the tolerance, in its logarithm."""

    def __init__(self) -> None:
        self.is_compiling = False
        self._began = time.perf_counter()
        self._place, self._error, self._share = "", "", 0.0
        self._thread: threading.Thread | None = None

    def is_due(self) -> bool:
        """Short solves start no thread, and read nothing back."""
        return self._thread is not None or time.perf_counter() - self._began > _REFRESH

    def start(self) -> None:
        if self._thread is None:
            self._closed = threading.Event()
            self._thread = threading.Thread(target=self._draw, daemon=True)
            self._thread.start()

    def update(self, reading: Reading) -> None:
        phase, steps, worst, tol, max_iter = reading
        self._place, self._error = f"{phase} step {steps}", ""
        if not tol:
            self._error, self._share = f" of {max_iter:.0f}", steps / max_iter
        elif 0 < worst < math.inf:
            self._error = f", error {worst:.1e} for tol {tol:.1e}"
            self._share = max(self._share, math.log(worst) / math.log(min(tol, 0.5)))
        self.start()

    def close(self) -> None:
        if self._thread is not None:
            self._closed.set()
            self._thread.join()

    def _describe(self) -> str:
        text = self._place + self._error or "starting"
        if self.is_compiling:
            text = f"compiling, at {self._place}" if self._place else "compiling"
        return f"{time.perf_counter() - self._began:.0f} s: {text}"

    def _draw(self) -> None:
        if self._closed.wait(self._began + DELAY - time.perf_counter()):
            return
        with tqdm(desc=self._describe(), total=1, bar_format=_FORMAT, leave=False) as bar:
            while True:
                bar.n = min(self._share, 1)
                bar.set_description_str(self._describe())
                if self._closed.wait(_REFRESH):
                    return
