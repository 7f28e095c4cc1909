"""Solve over a grid of settings or problem parameters, on every device."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from tqdm import tqdm

from .._engine.bar import has_a_reader
from .._engine.path import along_a_path
from .._engine.precision import own_views
from .._engine.watch import Watch
from .._model.describe import describe
from .._model.model import Model
from .._model.problem import Problem
from .._model.settings import Numbers, Options, history_length
from .._model.solution import Result, Solution, Status
from .._tools.aliases import VectorLike
from .._tools.arrays import as_data
from .._tools.jax_internals import is_eager
from .._tools.tree import is_inexact, is_traced
from .._tracing.closure import Closure
from .._tracing.lifting import close
from .families import Family, Jobs, Members, Problems, Solves
from .solve import Models, make_job
from .sweep_solution import SweepSolution, on_the_grid

T = TypeVar("T")

_COPIES = 3  # of a member's arrays that are alive at once
_PROGRESS_STEPS = 20
_FEWEST_SHOWN = 32  # members of a piece; a smoother bar is not worth a narrower pool,
_FEWEST_ON_A_PATH = 128  # nor colder starts


def sweep(
    problem: Problem | Callable[..., Problem | Result],
    *,
    tau: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    params: Mapping[str, VectorLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    init: Solution | None = None,
    plain: bool = False,
    history: bool = False,
    adapt: bool | None = None,
    stop_at_first: bool = False,
    memory: float = 2e9,
    progress: bool | None = None,
    precision: str = "auto",
    score: Callable[..., ArrayLike] | None = None,
    time_limit: float | None = None,
) -> SweepSolution:
    """Solve at every point of a grid, and find the point of least score.

    The axes are those of `params`, then `tau`, then `sigma`, as far as these are lists.

    Args:
        problem: a problem; or with `params`, a JAX function of those keywords. That returns a
            problem, or solves one and returns the result of `minimize`, `solve`, `solve_qp` or a
            layer. One that solves sets its own `tol` and other settings.
        tau: a list of dual step lengths to sweep, or one for all.
        sigma: likewise, of penalties.
        params: for each keyword of `problem`, a list of scalars.
        tol: as in `solve`.
        max_iter: as in `solve`.
        init: an earlier solution, from which every member starts.
        plain: as in `solve`.
        history: as in `solve`.
        adapt: whether σ may change during a solve. By default it may only if `sigma` is None.
        stop_at_first: stop when a member is solved; the unfinished ones get `MAX_ITER`.
        memory: the bytes of working memory on each device. A larger grid is run in pieces.
        progress: show a progress bar; by default, on a terminal or in a notebook.
        precision: as in `solve`.
        score: a function `score(solution, **params)` of one member, that gives one number, such
            as a validation error. It may be written in JAX or in NumPy.
        time_limit: the seconds after which no further piece starts. Its members get `MAX_ITER`.

    Returns:
        A solution of the function's kind whose fields lead with the axes of the grid, with `grid`,
        `score`, `best` and `table()`.
    """
    params = dict(params or {})
    if callable(problem) != bool(params) or {"tau", "sigma"} & set(params):
        raise ValueError("params and a function as problem go together, and cannot be tau or sigma")
    if score is not None and (not callable(score) or "score" in params):
        raise TypeError('score must be a function score(solution, **params), with no param "score"')
    numbers = {"tau": tau, "sigma": sigma}
    axes = _axes(params, numbers)
    lists = {name: axes[name] for name in params}
    watch = Watch(time_limit, progress=False)

    # Whoever sweeps τ or σ, or keeps a history, is studying the steps from a cold start.
    is_path = len(axes) == len(params) and init is None and not (plain or history or stop_at_first)
    settings = numbers | {"tol": tol, "max_iter": max_iter, "init": init, "adapt": adapt}
    flags = {"plain": plain, "history": history, "stop_at_first": stop_at_first}
    with along_a_path(is_path):
        family: Family | None = _solves(problem, lists)
        if family is not None:
            _refuse_settings(settings | {k: x or None for k, x in flags.items()}, precision)
        else:
            options = Options(
                plain=bool(plain),
                adapt=sigma is None if adapt is None else bool(adapt),
                history=history_length(history, max_iter),
                race=bool(stop_at_first),
            )
            tau, sigma = (1.0 if name in axes else value for name, value in numbers.items())
            job = options, Numbers(tau, sigma, tol, max_iter), init
            family = _problems(problem, lists, job, precision)
        family.check(math.prod(map(len, axes.values())))
        grids, order, members = _points(axes, is_path)
        shown = has_a_reader() and is_eager() if progress is None else progress
        fewest = _FEWEST_ON_A_PATH if is_path and time_limit is None else _FEWEST_SHOWN
        is_watched = (shown or time_limit is not None) and not stop_at_first
        size = _piece_size(family, members, memory, fewest if is_watched else None)
        solution = _in_pieces(family, members, size, shown, watch)
    scores = score and _scores(score, solution, {name: members[name] for name in params}, size)
    return on_the_grid(solution, scores, grids, order)


def _axes(params: Mapping[str, VectorLike], numbers: Mapping[str, ArrayLike | None]) -> Members:
    given = {name: as_data(x, name) for name, x in numbers.items() if x is not None}
    axes = {name: as_data(values, name) for name, values in params.items()}
    axes |= {name: values for name, values in given.items() if np.ndim(values)}
    for name, values in axes.items() or [("tau, sigma or params", ())]:
        if np.ndim(values) != 1 or not len(values):
            raise ValueError(f"{name} must be a list of values to sweep")
    return axes


def _points(axes: Members, is_path: bool) -> tuple[Members, np.ndarray | None, Members]:
    """The grid, the order in which to solve it unless that is its own, and its points in order."""
    xp: Any = jnp if is_traced(axes) else np
    grids = dict(zip(axes, xp.meshgrid(*axes.values(), indexing="ij"), strict=True))
    if not is_path or is_traced(axes):
        return grids, None, {name: grid.ravel() for name, grid in grids.items()}
    order = _walk(axes)
    return grids, order, {name: grid.ravel()[order] for name, grid in grids.items()}


def _scalars(params: Members) -> Members:
    kinds = {name: jax.dtypes.canonicalize_dtype(values.dtype) for name, values in params.items()}
    return {name: jax.ShapeDtypeStruct((), kind, weak_type=True) for name, kind in kinds.items()}  # type: ignore[misc]


def _solves(function: object, params: Members) -> Solves | None:
    """None if it gives a problem."""
    if not callable(function):
        return None

    def member(values: Members) -> Result | None:
        result = function(**values)
        if not isinstance(result, Problem | Result):
            raise TypeError(
                "problem must return a madmm_jax.Problem, or the whole result of minimize, solve, "
                f"solve_qp or a layer, not {type(result).__name__}"
            )
        return result if isinstance(result, Result) else None

    jaxpr, result = jax.make_jaxpr(member, return_shape=True)(_scalars(params))
    return None if result is None else Solves(jaxpr, result, member)  # type: ignore[arg-type]


def _refuse_settings(settings: Mapping[str, object], precision: str) -> None:
    given = [name for name, value in settings.items() if value is not None]
    if given := given + ["precision"] * (precision != "auto"):
        raise ValueError(
            f"{given[0]} applies only where sweep solves a Problem; this function solves by "
            "itself, so give its settings to the solve inside it"
        )


def _problems(
    problem: Any, params: Members, job: tuple[Options, Numbers, Solution | None], precision: str
) -> Problems:
    builders: dict[np.dtype, Closure] = {}

    def describe_in(dtype: np.dtype | None) -> Model:
        if not params:
            return describe(own_views(problem), dtype)
        build, model = close(lambda values: describe(problem(**values), dtype), _scalars(params))
        builders[model.dtype] = build
        return model

    def jobs_of(model: Model) -> Jobs:
        whole = make_job(model, *job)
        if not params:
            return Jobs(whole, None, model.widened)
        return Jobs(whole._replace(model=None), builders[model.dtype], model.widened)

    models = Models.of(describe_in, precision)
    native = (lambda: jobs_of(models.native())) if models.best.widened else None
    return Problems(jobs_of(models.best), native, models.best)


def _walk(axes: Members) -> np.ndarray:
    """The grid's points in an order in which each is a neighbour of the last.

    It runs to and fro along the longest axis.
    """
    shape = tuple(map(len, axes.values()))
    places = np.arange(math.prod(shape)).reshape(shape)
    places = places[np.ix_(*(np.argsort(np.asarray(x), kind="stable") for x in axes.values()))]
    lines = np.moveaxis(places, int(np.argmax(shape)), -1).reshape(-1, max(shape)).copy()
    lines[1::2] = lines[1::2, ::-1]
    return lines.ravel()


def _piece_size(family: Family, members: Members, memory: float, fewest: int | None) -> int:
    """Pieces are equal in size, so that they share one compilation.

    With `fewest`, they are small enough to show progress.
    """
    count, devices = len(next(iter(members.values()))), family.devices
    each = _COPIES * family.bytes_of_a_member({name: x[0] for name, x in members.items()})
    if not memory >= each:
        raise ValueError(f"memory={memory:.3g} bytes is too little: one member needs {each:.3g}")
    most = int(min(memory // each, count))
    if fewest is not None:
        most = min(most, max(fewest, count // (_PROGRESS_STEPS * devices)))
    pieces = math.ceil(count / (most * devices))
    return devices * math.ceil(count / (pieces * devices))


def _in_pieces(family: Family, members: Members, size: int, shown: bool, watch: Watch) -> Result:
    count, results = len(next(iter(members.values()))), []
    with watch, tqdm(total=count, unit="solve", disable=not shown) as bar:
        watch.note_compiling()  # the first piece may be, unseen, as a `vmap` of a known program
        try:
            for start in range(0, count, size):
                if watch.seconds_left <= 0:
                    break
                index = np.minimum(np.arange(start, start + size), count - 1)
                piece = {name: values[index] for name, values in members.items()}
                solution = watch.call(family.solved, piece)
                if is_eager():
                    watch.wait(solution.status)
                results.append(solution)
                bar.update(min(size, count - start))
        except KeyboardInterrupt:
            if not results or not watch.takes_interrupt():
                raise
    results += [_unsolved(results[0]) for _ in range(len(results) * size, count, size)]
    if len(results) == 1 and size == count:
        return results[0]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)


def _unsolved(like: Result) -> Result:
    """A piece that was never begun."""
    blank = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan if is_inexact(x) else 0), like)
    return blank._replace(status=jnp.full_like(like.status, Status.MAX_ITER))


def _scores(score: Callable[..., ArrayLike], solution: Result, params: Members, size: int) -> Array:
    def of_member(solution: Result, values: Members) -> Array:
        number = as_data(score(solution, **values), "score")
        if np.size(number) != 1:
            raise ValueError(
                f"score must give one number, not an array of shape {np.shape(number)}"
            )
        return jnp.reshape(number, ())

    def taken(tree: T, index: int | slice) -> T:
        return jax.tree.map(lambda leaf: leaf[index], tree)

    both, count = (solution, params), len(solution.status)
    try:
        if count <= size:
            return jax.vmap(of_member)(*both)
        starts = range(0, count, size)
        return jnp.concatenate(
            [jax.vmap(of_member)(*taken(both, slice(i, i + size))) for i in starts]
        )
    except (jax.errors.JAXTypeError, ValueError):  # it needs concrete numbers, as NumPy does
        if not is_eager():
            raise
    both = jax.device_get(both)
    return jnp.stack([of_member(*taken(both, i)) for i in range(count)])
