"""Plots of convergence and of sweeps. They need matplotlib, from the `plot` extra."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ._api.sweep_solution import Swept
from ._model.solution import Solution, Status

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm, Normalize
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


def sweep(solution: Swept, *, ax: Axes | None = None) -> Axes:
    """Draw a sweep's scores, or else its iteration counts, as a curve or a heat map.

    Points that were not solved are left blank, and a star marks the least score.

    Args:
        solution: the result of `sweep`, with one or two axes.
        ax: the Matplotlib axes on which to draw; by default new ones.

    Returns:
        The axes.
    """
    if not isinstance(solution, Swept) or len(solution.grid) > 2:
        raise ValueError("solution must come from a sweep over one or two axes")
    grid = {name: np.asarray(values) for name, values in solution.grid.items()}
    label, points = "iterations" if solution.score is None else "score", solution._by_point()
    shown = (
        np.maximum(points["iterations"], 1)
        if solution.score is None
        else np.asarray(solution.score)
    )
    shown = np.ma.masked_where((points["status"] != Status.SOLVED) | ~np.isfinite(shown), shown)
    ax = _axes(ax)
    (_curve if len(grid) == 1 else _heat_map)(ax, grid, shown, label)
    if label == "score" and shown.count():
        best = np.unravel_index(shown.argmin(), shown.shape)
        place = best[::-1] if len(grid) == 2 else (next(iter(grid.values()))[best], shown[best])
        ax.plot(*place, "*", color="tab:red", markersize=14)
    return ax


def _curve(ax: Axes, grid: dict[str, np.ndarray], shown: np.ma.MaskedArray, label: str) -> None:
    ((name, values),) = grid.items()
    ax.plot(values, shown, "o-")
    wide = values.min() > 0 and values.max() >= 30 * values.min()
    ax.set(xlabel=name, ylabel=label, xscale="log" if wide else "linear")


def _heat_map(ax: Axes, grid: dict[str, np.ndarray], shown: np.ma.MaskedArray, label: str) -> None:
    solved, is_count = shown.compressed() if shown.count() else np.ones(1), label == "iterations"
    norm = (
        LogNorm(solved.min(), solved.max() + 1)
        if is_count
        else Normalize(solved.min(), solved.max())
    )
    image = ax.imshow(shown, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    bar = ax.figure.colorbar(image, label=f"{label} (blank: not solved)")
    if is_count:
        bar.ax.yaxis.set_major_formatter(LogFormatter())
        bar.ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    for axis, (name, ticks) in zip((ax.yaxis, ax.xaxis), grid.items(), strict=True):
        places = range(0, len(ticks), 1 + len(ticks) // 13)
        axis.set_ticks(places, [f"{ticks[i]:.3g}" for i in places])
        axis.set_label_text(name)
    if shown.size <= 150:
        for (row, column), value in np.ma.ndenumerate(shown):
            text, colour = (
                value if is_count else f"{value:.3g}",
                "white" if norm(value) > 0.55 else "black",
            )
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
