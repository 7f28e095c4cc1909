"""Solve over a grid of settings or problem parameters, on every device."""

import dataclasses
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

from .._engine import driver
from .._engine.driver import Job
from .._model.describe import describe
from .._model.problem import Problem
from .._model.settings import Options, history_length
from .._model.solution import Solution
from .._tools.arrays import as_data, cast
from .._tools.closure import close
from .._tools.compile import compiled
from .._tools.faults import Fault
from .._tools.tree import is_traced
from .solve import make_job
from .sweep_solution import SweepSolution

_COPIES = 3  # of a member's arrays that are alive at once
_PROGRESS_STEPS = 20


def sweep(
    problem: Problem | Callable[..., Problem],
    *,
    tau: Any = None,
    sigma: Any = None,
    params: Mapping[str, Any] | None = None,
    tol: Any = None,
    max_iter: Any = None,
    init: Solution | None = None,
    plain: bool = False,
    history: bool = False,
    adapt: bool | None = None,
    stop_at_first: bool = False,
    memory: float = 2e9,
    progress: bool | None = None,
) -> SweepSolution:
    """Solve at every point of a grid. Finished members leave the batch, and others enter it.

    The axes are those of `params`, then `tau`, then `sigma`, as far as these are lists.

    Args:
        problem: a problem; with `params`, a JAX function from those keywords to a problem.
        tau, sigma: a list to sweep, or one value for all.
        params: for each keyword of `problem`, a list of scalars.
        adapt: whether σ may change during a solve. By default it may only if `sigma` is None.
        stop_at_first: stop when a member is solved; the unfinished ones get `MAX_ITER`.
        memory: the bytes of working memory on each device. A larger grid is run in pieces.
        progress: show a progress bar; by default, if standard error is a terminal.

    The other arguments are those of `solve`.
    """
    params = dict(params or {})
    if callable(problem) != bool(params) or {"tau", "sigma"} & set(params):
        raise ValueError("params and a function as problem go together, and cannot be tau or sigma")
    numbers: dict[str, Any] = {
        name: None if x is None else as_data(x, name)
        for name, x in (("tau", tau), ("sigma", sigma))
    }
    axes = {name: as_data(values, name) for name, values in params.items()}
    axes |= {name: values for name, values in numbers.items() if np.ndim(values)}
    for name, values in axes.items() or [("tau, sigma or params", ())]:
        if np.ndim(values) != 1 or not len(values):
            raise ValueError(f"{name} must be a list of values to sweep")

    build = None
    if callable(problem):
        scalars = {
            name: jax.ShapeDtypeStruct(
                (), jax.dtypes.canonicalize_dtype(axes[name].dtype), weak_type=True
            )
            for name in params
        }
        build, model = close(lambda values: describe(problem(**values)), scalars)
    else:
        model = describe(problem)
    options = Options(
        plain=bool(plain),
        adapt=sigma is None if adapt is None else bool(adapt),
        history=history_length(history, max_iter),
        race=bool(stop_at_first),
    )
    fixed = (1.0 if name in axes else value for name, value in numbers.items())
    job = make_job(model, options, (*fixed, tol, max_iter), init)  # type: ignore[arg-type]
    if build is not None:
        job = job._replace(model=build)  # type: ignore[arg-type]

    xp: Any = jnp if is_traced(axes) else np
    grids = xp.meshgrid(*axes.values(), indexing="ij")
    members = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    shown = sys.stderr.isatty() if progress is None else progress
    solution = _in_pieces(job, members, memory, shown)
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}  # type: ignore[arg-type]
    fields = jax.tree.map(lambda leaf: leaf.reshape(*grids[0].shape, *leaf.shape[1:]), fields)
    return SweepSolution(**fields, _values=tuple(grids), _names=tuple(axes))


def _member_job(job: Job, member: dict[str, Array]) -> Job:
    member, model = dict(member), job.model
    swept = {
        name: cast(member.pop(name), job.settings.tau.dtype)
        for name in ("tau", "sigma")
        if name in member
    }
    return job._replace(
        model=model(member) if callable(model) else model, settings=job.settings._replace(**swept)
    )


def _solve_members(job: Job, members: dict[str, Array]) -> tuple[Solution, Fault]:
    solve_all = jax.vmap(lambda job, member: driver.solve(_member_job(job, member)), (None, 0))
    if jax.device_count() == 1:
        return solve_all(job, members)
    mesh, spread = Mesh(jax.devices(), "members"), PartitionSpec("members")
    sharded = jax.shard_map(
        solve_all, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False
    )
    return jax.lax.with_sharding_constraint(
        sharded(job, members), NamedSharding(mesh, PartitionSpec())
    )


_compiled = compiled(_solve_members)


@jax.jit
def _own_arrays(job: Job, members: dict[str, Array]) -> Array:
    """An array with as many entries as one member has bytes that it shares with no other."""
    found = []
    probe = custom_vmap(lambda tree: jnp.zeros(()))

    @probe.def_vmap
    def count(size: int, batched: Any, tree: Any) -> tuple[Array, bool]:
        (setup, state), marks = tree, jax.tree.leaves(batched[0][0])
        own = [leaf for leaf, has in zip(jax.tree.leaves(setup), marks, strict=True) if has]
        found.append(sum(leaf.size * leaf.dtype.itemsize for leaf in own + jax.tree.leaves(state)))
        return jnp.zeros(()), False

    jax.vmap(
        lambda member: probe(jax.tree.map(jnp.asarray, driver.begin(_member_job(job, member))[1:3]))
    )(members)
    return jnp.zeros((found[0], 0))


def _in_pieces(job: Job, members: dict[str, Array], memory: float, shown: bool) -> Solution:
    """Pieces are equal in size, so that they share one compilation."""
    count, devices = len(next(iter(members.values()))), jax.device_count()
    each = (
        _COPIES * _own_arrays.eval_shape(job, {name: x[:1] for name, x in members.items()}).shape[0]
    )
    if not memory >= each:
        raise ValueError(f"memory={memory:.3g} bytes is too little: one member needs {each:.3g}")
    most = int(min(memory // each, count))
    if shown and not job.settings.options.race:
        most = min(most, max(32, count // (_PROGRESS_STEPS * devices)))
    pieces = math.ceil(count / (most * devices))
    size, results = devices * math.ceil(count / (pieces * devices)), []
    for start in range(0, count, size):
        if shown:
            _show_progress(start, count)
        index = np.minimum(np.arange(start, start + size), count - 1)
        solution, fault = _compiled(job, {name: values[index] for name, values in members.items()})
        fault.raise_if_visible()
        results.append(solution)
        if job.settings.options.race:
            limit = jnp.min(jnp.where(solution.success, solution.iterations, job.settings.max_iter))
            job = job._replace(settings=job.settings._replace(max_iter=jnp.maximum(limit, 1)))
    if shown:
        _show_progress(count, count)
    if len(results) == 1 and size == count:
        return results[0]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)


def _show_progress(done: int, count: int) -> None:
    bar = "#" * (30 * done // count)
    print(
        f"\r[{bar:30}] {done}/{count}",
        end="\n" if done == count else "",
        file=sys.stderr,
        flush=True,
    )
