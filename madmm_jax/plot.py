"""Plots of convergence and of sweeps. They need matplotlib, from the `plot` extra."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ._api.sweep_solution import SweepSolution
from ._model.solution import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.mathtext import MathTextParser
    from matplotlib.ticker import LogFormatter
except ImportError as error:
    raise ImportError("madmm_jax.plot needs matplotlib: install the `plot` extra") from error

__all__ = ["convergence", "sweep"]


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(figsize=(7, 4.4), layout="constrained")[1] if ax is None else ax


def _literal(label: object) -> str:
    """Matplotlib reads text between dollars as mathematics, and fails if it is not."""
    text = str(label)
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except ValueError:
        return text.replace("$", r"\$")
    return text


def convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    slope: bool = False,
    ax: Axes | None = None,
    work: Mapping[str, ArrayLike] | None = None,
) -> Axes:
    """Draw the KKT residual of each step, for solutions made with `history=True`; return the axes.

    One solution is drawn with its primal and dual residuals; a dict of them, one curve each.
    `slope` makes the steps logarithmic and adds the line 1/k. `work` gives, for each name in the
    dict, the work done by the end of each step; the curves are then drawn against that.

    Args:
        solutions: a solution, or a dict from labels to solutions.
        slope: whether to compare with the rate 1/k.
        ax: the Matplotlib axes on which to draw; by default new ones.
        work: a dict like `solutions`, of arrays with an entry for each step.
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    curves: dict[str, np.ndarray] = {}
    for name, solution in named.items():
        history = solution.history
        if history is None or np.ndim(history.kkt) != 1:
            raise ValueError("each solution must come from a single solve with history=True")
        both = {"primal": history.primal_residual, "dual": history.dual_residual}
        own, taken = {name: history.kkt} if name else both, int(solution.iterations)
        curves |= {label: np.asarray(values)[:taken] for label, values in own.items()}
    ax = _axes(ax)
    for label, values in curves.items():
        done = np.arange(1, len(values) + 1) if work is None else np.asarray(work.get(label, ()))
        if done.shape != values.shape:
            raise ValueError(
                f"work must have {len(values)} entries for {label!r}, one for each step"
            )
        # A legend leaves out any label that starts with an underscore.
        text = _literal(f" {label}" if str(label).startswith("_") else label)
        ax.semilogy(done, np.where(values > 0, values, np.nan), label=text)
    if slope:
        steps = np.array([1, max(map(len, curves.values()))])
        top = max((values[0] for values in curves.values() if len(values)), default=1.0)
        ax.loglog(steps, top / steps, "k--", linewidth=1, label="1/k")
    ax.set(xlabel="step k" if work is None else "work", ylabel="relative KKT residual")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def sweep(solution: SweepSolution, *, ax: Axes | None = None) -> Axes:
    """Draw a sweep's iteration counts, as a curve or a heat map; return the axes.

    Args:
        solution: the result of `sweep`, with one or two axes.
        ax: the Matplotlib axes on which to draw; by default new ones.
    """
    if not isinstance(solution, SweepSolution) or len(solution.grid) > 2:
        raise ValueError("solution must come from a sweep over one or two axes")
    names, values = list(solution.grid), [np.asarray(axis) for axis in solution.grid.values()]
    counts = np.ma.masked_where(~np.asarray(solution.success), np.maximum(solution.iterations, 1))
    ax = _axes(ax)
    if len(names) == 1:
        ax.plot(values[0], counts, "o-")
        wide = values[0].min() > 0 and values[0].max() >= 30 * values[0].min()
        ax.set(xlabel=names[0], ylabel="iterations", xscale="log" if wide else "linear")
        return ax
    solved = counts.compressed() if counts.count() else np.ones(1)
    norm = LogNorm(solved.min(), solved.max() + 1)
    image = ax.imshow(counts, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    bar = ax.figure.colorbar(image, label="iterations (blank: not solved)", format=LogFormatter())
    bar.ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    for axis, name, ticks in zip((ax.yaxis, ax.xaxis), names, values, strict=True):
        shown = range(0, len(ticks), 1 + len(ticks) // 13)
        axis.set_ticks(shown, [f"{ticks[i]:.3g}" for i in shown])
        axis.set_label_text(name)
    if counts.size <= 150:
        for (row, column), count in np.ma.ndenumerate(counts):
            colour = "white" if norm(count) > 0.55 else "black"
            ax.text(column, row, count, ha="center", va="center", color=colour, fontsize=8)
    return ax
