"""What the members of a sweep have in common, and how a piece of them is solved on all devices."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .._engine import driver
from .._engine.job import Job, begin
from .._engine.precision import call_in_double
from .._model.limits import check_sweep
from .._model.model import Model
from .._model.solution import Result
from .._tools.arrays import has_x64
from .._tools.batch import with_members_of
from .._tools.compile import compiled
from .._tools.faults import Fault
from .._tools.jax_internals import evaluate, is_eager, is_staging, taking_constants
from .._tools.kept import traced
from .._tools.mesh import mesh_of
from .._tools.platform import on_any_mesh
from .._tools.tree import Tree, static
from .._tracing.closure import Closure, in_precision
from .._tracing.footprint import bytes_of_a_member

T = TypeVar("T")
Shared = TypeVar("Shared")
Members = dict[str, Array]
"""For each axis of the grid, its value in each member; or in one."""

_SPREAD, _WHOLE = PartitionSpec("members"), PartitionSpec()


class Family(Protocol):
    @property
    def devices(self) -> int:
        """Those over which it splits a piece."""

    def check(self, points: int) -> None:
        """Refuse a sweep whose results cannot be held."""

    def bytes_of_a_member(self, one: Members) -> int: ...

    def solved(self, piece: Members) -> Result: ...


def _free_devices(data: object) -> int:
    """All, unless the user has laid the data or the call out on a mesh."""
    types = [jax.typeof(x) for x in jax.tree.leaves(data) if isinstance(x, Array)]
    return jax.device_count() if mesh_of(types).empty else 1


def _on_all_devices(
    solve_all: Callable[[Shared, Members], T], shared: Shared, members: Members
) -> T:
    """Inside a `jit`. Each device ends with the whole result."""
    mesh = Mesh(jax.devices(), "members")
    own = functools.partial(on_any_mesh, solve_all)
    each = jax.shard_map(
        own, mesh=mesh, in_specs=(_WHOLE, _SPREAD), out_specs=_SPREAD, check_vma=False
    )
    return jax.lax.with_sharding_constraint(each(shared, members), NamedSharding(mesh, _WHOLE))


class Jobs(Tree):
    """From a member's values to its job."""

    job: Job
    build: Closure | None
    """From a member's parameters to its model, if the job has none."""
    widened: bool = static()
    devices: int = static(default=1)

    def member(self, values: Members) -> Job:
        settings, model = self.job.settings, self.job.model
        swept = {name: x for name, x in values.items() if name in ("tau", "sigma")}
        if self.build is not None:
            model = self.build({name: x for name, x in values.items() if name not in swept})
        settings = settings._replace(**in_precision(swept, settings.tau.dtype))
        return self.job._replace(model=model._replace(widened=self.widened), settings=settings)

    def stopping_at(self, max_iter: Array) -> "Jobs":
        settings = self.job.settings._replace(max_iter=max_iter)
        return self._replace(job=self.job._replace(settings=settings))


@compiled
def _solve_members(jobs: Jobs, members: Members) -> tuple[Tree, Fault]:
    solve_all = jax.vmap(lambda jobs, member: driver.solve(jobs.member(member)), (None, 0))
    return (
        solve_all(jobs, members) if jobs.devices == 1 else _on_all_devices(solve_all, jobs, members)
    )


def _state(jobs: Jobs, one: Members) -> None:
    """It holds what a solve does, and takes far less tracing."""
    _, setup, carry, _ = begin(jobs.member(one))
    with_members_of(setup, with_members_of(one, carry))


class Problems:
    """The user's function gives a `Problem`, or the user gave one."""

    def __init__(self, jobs: Jobs, native: Callable[[], Jobs] | None, model: Model) -> None:
        self.devices = _free_devices(jobs)
        self._jobs, self._native, self._model = jobs._replace(devices=self.devices), native, model

    def check(self, points: int) -> None:
        model, history = self._model, self._jobs.job.settings.options.history
        check_sweep(points, model.w.size, model.rows, history, model.user_dtype.itemsize)

    def bytes_of_a_member(self, one: Members) -> int:
        with jax.enable_x64(self._jobs.widened or has_x64()):
            jaxpr = traced(_state, self._jobs, one)
        shared = len(jaxpr.in_avals) - len(one)
        return bytes_of_a_member(jaxpr, [False] * shared + [True] * len(one))

    def solved(self, piece: Members) -> Result:
        jobs, native, limit = self._jobs, self._native, self._jobs.job.settings.max_iter
        if native is None:
            solution, fault = _solve_members(jobs, piece)
        else:
            narrow = lambda: (native().stopping_at(limit)._replace(devices=self.devices), piece)  # noqa: E731
            solution, fault = call_in_double(lambda x: _solve_members(*x), (jobs, piece), narrow)
        fault.raise_if_visible()
        if jobs.job.settings.options.race:
            steps = jnp.where(solution.success, solution.iterations, limit)
            self._jobs = jobs.stopping_at(jnp.maximum(jnp.min(steps), 1))
        return solution


class Solves(NamedTuple):
    """The user's function solves. It is traced once, and its solve is compiled as `vmap`'s is."""

    jaxpr: core.ClosedJaxpr
    result: Result
    """The shapes of one member's."""
    function: Callable[[Members], Result]

    @property
    def devices(self) -> int:
        return _free_devices(self.jaxpr.consts) if is_eager() or is_staging() else 1

    def check(self, points: int) -> None:
        check_sweep(
            points,
            sum(x.size for x in jax.tree.leaves(self.result)) // 2,
            0,
            None,
            4 + 4 * has_x64(),
        )

    def bytes_of_a_member(self, one: Members) -> int:
        return bytes_of_a_member(self.jaxpr, [True] * len(one))

    def solved(self, piece: Members) -> Result:
        program, constants = taking_constants(self.jaxpr)

        def solve_all(constants: Sequence[Array], piece: Members) -> Result:
            results = jax.vmap(lambda x: evaluate(program, *constants, *jax.tree.leaves(x)))(piece)
            return jax.tree.unflatten(jax.tree.structure(self.result), results)

        if self.devices == 1:
            return solve_all(constants, piece)
        if is_staging():
            return _on_all_devices(solve_all, constants, piece)
        # A `shard_map` here would be compiled at every call; the solve has one for sharded values.
        devices = np.array(jax.devices())
        explicit, usual = Mesh(devices, "members", (AxisType.Explicit,)), Mesh(devices, "members")
        results = jax.vmap(self.function)(jax.device_put(piece, NamedSharding(explicit, _SPREAD)))
        whole = jax.reshard(results, NamedSharding(explicit, _WHOLE))
        return jax.device_put(whole, NamedSharding(usual, _WHOLE))
