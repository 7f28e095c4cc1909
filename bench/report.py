"""Timing, and tables in Markdown."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    result: Any
    seconds: float
    """The median of the warm calls."""
    first: float
    """The first call, with its compilation."""


def timed(function, repeats=7, budget=5.0):
    """Call once, then up to `repeats` times more, or until the warm calls pass `budget` seconds."""
    times = []
    while len(times) <= repeats and (len(times) < 2 or sum(times[1:]) < budget):
        started = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - started)
    return Timing(result, float(np.median(times[1:] or times)), times[0])


def timed_in_turns(functions, repeats=21, budget=3.0, pause=0.0):
    """Like `timed` for each. They take turns, so that a change of the machine's speed meets all.

    A `pause` before each call lets the threads of the last one's BLAS stop spinning.
    """
    times, results = [], []
    while len(times) < 4 or (len(times) <= repeats and np.sum(times[1:]) < budget):
        times.append([])
        results.clear()
        for function in functions:
            until = time.perf_counter() + pause
            while time.perf_counter() < until:  # to sleep would slow the core down
                pass
            started = time.perf_counter()
            results.append(jax.block_until_ready(function()))
            times[-1].append(time.perf_counter() - started)
    return list(map(Timing, results, np.median(times[1:], axis=0), times[0]))


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def table(rows):
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)] + [
        [row.get(key, "") for key in columns] for row in rows
    ]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )


def comparison(title, entries):
    """`entries` maps each solver's name to its timing and its error; ours comes first."""
    ours = next(iter(entries.values()))[0].seconds
    print(f"### {title}\n")
    table(
        [
            {
                "solver": name,
                "time": duration(timing.seconds),
                "over ours": f"{timing.seconds / ours:.3g}",
                "error": f"{error:.0e}",
                "first call": duration(timing.first)
                if timing.first > 2 * timing.seconds + 0.2
                else "",
            }
            for name, (timing, error) in entries.items()
        ]
    )
