"""Solve over a grid of settings or problem parameters, on every device."""

import dataclasses
import itertools
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from tqdm import tqdm

from .._engine import driver
from .._engine.job import Job, begin
from .._engine.precision import call_in_double
from .._model.describe import describe
from .._model.limits import check_sweep
from .._model.model import Model
from .._model.problem import Problem
from .._model.settings import Numbers, Options, history_length
from .._model.solution import Solution
from .._tools.aliases import Marks, VectorLike
from .._tools.arrays import as_data, has_x64
from .._tools.compile import compiled
from .._tools.faults import Fault
from .._tools.tree import Tree, is_traced, static
from .._tracing.closure import Closure, in_precision
from .._tracing.lifting import close
from .solve import Models, make_job
from .sweep_solution import SweepSolution

_COPIES = 3  # of a member's arrays that are alive at once
_PROGRESS_STEPS = 20
_FEWEST_SHOWN = 32  # members of a piece; a smoother bar is not worth a narrower pool


def sweep(
    problem: Problem | Callable[..., Problem],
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
) -> SweepSolution:
    """Solve at every point of a grid. Finished members leave the batch, and others enter it.

    The axes are those of `params`, then `tau`, then `sigma`, as far as these are lists.

    Args:
        problem: a problem; with `params`, a JAX function from those keywords to a problem.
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
        progress: show a progress bar; by default, if standard error is a terminal.
        precision: as in `solve`.

    Returns:
        A solution whose fields lead with the axes of the grid, with `grid`, `best` and `table()`.
    """
    params = dict(params or {})
    if callable(problem) != bool(params) or {"tau", "sigma"} & set(params):
        raise ValueError("params and a function as problem go together, and cannot be tau or sigma")
    given = {"tau": tau, "sigma": sigma}
    numbers: Any = {name: None if x is None else as_data(x, name) for name, x in given.items()}
    axes = {name: as_data(values, name) for name, values in params.items()}
    axes |= {name: values for name, values in numbers.items() if np.ndim(values)}
    for name, values in axes.items() or [("tau, sigma or params", ())]:
        if np.ndim(values) != 1 or not len(values):
            raise ValueError(f"{name} must be a list of values to sweep")

    builders: dict[np.dtype, Closure] = {}

    def describe_in(dtype: np.dtype | None) -> Model:
        if not callable(problem):
            return describe(problem, dtype)
        kinds = {name: jax.dtypes.canonicalize_dtype(axes[name].dtype) for name in params}
        scalars = {name: jax.ShapeDtypeStruct((), kinds[name], weak_type=True) for name in params}
        build, model = close(lambda values: describe(problem(**values), dtype), scalars)
        builders[model.dtype] = build
        return model

    models = Models.of(describe_in, precision)
    options = Options(
        plain=bool(plain),
        adapt=sigma is None if adapt is None else bool(adapt),
        history=history_length(history, max_iter),
        race=bool(stop_at_first),
    )
    points, model = math.prod(len(values) for values in axes.values()), models.best
    check_sweep(points, model.w.size, model.rows, options.history, model.user_dtype.itemsize)
    tau, sigma = (1.0 if name in axes else value for name, value in numbers.items())

    def family_of(model: Model) -> _Family:
        job = make_job(model, options, Numbers(tau, sigma, tol, max_iter), init)
        if not callable(problem):
            return _Family(job, None, model.widened)
        return _Family(job._replace(model=None), builders[model.dtype], model.widened)

    xp: Any = jnp if is_traced(axes) else np
    grids = xp.meshgrid(*axes.values(), indexing="ij")
    members = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    shown = sys.stderr.isatty() if progress is None else progress
    native = (lambda: family_of(models.native())) if model.widened else None
    solution = _in_pieces(family_of(model), native, members, memory, shown)
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}  # type: ignore[arg-type]
    fields = jax.tree.map(lambda leaf: leaf.reshape(*grids[0].shape, *leaf.shape[1:]), fields)
    return SweepSolution(**fields, _values=tuple(grids), _names=tuple(axes))


Members = dict[str, Array]
"""For each axis of the grid, its value in each member; or in one."""


class _Family(Tree):
    """What the members of a sweep have in common."""

    job: Job
    build: Closure | None
    """From a member's parameters to its model, if the job has none."""
    widened: bool = static()

    def member(self, values: Members) -> Job:
        settings, model = self.job.settings, self.job.model
        swept = {name: x for name, x in values.items() if name in ("tau", "sigma")}
        if self.build is not None:
            model = self.build({name: x for name, x in values.items() if name not in swept})
        settings = settings._replace(**in_precision(swept, settings.tau.dtype))
        return self.job._replace(model=model._replace(widened=self.widened), settings=settings)

    def stopping_at(self, max_iter: Array) -> "_Family":
        settings = self.job.settings._replace(max_iter=max_iter)
        return self._replace(job=self.job._replace(settings=settings))


def _solve_members(family: _Family, members: Members) -> tuple[Solution, Fault]:
    solve_all = jax.vmap(lambda family, member: driver.solve(family.member(member)), (None, 0))
    if jax.device_count() == 1:
        return solve_all(family, members)  # type: ignore[return-value]
    mesh, spread = Mesh(jax.devices(), "members"), PartitionSpec("members")
    sharded = jax.shard_map(
        solve_all, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False
    )
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.lax.with_sharding_constraint(sharded(family, members), everywhere)


_compiled = compiled(_solve_members)


@jax.jit
def _own_arrays(family: _Family, members: Members) -> list[Array]:
    """The arrays of a solve that members do not share. Only their shapes are ever asked for."""
    own: list[bool] = []

    @custom_vmap
    def observed(arrays: list[Array]) -> list[Array]:
        return arrays

    @observed.def_vmap
    def note_which_are_batched(
        size: int, batched: Marks, arrays: list[Array]
    ) -> tuple[list[Array], Marks]:
        own.extend(batched[0])
        return arrays, batched[0]

    def arrays_of(member: Members) -> tuple[list[Array], list[Array]]:
        begun = jax.tree.map(jnp.asarray, begin(family.member(member)))
        return observed(jax.tree.leaves(begun.setup)), jax.tree.leaves(begun.carry)

    of_setup, of_course = jax.vmap(arrays_of)(members)
    return list(itertools.compress(of_setup, own)) + of_course


def _piece_size(family: _Family, members: Members, memory: float, shown: bool) -> int:
    """Pieces are equal in size, so that they share one compilation."""
    count, devices = len(next(iter(members.values()))), jax.device_count()
    with jax.enable_x64(family.widened or has_x64()):
        arrays = _own_arrays.eval_shape(family, {name: x[:1] for name, x in members.items()})
    each = _COPIES * sum(array.size * array.dtype.itemsize for array in arrays)
    if not memory >= each:
        raise ValueError(f"memory={memory:.3g} bytes is too little: one member needs {each:.3g}")
    most = int(min(memory // each, count))
    if shown and not family.job.settings.options.race:
        most = min(most, max(_FEWEST_SHOWN, count // (_PROGRESS_STEPS * devices)))
    pieces = math.ceil(count / (most * devices))
    return devices * math.ceil(count / (pieces * devices))


def _solve_piece(
    family: _Family, native: Callable[[], _Family] | None, piece: Members
) -> tuple[Solution, Fault]:
    if native is None:
        return _compiled(family, piece)
    limit = family.job.settings.max_iter
    return call_in_double(
        lambda both: _compiled(*both), (family, piece), lambda: (native().stopping_at(limit), piece)
    )


def _in_pieces(
    family: _Family,
    native: Callable[[], _Family] | None,
    members: Members,
    memory: float,
    shown: bool,
) -> Solution:
    count, size = len(next(iter(members.values()))), _piece_size(family, members, memory, shown)
    results = []
    with tqdm(total=count, unit="solve", disable=not shown) as bar:
        for start in range(0, count, size):
            index = np.minimum(np.arange(start, start + size), count - 1)
            piece = {name: values[index] for name, values in members.items()}
            solution, fault = _solve_piece(family, native, piece)
            fault.raise_if_visible()
            results.append(solution)
            bar.update(min(size, count - start))
            if family.job.settings.options.race:
                limit = family.job.settings.max_iter
                steps = jnp.where(solution.success, solution.iterations, limit)
                family = family.stopping_at(jnp.maximum(jnp.min(steps), 1))
    if len(results) == 1 and size == count:
        return results[0]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)
